"""`jaxmfenkf reproduce`: the paper's table and its four figures."""

import logging
import math
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.io.config import Settings, flatten_keys, validate, with_value
from jaxmfenkf.io.files import stamp, write_csv
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.levels.pod import pod
from jaxmfenkf.models.qg.model import DAY, QG, host_vorticity
from jaxmfenkf.plots import paper
from jaxmfenkf.plots.files import save
from jaxmfenkf.workflows.build import Builder
from jaxmfenkf.workflows.grid import SweepGrid
from jaxmfenkf.workflows.sweep import sweep

logger = logging.getLogger("jaxmfenkf")

NAMES = ("energy", "forecast", "comparison", "rank", "histograms")
PAPER_ENERGY = {10: 0.9071, 25: 0.9679, 50: 0.9871, 100: 0.9963}
_SIZES = list(range(2, 21, 2))
_INFLATIONS = [round(1 + 0.02 * step, 2) for step in range(1, 11)]


def reproduce(
    name: str,
    settings: Settings,
    out: Path,
    *,
    full: bool = False,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write `<name>.csv` and `<name>.png` to `out`, and return the table."""
    check_choice("The result to reproduce", name, NAMES)
    config = validate(settings)
    if config.problem.model != "double-gyre" or set(settings) - {"problem", "run", "cluster"}:
        raise InputError(
            "reproduce runs the paper's filters on the double gyre; --set takes its problem, run and cluster keys only."
        )
    attributes = stamp(name, config.dump() | {"full": full})
    summary: dict[str, Any] = {}
    grids = {label: _merged(grid, settings) for label, grid in _GRIDS[name](full).items()} if name in _GRIDS else {}
    repeated = _made_with(out / f"{name}.csv", attributes) or any((out / _slug(label)).is_dir() for label in grids)
    with claim(out, name, overwrite=overwrite or repeated, inputs=input_files(config), settings=settings) as outputs:
        outputs.reserve([f"{name}.csv", f"{name}.png"])
        if grids:
            table, figure = _swept(name, grids, config, out, scheduler)
        else:
            table, figure = (_energy if name == "energy" else _forecast)(config)
        write_csv(outputs.stage / f"{name}.csv", table, attributes)
        save(figure, outputs.stage / f"{name}.png", attributes)
    if name == "energy":
        summary = {"energy": dict(zip(map(str, table["rank"]), table["energy"], strict=True))}
    rows = table.astype(object).where(table.notna() & ~table.isin([np.inf]), None).to_dict("records")
    text = table.to_string(index=False, float_format="{:.4g}".format, na_rep="-")
    return summary | {"rows": rows, "out": str(out), "table": text}


def _swept(name: str, grids: dict[str, Settings], config: Any, out: Path, scheduler: str | None) -> tuple[Any, Any]:
    _state_cost(list(grids.values()), Builder().problem(config), config.run.devices)
    datasets = {label: sweep(grid, out=out / _slug(label), scheduler=scheduler) for label, grid in grids.items()}
    table = pd.concat([_averaged(dataset).assign(filter=label) for label, dataset in datasets.items()])
    table = table[["filter", *table.columns.drop(["filter", "diverged"]), "diverged"]]
    return table, getattr(paper, f"plot_{name}")(datasets)


def _made_with(table: Path, attributes: dict[str, Any]) -> bool:
    """Whether writing `table` again would only repeat it."""
    return table.is_file() and attributes["configuration"].replace('"', '""').encode() in table.read_bytes()


def kinetic_energy_kept(model: QG, snapshots: Any, ranks: list[int]) -> list[float]:
    """For each rank, the kinetic energy ½∫ψω of the projected snapshots over that of the snapshots."""
    basis = pod(snapshots, max(ranks), model.inner_product("vorticity"))
    coefficients, states = basis.project(snapshots), np.asarray(snapshots, float)
    overlaps = np.tensordot(basis.modes, host_vorticity(basis.modes), ([1, 2], [1, 2])) * (
        coefficients.T @ coefficients
    )
    total = np.sum(states * host_vorticity(states))
    return [float(overlaps[:rank, :rank].sum() / total) for rank in ranks]


def _energy(config: Any) -> tuple[pd.DataFrame, Any]:
    problem: Any = Builder().problem(config)
    curve = kinetic_energy_kept(problem.model, problem.snapshots, list(range(1, max(PAPER_ENERGY) + 1)))
    table = pd.DataFrame({"rank": list(PAPER_ENERGY), "energy": [curve[rank - 1] for rank in PAPER_ENERGY]})
    return table.assign(paper=list(PAPER_ENERGY.values())), paper.plot_energy(curve, PAPER_ENERGY)


def _forecast(config: Any, days: int = 10) -> tuple[pd.DataFrame, Any]:
    filter, problem = Builder().cell(config)
    if problem.truth is None or len(problem.truth) <= days:
        raise InputError(f"The forecast needs a truth of at least {days} cycles.")
    truth, rom = np.asarray(problem.truth[: days + 1]), filter.hierarchy[0]
    full, reduced = [truth[0]], [rom.project(truth[0])]
    for _ in range(days):
        full.append(problem.model.advance(full[-1], DAY))
        reduced.append(rom.model.advance(reduced[-1], DAY))
    runs = {"truth": truth, "FOM": np.stack(full), "ROM, r = 50": np.asarray(rom.lift(np.stack(reduced)))}
    errors = {name: np.sqrt(np.mean((x - truth) ** 2, axis=(1, 2))) for name, x in runs.items()}
    table = pd.DataFrame({"day": range(days + 1), "fom_rmse": errors["FOM"], "rom_rmse": errors["ROM, r = 50"]})
    return table, paper.plot_forecast(runs, problem.model.grid)


def _grid(seeds: list[int], filter: dict[str, Any], **axes: list[Any]) -> Settings:
    keys = {"members": "filter.members", "inflation": "filter.inflation", "ancillary": "filter.levels.0.inflation"}
    return {"filter": filter, "run": {"seeds": seeds}, "sweep": {keys[name]: values for name, values in axes.items()}}


def _comparison(full: bool) -> dict[str, Settings]:
    seeds, sizes, inflations = ([0, 1, 2], _SIZES, _INFLATIONS) if full else ([0], [2, 4, 8], [1.02, 1.06, 1.1, 1.2])
    filters: dict[str, dict[str, Any]] = {
        "MFEnKF": {"kind": "mfenkf"},
        "localized MLEnKF": {"kind": "mlenkf", "localization": 20.0},
        "localized EnKF": {"kind": "enkf", "localization": 20.0},
        "shrinkage EnKF": {"kind": "shrinkage", "localization": 20.0},
    }
    return {label: _grid(seeds, filter, members=sizes, inflation=inflations) for label, filter in filters.items()}


def _rank(full: bool) -> dict[str, Settings]:
    seeds, sizes = ([0, 1, 2], _SIZES) if full else ([0, 1], [2, 4, 12])
    filters: dict[str, dict[str, Any]] = {
        "MFEnKF, r = 50": {"levels": [{"rank": 50, "members": 40}]},
        "MFEnKF, r = 25": {"levels": [{"rank": 25, "members": 20}]},
        "localized MFEnKF, r = 10": {"levels": [{"rank": 10, "members": 9}], "localization": 20.0},
        "localized EnKF": {"kind": "enkf", "localization": 20.0},
    }
    grids = {label: _grid(seeds, filter, members=sizes) for label, filter in filters.items()}
    grids["MFEnKF, r = 10"] = _grid(seeds, {"levels": [{"rank": 10, "members": 9}]}, members=sizes if full else [4])
    return grids | {"EnKF": _grid(seeds, {"kind": "enkf"}, members=[*sizes, 40] if full else [4, 40])}


def _histograms(full: bool) -> dict[str, Settings]:
    inflations = _INFLATIONS if full else [1.04, 1.16]
    grids = {
        "MFEnKF": _grid([0], {"members": 20}, inflation=inflations, ancillary=inflations),
        "EnKF": _grid([0], {"kind": "enkf", "members": 60}, inflation=inflations),
    }
    return {label: with_value(grid, "run.ranks", True) for label, grid in grids.items()}


_GRIDS = {"comparison": _comparison, "rank": _rank, "histograms": _histograms}


def _merged(grid: Settings, settings: Settings) -> Settings:
    for key, value in flatten_keys(settings).items():
        grid = with_value(grid, key, value)
    return grid


def _slug(label: str) -> str:
    return "-".join(label.lower().replace(",", "").replace("=", "").split())


def _state_cost(grids: list[Settings], problem: Any, devices: int | None) -> None:
    """Time a few forecasts, and scale them by the members and cycles of the whole grid."""
    cells = [(point.config, len(grid.seeds)) for grid in map(SweepGrid.of, grids) for point in grid.points]
    runs = sum(seeds for _, seeds in cells)
    forecasts = problem.cycles * sum(seeds * cell.filter.members for cell, seeds in cells)
    # Members share the steps of the fastest, so each ensemble is of one state, as a filter's nearly is.
    ensembles = [np.stack([state] * 4) for state in problem.snapshots[:: len(problem.snapshots) // 8]]
    for _ in range(2):
        began = time.perf_counter()
        jax.block_until_ready([problem.model.advance(members, DAY) for members in ensembles])
    seconds = (time.perf_counter() - began) / sum(map(len, ensembles)) * (forecasts + 2 * runs * problem.cycles)
    logger.warning(
        "This is %d runs and %s one-day forecasts of the full model: roughly %d minutes here, plus compilation. "
        "Finished runs are kept, so it can be interrupted and resumed.",
        runs,
        f"{forecasts:,}",
        math.ceil(seconds / 60 / min(devices or math.inf, jax.local_device_count())),
        extra={"label": "Cost"},
    )


def _averaged(dataset: Any) -> pd.DataFrame:
    """Means over seeds. They are left empty wherever a seed diverged."""
    scores = dataset[[name for name in dataset if name in ("rmse", "spread") or name.startswith("kl_")]]
    means = scores.mean("seed", skipna=False).assign(diverged=(dataset["diverged_at"] > 0).sum("seed"))
    return means.to_dataframe().reset_index()

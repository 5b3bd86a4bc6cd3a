"""`jaxmfenkf sweep`: a grid of experiments, crossed with seeds."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.batches import BatchRunner, Cell, Scores, check_memory, plan, shape_of, varying_leaves
from jaxmfenkf.experiments.cache import digest
from jaxmfenkf.io.config import Source, load_settings
from jaxmfenkf.io.files import stamp, write_csv
from jaxmfenkf.io.inputs import input_digests, input_files
from jaxmfenkf.io.netcdf import write_netcdf
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.sweeps import OUTPUTS, SweepFolder
from jaxmfenkf.problem import Problem
from jaxmfenkf.workflows.build import Builder
from jaxmfenkf.workflows.grid import SweepGrid, cell_name

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass
class Job:
    name: str
    config: Config
    cell: Cell
    seed: int


@dataclasses.dataclass
class Group:
    """Runs of one shape. `runs` counts the finished ones too, so that a resumed sweep batches as before."""

    pending: list[Job]
    varying: tuple[bool, ...]
    runs: int


def sweep(
    config: Source,
    *,
    problem: Problem | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Run every combination in the configuration's `sweep` table with each of its seeds.

    Args:
        config: a TOML file, or the same as a mapping.
        problem: your own, in place of the configuration's `problem` table.
        out: a folder that stores each run as it finishes, so that only missing ones are made next time.
        scheduler: the address of a dask.distributed scheduler to run on.

    Returns:
        Each score over one dimension per swept key and `seed`. Those of a diverged run are NaN.
    """
    grid = SweepGrid.of(load_settings(config))
    if problem is not None and (
        grid.base.problem.model_fields_set
        or grid.base.observations
        or any(key.startswith("problem") for key in grid.axes)
    ):
        raise InputError(
            "With a `problem` of your own, the configuration cannot set or sweep its keys or observations."
        )
    full, folder = grid.base.dump(), None
    names = [f"{cell}-{seed}" for cell in map(cell_name, grid.cells) for seed in grid.seeds]
    with contextlib.ExitStack() as stack:
        if out is not None:
            outputs = stack.enter_context(claim(Path(out), "sweep", overwrite=True, inputs=input_files(grid.base)))
            inputs = {key: content for key, content in input_digests(grid.cells[0]).items() if key not in grid.axes}
            if problem is not None:
                inputs["the problem"] = digest([x for x in jax.tree.leaves(problem) if not callable(x)])
            folder = SweepFolder(Path(out), full, inputs)
            outputs.reserve(OUTPUTS)
        scores = folder.finished() if folder else {}
        reused = sum(name in scores for name in names)
        if scheduler is not None and reused < len(names):
            from jaxmfenkf.core.workers import connect
            from jaxmfenkf.workflows.cluster import run_on_cluster

            client = stack.enter_context(connect(scheduler))
            stack.enter_context(jax.default_device("cpu"))
        groups = _groups(grid, Builder(problem), names, scores, scheduler is None) if reused < len(names) else []
        if folder:
            folder.begin()
        with tqdm(
            total=len(names), initial=reused, desc="sweep", unit="run", disable=not progress, smoothing=0.1
        ) as bar:
            for finished in run_on_cluster(client, groups, problem) if scheduler and groups else _run_here(groups):
                if folder:
                    folder.add(finished)
                scores |= finished
                bar.update(len(finished))
        dataset = _dataset(grid, [scores[name] for name in names], stamp("sweep", full) | {"reused": reused})
        if folder:
            _write(dataset, outputs.stage)
    return dataset


def _groups(
    grid: SweepGrid, builder: Builder, names: list[str], finished: dict[str, Scores], here: bool
) -> list[Group]:
    for config in grid.cells:
        builder.check(config)
    by_shape: dict[Any, list[int]] = {}
    cells = [builder.cell(config) for config in grid.cells]
    for index, cell in enumerate(cells):
        by_shape.setdefault((shape_of(cell), grid.cells[index].run.ranks), []).append(index)
    groups, count = [], len(grid.seeds)
    for indices in by_shape.values():
        if here:
            check_memory(*cells[indices[0]], f"The cell {grid.describe(indices[0])}")
        jobs = {
            names[index * count + column]: Job(names[index * count + column], grid.cells[index], cells[index], seed)
            for index in indices
            for column, seed in enumerate(grid.seeds)
        }
        if pending := [job for name, job in jobs.items() if name not in finished]:
            groups.append(Group(pending, varying_leaves([cells[index] for index in indices]), len(jobs)))
    return groups


def _run_here(groups: list[Group]) -> Iterator[dict[str, Scores]]:
    for group in groups:
        first = group.pending[0]
        layout = plan(first.cell, group.varying, group.runs, first.config.run.ranks, first.config.run.devices)
        runner = BatchRunner(first.cell, layout)
        for begin in range(0, len(group.pending), layout.batch):
            jobs = group.pending[begin : begin + layout.batch]
            results = runner([job.cell for job in jobs], [job.seed for job in jobs])
            yield {job.name: scores for job, scores in zip(jobs, results, strict=True)}


def _dataset(grid: SweepGrid, runs: list[Scores], attributes: dict[str, Any]) -> "xr.Dataset":
    import xarray as xr

    coordinates = grid.labels() | {"seed": grid.seeds}
    shape = [len(values) for values in coordinates.values()]
    names = dict.fromkeys(["rmse", *(name for scores in runs for name in scores)])
    variables = {
        name: (list(coordinates), np.reshape([scores.get(name, np.nan) for scores in runs], shape)) for name in names
    }
    dataset = xr.Dataset(variables, coordinates, attributes)
    return dataset.assign_attrs(best=json.dumps(best_cell(dataset)))


def best_cell(dataset: "xr.Dataset") -> dict[str, Any] | None:
    """The cell with the lowest mean RMSE, or with no truth the misfit, to withheld values if any. None may diverge."""
    score = next((x for x in ("rmse", "withheld_misfit") if x in dataset and dataset[x].notnull().any()), "misfit")
    means = dataset[score].mean("seed", skipna=False)
    if means.isnull().all():
        return None
    best = dataset[score][np.unravel_index(np.nanargmin(means.values), means.shape)]
    return {
        "parameters": {key: best[key].item() for key in means.dims},
        "score": score,
        "mean": float(best.mean()),
        "deviation": float(best.std(ddof=1)) if best.size > 1 else None,
        "seeds": best.values.tolist(),
    }


def _write(dataset: "xr.Dataset", folder: Path) -> None:
    from jaxmfenkf.plots.files import save
    from jaxmfenkf.plots.sweeps import plot_sweep

    write_netcdf(folder / "sweep.nc", dataset)
    table = dataset.to_dataframe(dim_order=dataset["rmse"].dims).reset_index()
    write_csv(folder / "sweep.csv", table, dataset.attrs)
    save(plot_sweep(dataset), folder / "sweep.png", dataset.attrs)

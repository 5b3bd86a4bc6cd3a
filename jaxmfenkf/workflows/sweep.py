"""`jaxmfenkf sweep`: a grid of experiments, crossed with seeds."""

import contextlib
import json
import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.experiments.batches import Scores
from jaxmfenkf.experiments.cache import cache_directory, digest
from jaxmfenkf.experiments.groups import Entry, Group, groups_of, run_here
from jaxmfenkf.experiments.memory import Memory, check_memory
from jaxmfenkf.io.config import Source, code_references, load_settings
from jaxmfenkf.io.files import stamp, write_csv
from jaxmfenkf.io.inputs import input_digests, input_files
from jaxmfenkf.io.netcdf import write_netcdf
from jaxmfenkf.io.outputs import claim
from jaxmfenkf.io.sweeps import OUTPUTS, SweepFolder, best_cell
from jaxmfenkf.problem import Problem
from jaxmfenkf.programs.pool import Cluster, open_pool
from jaxmfenkf.workflows.cells import Cells
from jaxmfenkf.workflows.cluster import run_on_cluster
from jaxmfenkf.workflows.grid import SweepGrid

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("jaxmfenkf")

# For each cell, the name and the seed of each of its runs.
RunNames = list[dict[str, int]]


def sweep(
    config: Source,
    *,
    problem: Problem | Callable[..., Problem] | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Run every combination in the configuration's `sweep` table with each of its seeds.

    Args:
        config: a TOML file, or the same as a mapping. In a mapping, "filter" may be a filter, and a table may hold
            levels and stages. An axis is a list of values, or a dict of them by label.
        problem: your own, in place of the configuration's. Or a function that makes one, which gets each
            "problem.NAME" as a keyword.
        out: a folder that stores each run as it finishes, so that only missing ones are made next time.
        scheduler: the address of a dask.distributed scheduler to run on.
        progress: show a bar.

    Returns:
        Each score over one dimension per swept key and `seed`. Those of a diverged run are NaN.
    """
    grid = SweepGrid.of(load_settings(config), problem)
    cells = Cells(grid)
    is_remote = scheduler is not None or grid.base.cluster is not None
    with contextlib.ExitStack() as stack:
        if is_remote:
            stack.enter_context(jax.default_device("cpu"))
        names = [{f"{cell}-{seed}": seed for seed in grid.seeds} for cell in map(cells.name, grid.points)]
        record = _record(cells)

        folder, scores, scratch = None, {}, cache_directory()
        if out is not None:
            outputs = stack.enter_context(claim(Path(out), "sweep", overwrite=True, inputs=input_files(grid.base)))
            folder = _open_folder(Path(out), cells, record)
            outputs.reserve(OUTPUTS)
            scores = folder.finished()
            inherited = _inherited(folder, cells, names, scores)
            scores |= inherited
            scratch = outputs.work
        all_names = [name for own in names for name in own]
        reused = sum(name in scores for name in all_names)

        batches: Iterator[dict[str, Scores]] = iter(())
        if reused < len(all_names) and is_remote:
            cluster = stack.enter_context(open_pool(scheduler, grid.base.cluster, None, scratch))
            batches = _run_remotely(cluster, cells, _groups(cells, names, scores, None))  # type: ignore[arg-type]
        elif reused < len(all_names):
            batches = run_here(_groups(cells, names, scores, Memory.here()))
        if folder:
            folder.begin(inherited)

        with tqdm(
            total=len(all_names), initial=reused, desc="sweep", unit="run", disable=not progress, smoothing=0.1
        ) as bar:
            for finished in batches:
                if folder:
                    folder.add(finished)
                scores |= finished
                bar.update(len(finished))
        dataset = _dataset(grid, [scores[name] for name in all_names], stamp("sweep", record) | {"reused": reused})
        if folder:
            _write(dataset, outputs.stage)
    return dataset


def _record(cells: Cells) -> dict[str, Any]:
    record = cells.grid.record()
    if (problem := cells.own_problem(cells.grid.points[0])) is not None:
        record["problem"] = cells.problem_record()
        record["run"]["precision"] = problem.precision
    return record


def _open_folder(out: Path, cells: Cells, record: dict[str, Any]) -> SweepFolder:
    grid = cells.grid
    files = {key: content for key, content in input_digests(grid.points[0].config).items() if key not in grid.axes}
    folder = SweepFolder(out, record, files, cells.sources if grid.points[0].problem else None)
    if cells.unknown:
        logger.warning("Stored runs cannot be reused, now or later, because %s.", cells.unknown)
    return folder


def _inherited(folder: SweepFolder, cells: Cells, names: RunNames, stored: dict[str, Scores]) -> dict[str, Scores]:
    """Runs from before a name said what the user's code holds, under their new names.

    A file of code was known by its digest. Of a problem only the arrays were known, so one run is made again to see
    whether it is the same problem.
    """
    renamed = {_without_content(name) for name in stored if "+" in name}
    found = {}
    for index, own in enumerate(names):
        for name in own:
            if name not in stored and _without_content(name) in stored.keys() - renamed:
                found[name] = index
    inherited = {name: stored[_without_content(name)] for name in found}
    if cells.unknown:
        return {}
    if cells.grid.points[0].problem is None:
        return inherited
    if folder.problem_arrays is None:
        return {}

    # The run that follows the observations best is the least chaotic.
    best = min(inherited, key=lambda name: np.nan_to_num(inherited[name]["misfit"], nan=math.inf), default=None)
    point = cells.grid.points[0 if best is None else found[best]]
    problem = cells.own_problem(point)
    is_same = folder.problem_arrays == digest([leaf for leaf in jax.tree.leaves(problem) if not callable(leaf)])
    if is_same and best is not None:
        entry = Entry(cells.build(point), {best: names[found[best]][best]}, point.config.run.ranks, None)
        (again,) = run_here(groups_of([entry], {}))
        is_same = _agree(inherited[best], again[best])
    if not is_same:
        raise folder.refusal("your problem does not give the scores that are stored there")
    return inherited if best is None or np.isfinite(inherited[best]["misfit"]) else {}


def _without_content(name: str) -> str:
    cell, _, seed = name.rpartition("-")
    return f"{cell.partition('+')[0]}-{seed}"


def _agree(stored: Scores, again: Scores) -> bool:
    names = sorted(stored.keys() - {"seconds"})
    return np.allclose(
        [stored[x] for x in names], [again.get(x, np.inf) for x in names], rtol=1e-4, atol=0, equal_nan=True
    )


def _groups(cells: Cells, names: RunNames, finished: dict[str, Scores], memory: Memory | None) -> list[Group]:
    """`memory` is None if the runs are not made here."""
    grid = cells.grid
    for point in grid.points:  # Before any level is built, which may take minutes.
        if point.config.filter.options().get("levels"):
            cells.check(point)
    entries = []
    for index, (point, runs) in enumerate(zip(grid.points, names, strict=True)):
        cell = cells.build(point)
        try:
            if memory is not None:
                check_memory(*cell, "", memory)
        except InputError as error:
            raise InputError(f"The cell {grid.describe(index)}{error}") from None
        entries.append(Entry(cell, runs, point.config.run.ranks, point.config.run.devices))
    return groups_of(entries, finished, pad=grid.base.run.padding is not False)


def _run_remotely(cluster: Cluster, cells: Cells, groups: list[Group]) -> Iterator[dict[str, Scores]]:
    references = {text for point in cells.grid.points for text in code_references(point.config.dump()).values()}
    return run_on_cluster(cluster, groups, sorted(references))


def _dataset(grid: SweepGrid, runs: list[Scores], attributes: dict[str, Any]) -> "xr.Dataset":
    import xarray as xr

    coordinates = grid.labels() | {"seed": grid.seeds}
    shape = [len(values) for values in coordinates.values()]
    variables = {}
    for name in dict.fromkeys(["rmse", *(name for scores in runs for name in scores)]):
        variables[name] = (list(coordinates), np.reshape([scores.get(name, np.nan) for scores in runs], shape))
    dataset = xr.Dataset(variables, coordinates, attributes)
    return dataset.assign_attrs(best=json.dumps(best_cell(dataset)))


def _write(dataset: "xr.Dataset", folder: Path) -> None:
    from jaxmfenkf.plots.files import save
    from jaxmfenkf.plots.sweeps import plot_sweep

    write_netcdf(folder / "sweep.nc", dataset)
    table = dataset.to_dataframe(dim_order=dataset["rmse"].dims).reset_index()
    write_csv(folder / "sweep.csv", table, dataset.attrs)
    save(plot_sweep(dataset), folder / "sweep.png", dataset.attrs)

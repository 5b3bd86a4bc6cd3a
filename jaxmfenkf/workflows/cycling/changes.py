"""Taking up a run whose sources or numbers of members have changed since its last cycle."""

import dataclasses
import shutil
from collections.abc import Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.io.analysis import write_increments
from jaxmfenkf.io.config import Settings, differences
from jaxmfenkf.io.cycles import SourceNote
from jaxmfenkf.io.files import without_paths
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.stores import link_store
from jaxmfenkf.workflows.cycling.analysis import refilling_matrix
from jaxmfenkf.workflows.cycling.first_members import write_rows
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress, carried_in
from jaxmfenkf.workflows.cycling.job import FREE_RUN, CycleJob
from jaxmfenkf.workflows.offline.job import partners_of, transforms_in

Mixing = Float[np.ndarray, "new old"]

# The keys that may change from the next cycle on, if the user accepts that.
ADJUSTABLE = (
    r"(observations|stations|state\.bounds|model\.parameters|filter(?!\.(kind|adaptive|levels\.\d+\.beside)))(\..*)?|"
    r"cycle\.free_run|model\.levels\.\d+\.(members|inflation|displacement)"
)
_WHAT_IT_OBSERVES = ("path", "field", "where", "operator", "at")


def follow_sources(progress: Progress, before: Settings, now: Settings) -> None:
    """Put the history's sources in the order of the new configuration. Those that are gone keep their past, last."""
    old, new = (without_paths(settings.get("observations", [])) for settings in (before, now))
    order: list[int | None] = []
    notes = []
    for source in new:
        twins = [number for number, own in enumerate(old) if number not in order and _is_same_source(own, source)]
        order.append(next(iter(twins), None))
        if not twins:
            note = SourceNote(name=source.get("name", source["path"]), field="", units="", period=0, use=True)
        else:
            note = progress.sources[twins[0]].copy()
        if not twins or differences(old[twins[0]], source):
            note["since"] = progress.cycles + 1
        notes.append(note)
    gone = [number for number in range(len(progress.sources)) if number not in order]
    progress.sources = notes + [progress.sources[number] for number in gone]
    for record in progress.history:
        record.rearrange([*order, *gone])


def _is_same_source(first: Settings, second: Settings) -> bool:
    if "name" in first and "name" in second:
        return bool(first["name"] == second["name"])
    quantities = [own.get("columns", {}).get("value") for own in (first, second)]
    return quantities[0] == quantities[1] and all(first.get(key) == second.get(key) for key in _WHAT_IT_OBSERVES)


def resize(job: CycleJob, folder: CycleFolder, progress: Progress) -> None:
    """Give the next forecasts the configuration's numbers of members. The last analysis's own files stay."""
    old = progress.ensembles
    counts = job.counts
    if "since" in progress.emulation or counts == [len(names) for names in old.independent]:
        return
    if 1 in (counts[0], len(old.principal)) and counts[0] != len(old.principal):
        raise InputError("A run cannot change between one full member and several. Start a new one from its members/.")

    generator = np.random.default_rng([job.config.run.seeds[0], progress.cycles, *counts])
    mixings = [_mixing(len(names), count, generator) for names, count in zip(old.independent, counts, strict=True)]
    leaders = Ensembles(0, tuple(partners_of(job.config)), tuple(range(1, len(counts)))).parts
    start = folder.start(progress)
    revision = f"{progress.revision}r"
    target = folder.state(progress.cycles) / revision
    shutil.rmtree(target, ignore_errors=True)

    names = []
    for own, leader, depth in zip(old.parts, leaders, job.depths, strict=True):
        names.append(_renamed(own, counts[leader]))
        _write_mixed(job, progress, depth, mixings[leader], start, own, target, names[-1])
    for path in _of_the_free_run(start):
        if path.exists():
            link_store(path, target / path.relative_to(start))

    for name, ensembles in progress.parameters.items():
        progress.parameters[name] = [(mixing @ own).tolist() for mixing, own in zip(mixings, ensembles, strict=True)]
    progress.names = names
    progress.revision = revision
    progress.digests = {}


def _mixing(old: int, new: int, generator: np.random.Generator) -> Mixing:
    """More members have exactly the old mean and covariance. Fewer are the first ones, moved to the old mean."""
    if new > old:
        return refilling_matrix(new, range(old, new), generator)[:, :old]
    first = np.eye(new, old)
    return first - first.mean(axis=0) + 1 / old


def _renamed(names: Sequence[str], count: int) -> list[str]:
    first = Path(names[0])
    stem = first.stem.rstrip("0123456789").rstrip("_")
    further = (first.with_stem(f"{stem}_{number:03}").as_posix() for number in range(len(names) + 1, 2 * count + 1))
    return list(dict.fromkeys([*names, *further]))[:count]


def _write_mixed(
    job: CycleJob,
    progress: Progress,
    depth: int,
    mixing: Mixing,
    start: Path,
    old: Sequence[str],
    target: Path,
    new: Sequence[str],
) -> None:
    """All that is not analysed comes from the old members, in turn."""
    restarts = Restarts.of([start / name for name in old], None, job.description(depth))
    restarts.layouts = restarts.survey(progress.fields, may_be_dry=True)
    stated = {name: pair for name, pair in job.config.state.bounds.items() if name in progress.fields}
    bounds = restarts.conventions.bounds_of(progress.fields, stated)
    grid = Fields(
        restarts.layouts, bounds=bounds, transforms=transforms_in(job.config, Domain(restarts.layouts, bounds))
    )
    packed = np.stack([restarts.packed(member) for member in restarts.members], dtype=float)
    rows = mixing @ np.asarray(grid.transformed(jnp.asarray(packed)))
    write_rows(job.config, restarts, grid, rows, [target / name for name in new])

    for number, name in enumerate(new):
        parent = old[number % len(old)]
        if carried_in(start, parent).exists():
            link_store(carried_in(start, parent), carried_in(target, name))
        if job.setups[depth].config.increment:
            forecast = start / "forecasts" / parent
            link_store(forecast, target / "forecasts" / name)
            write_increments(restarts, forecast, target / name, target / "increments" / name, progress.fields)


def _of_the_free_run(state: Path) -> list[Path]:
    return [state / kind / FREE_RUN for kind in ("", "carried", "forecasts", "increments")]


def start_free_run(job: CycleJob, folder: CycleFolder, progress: Progress) -> None:
    """From the mean of the members as they are now."""
    if not job.options.free_run:
        progress.free_run = None
    elif progress.free_run is None:
        start = folder.start(progress)
        names = progress.ensembles.principal
        for path in _of_the_free_run(start):
            shutil.rmtree(path, ignore_errors=True)
        known = dataclasses.replace(progress, fields=progress.fields or job.first_fields())
        mean = np.full((1, len(names)), 1 / len(names))
        _write_mixed(job, known, 0, mean, start, names, start, [job.free_name])
        progress.free_run = "running"

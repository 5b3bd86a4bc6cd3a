"""`jaxmfenkf cycle`: from a program's folder to a reanalysis."""

import collections
import contextlib
import json
import logging
import re
import shutil
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.filters.health import Loss, loss_of_the_truth
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.config import Settings, differences
from jaxmfenkf.io.cycles import CycleRecord, totals
from jaxmfenkf.io.files import stamp
from jaxmfenkf.workflows.cycling.changes import ADJUSTABLE, follow_sources, resize, start_free_run
from jaxmfenkf.workflows.cycling.driver import Driver
from jaxmfenkf.workflows.cycling.emulator import check_emulation
from jaxmfenkf.workflows.cycling.first_members import initial_files, write_first_members
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress
from jaxmfenkf.workflows.cycling.inspection import check_ahead, disk_needs, memory_needs
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.cycling.publication import Draw, Pictures, publish
from jaxmfenkf.workflows.ensemble_runs import PROGRESS_BAR, Stopped
from jaxmfenkf.workflows.offline.analysis import FileAnalysis
from jaxmfenkf.workflows.resume import EarlierRun, Provenance, Request
from jaxmfenkf.workflows.workplace import Workplace, check_host_memory, open_workplace

logger = logging.getLogger("jaxmfenkf")

# What may differ between a stored run and its continuation.
_FREE_KEYS = [
    "cycle.end",
    "cycle.least_members",
    "cycle.keep_every",
    "plan",
    "state.ignore",
    "state.tile",
    "state.calendar",
]
# In fewer cycles, a filter that started far from the truth may still be on its way.
_LEAST_JUDGED_CYCLES = 6


def cycle(
    settings: Settings,
    request: Request,
    draw: Draw | None = None,
    inspect: Callable[[FileAnalysis], object] | None = None,
) -> dict[str, Any]:
    """Run the cycles that the output folder does not have yet, and return the summary. `inspect` sees each analysis."""
    job = CycleJob.of(settings, request.source)
    check_emulation(job)
    check_host_memory(memory_needs(job), "Use fewer members.")
    with open_workplace("cycle", job.config, job.setups, request) as workplace:
        folder = CycleFolder(workplace.work)
        progress, provenance = _resumed_or_begun(job, folder, workplace)
        progress.parameters = job.parameters.completed(progress.parameters, job.counts)
        start_free_run(job, folder, progress)
        with workplace.runner(provenance) as runner, contextlib.closing(Pictures(workplace.outputs, draw)) as pictures:
            progress.stamp = stamp("cycles", job.config.dump())
            progress.finished = False
            progress.stopped = None
            folder.save(progress)
            try:
                _run(Driver(job, folder, progress, runner), pictures, inspect)
                progress.finished = True
            except Stopped as stop:
                progress = folder.load() or progress  # Without what the unfinished cycle had changed.
                progress.stopped = str(stop)
                logger.error("%s", stop)
            folder.save(progress)
            pictures.finish()
    return _summary(job, progress, provenance) | {"out": str(request.out)}


def _resumed_or_begun(job: CycleJob, folder: CycleFolder, workplace: Workplace) -> tuple[Progress, Provenance]:
    request = workplace.request
    progress = None if request.overwrite else folder.load()
    earlier = None
    if progress is not None:
        settings = json.loads(progress.stamp["configuration"])
        earlier = EarlierRun(settings, progress.cycles, "cycle", progress.finished, bool(progress.stopped))
    elif request.resume and (request.out / "summary.nc").exists():
        raise InputError(
            f"{request.out} has lost its hidden folder .jaxmfenkf, and so cannot be resumed. "
            "Start a new run from its members/."
        )
    if progress is None or not progress.history:
        workplace.check_disk(disk_needs(job), "use fewer members, keep fewer cycles, or go in parts with cycle.end")

    # Rows may be added at any time. Those that come too late are reported.
    inputs = {key: paths for key, paths in workplace.other_inputs().items() if not key.endswith(".path")}
    now = workplace.ingredients(
        _FREE_KEYS, fixed={}, changeable=inputs, initial=initial_files(job), adjustable=ADJUSTABLE
    )
    provenance = workplace.resumed(earlier, now)
    if progress is not None and progress.cycles > job.timetable.cycles:
        raise InputError(
            f"{request.out} already has {progress.cycles} cycles, more than the {job.timetable.cycles} asked for. "
            "Choose another --out, or --overwrite it."
        )

    names = job.first_names().parts if progress is None or provenance is None else progress.names
    workplace.outputs.reserve(
        [*(name for own in names for name in own), "summary.nc", "summary.png", *tables_of(job)],
        advice="--resume to continue it, or --overwrite",
    )
    if progress is not None and provenance is not None:
        for number, record in enumerate(progress.history, start=1):
            record.time = job.timetable.time(number).number  # They count in the calendar, which may have changed.
        _take_up_changes(job, folder, progress)
        return progress, provenance

    job.check_first_members()
    check_ahead(job)
    workplace.clear()
    try:
        write_first_members(job, folder)
    except Exception:
        shutil.rmtree(folder.path, ignore_errors=True)
        raise
    return Progress(stamp("cycles", job.config.dump()), names), Provenance.of(now)


def tables_of(job: CycleJob) -> list[str]:
    wanted = {"stations.csv": job.config.stations, "parameters.csv": job.parameters.drawn}
    return [name for name, entries in wanted.items() if entries]


def _take_up_changes(job: CycleJob, folder: CycleFolder, progress: Progress) -> None:
    before = json.loads(progress.stamp["configuration"])
    now = job.config.dump()
    changed = differences(before, now, _FREE_KEYS)
    if progress.history:
        follow_sources(progress, before, now)
        resize(job, folder, progress)
    if any(re.fullmatch(ADJUSTABLE, key) for key in changed):
        shutil.rmtree(folder.runs(progress.cycles + 1), ignore_errors=True)


def _run(driver: Driver, pictures: Pictures, inspect: Callable[[FileAnalysis], object] | None) -> None:
    progress = driver.progress
    cycles = driver.job.timetable.cycles

    def show() -> None:
        pictures.collect()
        publish(driver.job, driver.folder, progress, driver.runner.outputs, driver.runner.provenance.changes)
        pictures.ask(progress.cycles)

    if progress.history:
        driver.read_sources()
        show()
        for number in range(1, progress.cycles):
            pictures.ask(number)

    with tqdm(total=cycles, initial=progress.cycles, bar_format=PROGRESS_BAR, smoothing=0) as bar:
        while progress.cycles < cycles:
            bar.set_description_str(f"cycle {progress.cycles + 1} of {cycles}")
            analysis = driver.advance(mover_of(bar, driver))
            if inspect is not None:
                inspect(analysis)
            if progress.cycles == cycles:
                driver.read_sources()  # Rows may have come meanwhile.
            show()
            bar.update(progress.cycles - bar.n)


def mover_of(bar: tqdm, driver: Driver) -> Callable[[int], object]:
    """A function of a finished run's depth. Each counts for the share of a cycle that its program last took."""
    counts = collections.Counter(member.depth for member in driver.forecaster.members())
    history = driver.progress.history
    seconds = np.array(history[-1].program_seconds if history else list(counts.values())) + 1e-9
    shares = 0.99 * seconds / seconds.sum()
    end = round(bar.n) + 1
    return lambda depth: bar.update(min(shares[depth] / counts[depth], end - bar.n))


def _summary(job: CycleJob, progress: Progress, provenance: Provenance) -> dict[str, Any]:
    history = progress.history
    depths = range(len(job.setups))
    summary: dict[str, Any] = {
        "status": "ok",
        "cycles": progress.cycles,
        "time": job.timetable.time(progress.cycles).stored,
        "members": len(progress.names[0]),
        "fields": progress.fields,
        "forecasts": [sum(record.forecasts[depth] for record in history) for depth in depths],
        "failed": sum(sum(record.failed) for record in history),
        "retried": sum(sum(record.retried) for record in history),
        "program_seconds": [sum(record.program_seconds[depth] for record in history) for depth in depths],
        "seconds": sum(record.forecast_seconds + record.analysis_seconds for record in history),
        "sources": totals(history, progress.sources),
        "changes": provenance.changes,
    }
    if history and history[-1].parameters:
        latest = history[-1].parameters.items()
        summary["parameters"] = {name: {"mean": mean, "spread": spread} for name, (mean, spread) in latest}
    if progress.emulation:
        summary["emulator"] = progress.emulation
    if progress.stopped:
        summary |= {"status": "failed", "reason": progress.stopped}
    elif loss := _loss(history):
        summary |= {"status": "lost", "reason": f"The filter has lost the truth. {loss}"}
        logger.error("%s", summary["reason"])
    return summary


def _loss(history: Sequence[CycleRecord]) -> Loss | None:
    """The first half of the cycles are taken for the spin-up."""
    if len(history) < _LEAST_JUDGED_CYCLES or not history[-1].counts:
        return None
    misfit, spread, error = (
        np.array([getattr(record, name) for record in history], float)
        for name in ("forecast_misfit", "forecast_spread", "error")
    )
    used = np.array([record.counts for record in history], int).reshape(*error.shape, len(Status))[..., Status.USED]
    found = np.nansum(used * (misfit / error) ** 2, axis=1)
    expected = np.nansum(used * (1 + (spread / error) ** 2), axis=1)
    return loss_of_the_truth(found, expected, used.sum(axis=1), spinup=len(history) // 2)

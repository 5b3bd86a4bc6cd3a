"""`jaxmfenkf forecast`: further cycles, from a copy of the latest analysis, with no observations and no inflation.

So a forecast resumes, survives failed runs and uses a cluster as `cycle` does, and its mean and spread are the
filter's own, levels included. Its hidden folder is a cycle's, with each finished step's reports in `steps/`.
"""

import dataclasses
import json
import logging
import math
import shutil
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.calendar import seconds_per_unit
from jaxmfenkf.io.config import Settings, first_difference, with_value
from jaxmfenkf.io.files import stamp
from jaxmfenkf.io.forecasts import write_forecast
from jaxmfenkf.io.stores import copy_store, link_store
from jaxmfenkf.workflows.cycling.changes import follow_sources
from jaxmfenkf.workflows.cycling.command import mover_of, tables_of
from jaxmfenkf.workflows.cycling.driver import Driver
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.cycling.publication import Draw, write_tables
from jaxmfenkf.workflows.cycling.timetable import Timetable, months_in
from jaxmfenkf.workflows.ensemble_runs import PROGRESS_BAR, Stopped
from jaxmfenkf.workflows.resume import EarlierRun, Provenance, Request
from jaxmfenkf.workflows.workplace import Workplace, open_workplace

logger = logging.getLogger("jaxmfenkf")

_FREE_KEYS = ["cycle.end", "cycle.least_members", "state.ignore", "state.tile"]
# With these, an analysis of no observations leaves the spread as the model made it.
_IDLE_FILTER = {"inflation": 1.0, "adaptive": False, "calibrate": False, "rotate": False, "relaxation": False}
# What a cycle's folder and a configuration must agree on.
_TIMES = ("start", "interval")


def forecast(
    settings: Settings, origin: Path, length: str, request: Request, draw: Draw | None = None
) -> dict[str, Any]:
    """Run on from the cycled run in `origin`, and return the summary.

    Args:
        length: such as "5 days", or a number in the model's own time.
    """
    if request.out.resolve() == origin.resolve():
        raise InputError("--out is the folder of the analysis, which a forecast never changes. Choose another.")
    source = CycleFolder(origin.absolute() / ".jaxmfenkf" / "cycle")
    analysed = source.load()
    if analysed is None or not analysed.history:
        raise InputError(f"--from {origin}: no cycle has finished there. Name the --out of `jaxmfenkf cycle`.")
    job = _forecast_job(settings, analysed, length, request.source)

    with open_workplace("forecast", job.config, job.setups, request) as workplace:
        folder = CycleFolder(workplace.work)
        progress, provenance = _resumed_or_begun(job, folder, workplace, source, analysed)
        with workplace.runner(provenance) as runner:
            progress.stamp = stamp("cycles", job.config.dump())
            progress.finished = False
            progress.stopped = None
            folder.save(progress)
            try:
                _run(Driver(job, folder, progress, runner), analysed.cycles)
                progress.finished = True
            except Stopped as stop:
                progress = folder.load() or progress
                progress.stopped = str(stop)
                logger.error("%s", stop)
        if progress.cycles > analysed.cycles:
            _publish(job, workplace, progress, analysed.cycles, draw)
        folder.save(progress)
    return _summary(job, progress, analysed.cycles) | {"out": str(request.out)}


def _forecast_job(settings: Settings, analysed: Progress, length: str, source: Path | None) -> CycleJob:
    """The user's job with the analysis's own members, and with nothing that would change them."""
    cycled = CycleJob.of(settings, source)
    stored = json.loads(analysed.stamp["configuration"])
    times = [{"cycle": {key: own["cycle"][key] for key in _TIMES}} for own in (stored, cycled.config.dump())]
    if difference := first_difference(*times):
        raise InputError(f"The analysis is of another run: {difference}. Give the configuration that made it.")
    counts = [len(names) for names in analysed.ensembles.independent]
    if len(counts) != len(cycled.counts):
        raise InputError(f"The analysis has {len(counts) - 1} levels, and this configuration {len(cycled.counts) - 1}.")

    last = _last_cycle(cycled.timetable, analysed.cycles, length)
    options = {key: value for key, value in settings.get("filter", {}).items() if key not in ("levels", "relax_to")}
    model = settings["model"] | {"levels": []}
    for level, count in zip(settings["model"].get("levels", []), counts[1:], strict=False):
        if level.get("kind") != "emulator":
            model["levels"].append(level | {"members": count, "inflation": 1.0})
    model.pop("emulator", None)
    if "since" in analysed.emulation and "dropped" not in analysed.emulation and cycled.model.emulator:
        model["emulator"] = cycled.model.emulator.dump() | {"inflation": 1.0}
        counts[0] = cycled.config.filter.members
    idle: Settings = settings | {
        "observations": [],
        "model": model,
        "filter": options | _IDLE_FILTER | {"members": counts[0]},
    }
    idle = with_value(idle, "cycle.end", cycled.timetable.time(last).stored)
    idle = with_value(idle, "cycle.free_run", False)
    return dataclasses.replace(CycleJob.of(idle, source), further_tables=cycled.tables)


def _last_cycle(timetable: Timetable, first: int, length: str) -> int:
    """The first that ends at least `length` after the cycle `first`."""
    if timetable.is_dated and timetable.months:
        span = months_in(length) / timetable.months
    elif timetable.is_dated:
        span = seconds_per_unit(length, "--length") / timetable.step
    else:
        try:
            span = float(length) / timetable.step
        except ValueError:
            raise InputError(f"--length {length}: give a number in the model's time, as cycle.interval is.") from None
    if not 0 < span < math.inf:
        raise InputError(f"--length {length}: it must be above 0.")
    last = first + math.ceil(span - 1e-6)
    if last - first > span + 1e-6:
        logger.warning("--length falls inside an interval, so the forecast goes on to %s.", timetable.time(last))
    return last


def _resumed_or_begun(
    job: CycleJob, folder: CycleFolder, workplace: Workplace, source: CycleFolder, analysed: Progress
) -> tuple[Progress, Provenance]:
    progress = None if workplace.request.overwrite else folder.load()
    earlier = None
    if progress is not None:
        settings = json.loads(progress.stamp["configuration"])
        steps = len(list(folder.path.glob("steps/*")))
        earlier = EarlierRun(settings, steps, "step", progress.finished, bool(progress.stopped))
    members = [source.start(analysed) / name for names in analysed.names for name in names]
    inputs = {key: paths for key, paths in workplace.other_inputs().items() if key != "state.ensemble"}
    now = workplace.ingredients(_FREE_KEYS, fixed={"--from": members}, changeable=inputs, initial={})
    provenance = workplace.resumed(earlier, now)
    workplace.outputs.reserve(
        ["forecast.nc", "forecast.png", *tables_of(job)], advice="--resume to continue it, or --overwrite"
    )
    if progress is not None and provenance is not None:
        if progress.cycles > job.timetable.cycles:
            raise InputError(f"{workplace.request.out} already goes further than --length. Choose another --out.")
        return progress, provenance

    workplace.clear()
    link_store(source.start(analysed), folder.state(analysed.cycles))
    shutil.rmtree(folder.state(analysed.cycles) / "reports", ignore_errors=True)
    for name in ("reference", source.emulator.name):
        if (source.path / name).exists():
            link_store(source.path / name, folder.path / name)
    progress = source.load() or analysed
    if progress.cycles != analysed.cycles:
        raise InputError("The run in --from finished another cycle just now. Start the forecast again.")
    follow_sources(progress, json.loads(progress.stamp["configuration"]), job.config.dump())
    progress.revision = ""
    progress.free_run = None
    progress.parameters = job.parameters.completed(progress.parameters, job.counts)
    if job.model.emulator is None:
        progress.emulation = {}
    return progress, Provenance.of(now)


def _run(driver: Driver, first: int) -> None:
    progress = driver.progress
    folder = driver.folder
    cycles = driver.job.timetable.cycles

    def keep_step() -> None:
        step = folder.path / "steps" / f"{progress.cycles:04}"
        shutil.rmtree(step, ignore_errors=True)
        link_store(folder.state(progress.cycles) / "reports", step)
        for depth, names in enumerate(progress.ensembles.independent):
            for name in set(names) & set(driver.latest):
                for table, path in driver.latest[name].tables.items():
                    link_store(path, step / "tables" / f"level-{depth}" / Path(name).stem / table.lstrip("/"))

    with tqdm(total=cycles - first, initial=progress.cycles - first, bar_format=PROGRESS_BAR, smoothing=0) as bar:
        while progress.cycles < cycles:
            bar.set_description_str(f"step {progress.cycles + 1 - first} of {cycles - first}")
            driver.advance(mover_of(bar, driver), keep_step)
            folder.tidy(progress.cycles)
            bar.update(progress.cycles - first - bar.n)


def _publish(job: CycleJob, workplace: Workplace, progress: Progress, first: int, draw: Draw | None) -> None:
    outputs = workplace.outputs
    steps = [workplace.work / "steps" / f"{cycle:04}" for cycle in range(first + 1, progress.cycles + 1)]
    attributes = stamp("forecast", job.config.dump()) | {
        "first_cycle": first,
        "with_slots": int(bool(progress.with_slots)),
    }
    times = [job.timetable.time(cycle) for cycle in range(progress.cycles + 1)]
    write_forecast(
        outputs.stage / "forecast.nc", [step / "analysis.nc" for step in steps], times, progress.history, attributes
    )
    write_tables(outputs.stage, job.timetable, progress.history, first + 1)
    for lead, step in enumerate(steps, start=1):
        for name in ("tables", "kept"):
            if (step / name).exists():
                copy_store(step / name, outputs.stage / name / f"{lead:04}")
    outputs.publish()
    if draw is not None:
        draw(outputs.folder / "forecast.nc", outputs.stage / "forecast.png")


def _summary(job: CycleJob, progress: Progress, first: int) -> dict[str, Any]:
    history = progress.history[first:]
    summary: dict[str, Any] = {
        "status": "ok",
        "steps": len(history),
        "start": job.timetable.time(first).stored,
        "time": job.timetable.time(progress.cycles).stored,
        "members": len(progress.names[0]),
        "fields": progress.fields,
        "forecasts": [sum(record.forecasts[depth] for record in history) for depth in range(len(job.setups))],
        "failed": sum(sum(record.failed) for record in history),
        "stations": {},
    }
    if history:
        latest = history[-1].stations.items()
        summary["stations"] = {name: {"mean": mean, "spread": spread} for name, (mean, spread) in latest}
    if progress.stopped:
        summary |= {"status": "failed", "reason": progress.stopped}
    return summary

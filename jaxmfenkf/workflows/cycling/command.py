"""`jaxmfenkf cycle`: from a run folder to a reanalysis."""

import collections
import concurrent.futures
import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import resolve_dtype
from jaxmfenkf.io.config import Settings, first_difference
from jaxmfenkf.io.cycles import totals, write_summary
from jaxmfenkf.io.files import check_stamp, stamp
from jaxmfenkf.io.inputs import input_files
from jaxmfenkf.io.outputs import Outputs, claim, may_replace
from jaxmfenkf.io.records import is_same
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.programs.pool import Threads, open_pool
from jaxmfenkf.workflows.build import filter_kind
from jaxmfenkf.workflows.cycling.driver import Driver, Progress
from jaxmfenkf.workflows.cycling.emulating import EmulatingDriver, check_emulation
from jaxmfenkf.workflows.cycling.first_members import count_of, given_members, level_template, names_of
from jaxmfenkf.workflows.cycling.inspection import check_ahead
from jaxmfenkf.workflows.cycling.timetable import Timetable
from jaxmfenkf.workflows.offline import guards
from jaxmfenkf.workflows.offline.analysis import Analysis
from jaxmfenkf.workflows.offline.settings import with_defaults
from jaxmfenkf.workflows.programs import check_program
from jaxmfenkf.workflows.running import Runner, Stopped, free_keys, linked, warning_once

logger = logging.getLogger("jaxmfenkf")

Draw = Callable[[Path, Path], None]
# What may differ between a stored run and its continuation.
_FREE_KEYS = ["cycle.end", "cycle.least_members", "cycle.keep_every", "cluster", "plan", "state.ignore", "state.tile"]


def configured(settings: Settings) -> tuple[Config, Restarts, Timetable]:
    """With all that can be refused before a program runs."""
    chosen = settings.get("filter", {})
    counted = (
        settings | {"filter": {x: y for x, y in chosen.items() if x != "members"}}
        if isinstance(chosen, dict)
        else settings
    )
    config = with_defaults(counted)
    if config.model is None or config.cycle is None:
        raise InputError(
            f"[{'cycle' if config.model else 'model'}] is missing. "
            "`cycle` needs a program in [model], and its times in [cycle]."
        )
    if config.state.levels or config.state.time is not None:
        raise InputError(
            "In `cycle`, levels are [[model.levels]] and times are in [cycle]. Remove state.levels and state.time."
        )
    stated, given = chosen.get("members"), given_members(config)
    if stated is not None and (type(stated) is not int or not 1 <= stated <= 10**6):
        raise InputError(f"filter.members = {stated!r}: it should be a whole number from 1 to a million.")
    anchored = bool(config.model.levels) and ("kind" not in chosen or filter_kind(config.filter.kind).always_redraws)
    count = count_of(config, given, stated, anchored)
    config = with_defaults(counted, [count, *(level.members for level in config.model.levels)])
    resolve_dtype(config.run.precision)
    timetable = Timetable.of(config.cycle, given.clock.calendar)  # type: ignore[arg-type]
    if isinstance(given.time, str) and timetable.calendar and not is_same(given.time, timetable.time(0)):
        message = f"cycle.start is {timetable.time(0)}, but {given.files[0]} is of {given.time}."
        guards.alarm(config.state.ignore, "time", message, refuse=True)
    assert config.model is not None
    for depth, program in enumerate([config.model, *config.model.levels]):
        key = f"model.levels.{depth - 1}" if depth else "model"
        if program.restart is None:
            raise InputError(f"{key}.restart is missing. Name the file from which the program reads its state.")
        check_program(program, key, timetable.words(1, "member"))
        if depth:
            level_template(config, depth)
    if config.model.emulator:
        check_emulation(config, given, timetable.cycles)
    return config, given, timetable


def cycle(
    settings: Settings,
    out: Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    source: Path | None = None,
    draw: Draw | None = None,
    inspect: Callable[[Analysis], Any] = lambda _: None,
) -> dict[str, Any]:
    """Run the cycles that `out` does not have yet, and return the summary. `inspect` sees each analysis."""
    replacing = may_replace(resume, overwrite)
    config, given, timetable = configured(settings)
    inputs = [*input_files(config, source), *given.files]
    with (
        claim(out, "cycle", overwrite=replacing, inputs=inputs, settings=config.dump()) as outputs,
        warning_once(),
    ):
        progress = None if overwrite else _stored(outputs, config, timetable, resume)
        names = names_of(config, given).parts
        fresh = progress is None
        progress = progress or Progress(stamp("cycles", config.dump()), names)
        outputs.overwrite |= not fresh
        outputs.reserve(
            [*(name for own in names for name in own), "summary.nc", "summary.png"],
            advice="--resume to continue it, or --overwrite",
        )
        home = source.absolute().parent if source else Path.cwd()
        kind = EmulatingDriver if config.model and config.model.emulator else Driver
        driver = kind(config, timetable, given, progress, outputs.work, Runner(outputs, Threads(workers)), home)
        if fresh:
            check_ahead(config, given, timetable)
            outputs.supersede()
            shutil.rmtree(outputs.work, ignore_errors=True)
            outputs.publish()
            try:
                driver.begin()
            except Exception:
                shutil.rmtree(outputs.work, ignore_errors=True)
                raise
        outputs.overwrite = True
        progress.stamp, progress.finished = stamp("cycles", config.dump()), False
        with open_pool(scheduler, config.cluster, workers, outputs.work) as pool, _Pictures(outputs, draw) as pictures:
            driver.runner.pool = pool
            try:
                _run(driver, pictures, inspect)
                progress.finished = True
            except Stopped as stop:
                progress.stopped = str(stop)
                logger.error("%s", stop)
            driver.save()
    return _summary(driver) | {"out": str(out)}


def _stored(outputs: Outputs, config: Config, timetable: Timetable, resume: bool) -> Progress | None:
    """An unfinished run goes on even unasked. One that has no cycle yet gives way to another configuration."""
    path, advice = outputs.work / "progress.json", "Choose another --out, or --overwrite it."
    if not path.exists():
        if resume and (outputs.folder / "summary.nc").exists():
            raise InputError(
                f"{outputs.folder} has lost its hidden folder .jaxmfenkf, and so cannot be resumed. "
                "Start a new run from its members/."
            )
        return None
    stored = json.loads(path.read_text())
    check_stamp(path, stored["stamp"], "cycles")
    progress = Progress(**stored)
    if progress.finished and not resume:
        raise InputError(f"{outputs.folder} already holds a finished run. Pass --resume to extend it, or --overwrite.")
    ignored = [*_FREE_KEYS, *free_keys(config, stopped=bool(progress.stopped))]
    if difference := first_difference(json.loads(progress.stamp["configuration"]), config.dump(), ignored):
        if not progress.history:
            outputs.overwrite = True
            return None
        raise InputError(f"{outputs.folder} holds a different run: {difference}. {advice}")
    if len(progress.history) > timetable.cycles:
        raise InputError(
            f"{outputs.folder} already has {len(progress.history)} cycles, more than the {timetable.cycles} asked "
            f"for. {advice}"
        )
    return progress


def _run(driver: Driver, pictures: "_Pictures", inspect: Callable[[Analysis], Any]) -> None:
    history, cycles = driver.progress.history, driver.timetable.cycles
    if history:
        _publish(driver, pictures)
        for number in range(1, len(history)):
            pictures.ask(number)
    counts = collections.Counter(
        depth for names, depth in zip(driver.names.parts, driver.depths, strict=True) for _ in names
    )
    form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"
    with tqdm(total=cycles, initial=len(history), bar_format=form, smoothing=0) as bar:
        while len(history) < cycles:
            bar.set_description_str(f"cycle {len(history) + 1} of {cycles}")
            # Each forecast counts for the share of a cycle that its program took the last time.
            seconds = np.array(history[-1]["program_seconds"] if history else list(counts.values())) + 1e-9
            shares, end = 0.99 * seconds / seconds.sum(), len(history) + 1
            driver.advance(
                lambda depth, _, shares=shares, end=end: bar.update(min(shares[depth] / counts[depth], end - bar.n)),  # type: ignore[misc]
                inspect,
            )
            _publish(driver, pictures)
            bar.update(len(history) - bar.n)


def _publish(driver: Driver, pictures: "_Pictures") -> None:
    """It may be repeated, should a kill have cut it short."""
    outputs, progress = driver.runner.outputs, driver.progress
    done = len(progress.history)
    state, reports = driver.state(done), outputs.stage / "cycles" / f"{done:04}"
    linked(state / "reports", reports)
    every = driver.config.cycle.keep_every  # type: ignore[union-attr]
    for name in dict.fromkeys(Path(own[0]).parts[0] for own in progress.names):
        linked(state / name, outputs.stage / name)
        if every and done % every == 0:
            linked(state / name, reports / name)
        if (state / "increments" / name).exists():
            linked(state / "increments" / name, outputs.stage / "increments" / name.removeprefix("members"))
    if progress.emulation.get("since") == done:
        linked(driver.work / "emulator.nc", outputs.stage / "emulator.nc")
    write_summary(
        outputs.stage / "summary.nc", progress.history, progress.sources, driver.timetable.clock, progress.stamp
    )
    pictures.collect()
    outputs.publish()
    driver.tidy()
    pictures.ask(done)


class _Pictures:
    """Drawn beside the forecasts, so that no cycle waits for them."""

    def __init__(self, outputs: Outputs, draw: Draw | None):
        self.outputs, self.draw, self.folder = outputs, draw, outputs.work / "pictures"
        self.pool = concurrent.futures.ThreadPoolExecutor(1)
        self.pending: dict[Path, concurrent.futures.Future] = {}

    def __enter__(self) -> "_Pictures":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        if kind is None and (self.outputs.folder / "summary.nc").exists():
            self.collect(wait=True)
            self._start(Path("summary.png"))
            self.collect(wait=True)
            self.outputs.publish()
        self.pool.shutdown(wait=False, cancel_futures=True)

    def _start(self, name: Path) -> None:
        if self.draw is not None and name not in self.pending:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            self.pending[name] = self.pool.submit(
                self.draw, self.outputs.folder / name.with_suffix(".nc"), self.folder / name
            )

    def ask(self, cycle: int) -> None:
        idle = not self.pending
        for name in (Path("cycles", f"{cycle:04}", f"{x}.png") for x in ("analysis", "observations")):
            if (self.outputs.folder / name.with_suffix(".nc")).exists() and not (self.outputs.folder / name).exists():
                self._start(name)
        if idle:
            self._start(Path("summary.png"))

    def collect(self, wait: bool = False) -> None:
        for name, future in list(self.pending.items()):
            if wait or future.done():
                del self.pending[name]
                if error := future.exception():
                    logger.warning("%s could not be drawn: %s", name, error)
                    continue
                (self.outputs.stage / name).parent.mkdir(parents=True, exist_ok=True)
                (self.folder / name).replace(self.outputs.stage / name)
                if (
                    name.parent != Path()
                    and not any((self.folder / name).parent.iterdir())
                    and not any(x.parent == name.parent for x in self.pending)
                ):
                    (self.folder / name).parent.rmdir()


def _summary(driver: Driver) -> dict[str, Any]:
    progress, depths = driver.progress, len(driver.programs)

    def total(name: str) -> list[Any]:
        return np.reshape([x[name] for x in progress.history], (-1, depths)).sum(axis=0).tolist()

    return (
        {
            "status": "failed" if progress.stopped else "ok",
            "cycles": len(progress.history),
            "time": driver.timetable.time(len(progress.history)),
            "members": len(progress.names[0]),
            "fields": progress.fields,
            "forecasts": [int(x) for x in total("forecasts")],
            "failed": int(sum(total("failed"))),
            "retried": int(sum(total("retried"))),
            "program_seconds": total("program_seconds"),
            "seconds": sum(x["forecast_seconds"] + x["analysis_seconds"] for x in progress.history),
            "sources": totals(progress.history, progress.sources),
        }
        | ({"emulator": progress.emulation} if progress.emulation else {})
        | ({"reason": progress.stopped} if progress.stopped else {})
    )

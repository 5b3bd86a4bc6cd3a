"""What the user sees of a cycled run: members, reports, the summary, and their pictures."""

import concurrent.futures
import contextlib
import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxmfenkf.io.cycles import CycleRecord, write_series, write_summary
from jaxmfenkf.io.outputs import Outputs
from jaxmfenkf.io.stores import copy_store, link_store
from jaxmfenkf.io.time import clock_attributes
from jaxmfenkf.workflows.cycling.folder import CycleFolder, Progress
from jaxmfenkf.workflows.cycling.job import CycleJob
from jaxmfenkf.workflows.cycling.timetable import Timetable

logger = logging.getLogger("jaxmfenkf")

# Draws a result file to an image.
Draw = Callable[[Path, Path], None]

_SUMMARY_PICTURE = Path("summary.png")


def publish(job: CycleJob, folder: CycleFolder, progress: Progress, outputs: Outputs, changes: list[str]) -> None:
    """Bring the output folder up to the last finished cycle. It may be repeated, should a kill have cut it short.

    The user may work on any file in place. So none shares its bytes with another, or with one that we read again.
    """
    state = folder.state(progress.cycles)
    reports = outputs.stage / "cycles" / f"{progress.cycles:04}"
    for path in (state / "reports").iterdir():
        if path.name == "kept":
            link_store(path, reports / path.name)
        else:
            copy_store(path, reports / path.name)

    every = job.options.keep_every
    is_kept = every is not None and progress.cycles % every == 0
    names = list(dict.fromkeys(Path(own[0]).parts[0] for own in progress.names))
    if (state / "carried").exists():
        names.append("carried")
        outputs.reserve(["carried"])  # Their names may hold dates, so the old ones are not all replaced.
    outputs.retire(name for name in outputs.files if Path(name).parts[0] in names and not (state / name).exists())
    for name in names:
        copy_store(state / name, outputs.stage / name)
        if is_kept:
            copy_store(state / name, reports / name)
        if (state / "increments" / name).exists():
            copy_store(state / "increments" / name, outputs.stage / "increments" / name.removeprefix("members"))
    if progress.emulation.get("since") == progress.cycles:
        copy_store(folder.emulator, outputs.stage / "emulator.nc")

    clock = clock_attributes(job.timetable.start.calendar)
    attributes = {**progress.stamp, "changes": json.dumps(changes)}
    write_summary(outputs.stage / "summary.nc", progress.history, progress.sources, clock, attributes)
    write_tables(outputs.stage, job.timetable, progress.history)
    outputs.publish()
    folder.tidy(progress.cycles)


def write_tables(folder: Path, timetable: Timetable, history: Sequence[CycleRecord], first: int = 1) -> None:
    """`stations.csv` and `parameters.csv`, from the cycle `first` on, if there is anything to put in them."""
    records = {timetable.time(cycle): history[cycle - 1] for cycle in range(first, len(history) + 1)}
    series = {
        "station": [(time, record.stations) for time, record in records.items()],
        "parameter": [(time, record.parameters) for time, record in records.items()],
    }
    for kind, estimates in series.items():
        if any(by_name for _, by_name in estimates):
            write_series(folder / f"{kind}s.csv", kind, estimates)


class Pictures:
    """They are drawn beside the forecasts, so that no cycle waits for them."""

    def __init__(self, outputs: Outputs, draw: Draw | None):
        self.outputs = outputs
        self.draw = draw
        self.folder = outputs.work / "pictures"
        self.thread = concurrent.futures.ThreadPoolExecutor(1)
        self.pending: dict[Path, concurrent.futures.Future[None]] = {}

    def ask(self, cycle: int) -> None:
        """For those of one cycle that are not there yet, and for the summary's if there is time."""
        is_idle = not self.pending
        for kind in ("analysis", "observations"):
            name = Path("cycles", f"{cycle:04}", f"{kind}.png")
            path = self.outputs.folder / name
            if path.with_suffix(".nc").exists() and not path.exists():
                self._start(name)
        if is_idle and cycle:
            self._start(_SUMMARY_PICTURE)

    def collect(self, wait: bool = False) -> None:
        """Put those that are drawn on the stage."""
        for name, future in list(self.pending.items()):
            if not (wait or future.done()):
                continue
            del self.pending[name]
            if error := future.exception():
                logger.warning("%s could not be drawn: %s", name, error)
            else:
                (self.outputs.stage / name).parent.mkdir(parents=True, exist_ok=True)
                self._draft(name).replace(self.outputs.stage / name)

    def finish(self) -> None:
        if (self.outputs.folder / "summary.nc").exists():
            self.collect(wait=True)
            self._start(_SUMMARY_PICTURE)
            self.collect(wait=True)
            self.outputs.publish()
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def close(self) -> None:
        self.thread.shutdown(wait=False, cancel_futures=True)

    def _draft(self, name: Path) -> Path:
        return self.folder / "-".join(name.parts)

    def _start(self, name: Path) -> None:
        if self.draw is not None and name not in self.pending:
            self.folder.mkdir(parents=True, exist_ok=True)
            source = self.outputs.folder / name.with_suffix(".nc")
            self.pending[name] = self.thread.submit(self.draw, source, self._draft(name))

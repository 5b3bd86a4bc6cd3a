"""A cycle's hidden folder. It has all that a later call needs, and `progress.json` says which of it is valid.

0003/               the members after cycle 3, under their names in the output folder
    carried/        each member's further restart files
    forecasts/      the members before the analysis, and in increments/ its change, where a program adds that itself
    reports/        what is published as cycles/0003/
    free/           the free run's restart
    r/              the same members again, after their number was changed
forecasts/0004/     the runs of the next cycle
reference/          the first forecasts, whose vertical levels stand for all in localization
pairs/, emulator.nc what an emulator learns from, and what it learned
"""

import dataclasses
import json
import shutil
from pathlib import Path

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.disk import write_text
from jaxmfenkf.io.cycles import CycleRecord, SourceNote
from jaxmfenkf.io.files import Stamp, check_stamp
from jaxmfenkf.workflows.cycling.job import label_of


@dataclasses.dataclass
class Progress:
    """
    Attributes:
        stamp: the versions, and the configuration.
        names: of each ensemble's files.
        history: the finished cycles.
        fields: those that are analysed, once the first cycle has shown them.
        with_slots: whether a forecast has several records, once that is known.
        keeps_time: by depth, whether a program is known to advance the time in its files.
        digests: of each member's last forecast.
        stopped: why the last call did.
        emulation: `since` which cycle an emulator is used, and why it was `dropped`.
        parameters: the standard normal numbers behind those of the next forecasts, by name and independent ensemble.
        free_run: "running" or "failed", if there is one.
        revision: the subfolder of the last cycle from which the next starts, if the members were changed since.
    """

    stamp: Stamp
    names: list[list[str]]
    history: list[CycleRecord] = dataclasses.field(default_factory=list)
    sources: list[SourceNote] = dataclasses.field(default_factory=list)
    fields: list[str] = dataclasses.field(default_factory=list)
    with_slots: bool | None = None
    keeps_time: dict[str, bool] = dataclasses.field(default_factory=dict)
    digests: dict[str, str] = dataclasses.field(default_factory=dict)
    stopped: str | None = None
    finished: bool = False
    emulation: dict[str, int | str] = dataclasses.field(default_factory=dict)
    parameters: dict[str, list[list[float]]] = dataclasses.field(default_factory=dict)
    free_run: str | None = None
    revision: str = ""

    @property
    def ensembles(self) -> Ensembles[list[str]]:
        return Ensembles.of_parts(self.names)

    @property
    def cycles(self) -> int:
        return len(self.history)


def carried_in(state: Path, name: str) -> Path:
    """The folder of one member's further restart files."""
    return state / "carried" / label_of(name)


@dataclasses.dataclass(frozen=True)
class CycleFolder:
    path: Path

    def load(self) -> Progress | None:
        path = self.path / "progress.json"
        if not path.exists():
            return None
        stored = json.loads(path.read_text())
        check_stamp(path, stored["stamp"], "cycles")
        return Progress(**stored | {"history": [CycleRecord(**record) for record in stored["history"]]})

    def save(self, progress: Progress) -> None:
        write_text(self.path / "progress.json", json.dumps(progress, default=vars))

    def state(self, cycle: int) -> Path:
        return self.path / f"{cycle:04}"

    def start(self, progress: Progress) -> Path:
        """Where the next forecasts find their restarts."""
        return self.state(progress.cycles) / progress.revision

    def carried(self, cycle: int, name: str) -> Path:
        return carried_in(self.state(cycle), name)

    def runs(self, cycle: int) -> Path:
        return self.path / "forecasts" / f"{cycle:04}"

    @property
    def emulator(self) -> Path:
        return self.path / "emulator.nc"

    def tidy(self, done: int) -> None:
        """Remove all but the members after cycle `done`, and the runs of the next."""
        states = [path for path in self.path.glob("[0-9]*") if path != self.state(done)]
        runs = [path for path in self.path.glob("forecasts/*") if int(path.name) <= done]
        for path in states + runs:
            shutil.rmtree(path, ignore_errors=True)

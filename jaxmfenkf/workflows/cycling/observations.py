"""The sources of a cycled run: read once, divided among the cycles, and watched for rows that come too late."""

import dataclasses
import logging
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxmfenkf.analysis.variate import Ensembles
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.cycles import CycleRecord, SourceNote
from jaxmfenkf.io.observations.predictions import PredictionReader
from jaxmfenkf.io.observations.sources import Source, warn_of_overlap
from jaxmfenkf.io.observations.windows import assign_cycles
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema import Config
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.workflows.cycling.timetable import Timetable
from jaxmfenkf.workflows.offline.survey import Survey, window_of

logger = logging.getLogger("jaxmfenkf")

Rows = Int[np.ndarray, " rows"]

_SAMPLE = 200


def survey_for_sources(config: Config, members: Restarts, fields: list[str], sources: list[SourceConfig]) -> Survey:
    """Enough to place some sources, from restarts that need not be an ensemble, nor hold every field."""
    state = config.state
    is_forced = config.model is not None and bool(config.model.parameters)
    changes = {
        "fields": fields,
        "bounds": {name: pair for name, pair in state.bounds.items() if name in fields},
        "transforms": {name: own for name, own in (state.transforms or {}).items() if name in fields},
        "ignore": [*state.ignore, "duplicates"] if state.perturb or is_forced else state.ignore,
    }
    config = config.model_copy(update={"observations": sources, "state": state.model_copy(update=changes)})
    return Survey.of(config, Ensembles(Restarts(members.members, members.clock, members.description)))


def cycles_of(source: Source, timetable: Timetable, with_slots: bool) -> Rows:
    """Each row's cycle, or 0. Times that count from the start become dates."""
    readings = source.readings
    times = readings.times
    if times is None:
        readings.table.refuse("no column of times was found. It needs `time`, or `cycle` (from 1).")

    if times.kind == "cycle":
        cycles = np.where((times.numbers >= 1) & (times.numbers <= timetable.cycles), times.numbers, 0).astype(int)
        ends = np.array([time.number for time in timetable.times])
        source.rows["time"] = np.where(cycles > 0, ends[cycles], np.nan)
        return cycles
    if times.kind == "elapsed" and timetable.start.calendar:
        numbers = timetable.start.number + times.numbers
        times = readings.times = times._replace(numbers=numbers, kind="date", calendar=timetable.start.calendar)
        source.rows["time"] = numbers

    window = window_of(source, timetable.start)
    ends = timetable.ends(times.calendar)
    warn_of_overlap(source, window, np.diff(ends).max(), with_slots)
    cycles = assign_cycles(times.numbers, ends, window, are_dates=timetable.is_dated, with_slots=with_slots)
    return np.where(cycles <= timetable.cycles, cycles, 0)


@dataclasses.dataclass
class ScheduledSource:
    """`by_cycle` has the numbers of each cycle's rows."""

    source: Source
    by_cycle: dict[int, Rows]
    reader: PredictionReader

    def rows(self, cycle: int) -> Rows:
        return self.by_cycle.get(cycle, np.zeros(0, int))

    def within(self, cycle: int) -> Source:
        """As one analysis sees it."""
        return dataclasses.replace(self.source, rows=self.source.rows.iloc[self.rows(cycle)].assign(cycle=1))

    def values(self, cycle: int) -> np.ndarray:
        rows = self.source.rows.iloc[self.rows(cycle)]
        return rows["value"][rows["status"] != Status.MISSING].to_numpy(float)

    def checksum(self, cycle: int) -> int:
        return zlib.crc32(np.sort(self.values(cycle)).tobytes())


@dataclasses.dataclass
class Schedule:
    """
    Attributes:
        shape: the most values in a cycle, and grid nodes for a value. All cycles take it, so one compilation serves.
        versions: of the files when they were read.
    """

    sources: list[ScheduledSource]
    shape: tuple[int, int]
    versions: dict[Path, int]

    @classmethod
    def read(cls, survey: Survey, timetable: Timetable, with_slots: bool) -> "Schedule":
        paths = [Path(source.path) for source in survey.config.observations]
        versions = {path: path.stat().st_mtime_ns for path in paths if path.exists()}
        scheduled = []
        counts = np.zeros(timetable.cycles + 1, int)
        nodes = 1
        for source in survey.read_sources(dated=timetable.is_dated):
            cycles = cycles_of(source, timetable, with_slots)
            usable = np.flatnonzero((source.rows["status"] == Status.USED) & (cycles > 0))
            counts += np.bincount(cycles[usable], minlength=len(counts))
            if len(usable):
                nodes = max(nodes, _nodes_per_value(source, usable, survey.domain))
            else:
                span = source.readings.times.span if source.readings.times else ""
                last = timetable.time(timetable.cycles)
                source.readings.table.warn(
                    f"none of its values lies in a cycle from {timetable.start} to {last}.{span}"
                )
            by_cycle = dict(source.rows.groupby(cycles).indices)
            scheduled.append(ScheduledSource(source, by_cycle, PredictionReader(source.readings)))
        return cls(scheduled, (max(1, int(counts[1:].max())), nodes), versions)

    def is_outdated(self) -> bool:
        return any(path.exists() and path.stat().st_mtime_ns != version for path, version in self.versions.items())

    def note_late_rows(self, history: list[CycleRecord], notes: list[SourceNote]) -> None:
        """Compare the finished cycles' rows with those that they had. `history` keeps count, so none is told twice."""
        for number, scheduled in enumerate(self.sources):
            late: dict[int, int] = {}
            revised = []
            since = notes[number].get("since", 1)
            for cycle, record in enumerate(history[since - 1 :], start=since):
                extra = len(scheduled.values(cycle)) - record.values_seen(number)
                checksum = scheduled.checksum(cycle)
                if extra > 0:
                    late[cycle] = extra
                    record.late[number] += extra
                elif extra == 0 and record.checksums[number] not in (None, checksum):
                    revised.append(cycle)
                if extra >= 0:  # A file may well drop its old rows.
                    record.checksums[number] = checksum

            advice = "To use them, run again with --overwrite, or from the members of a kept cycle."
            table = scheduled.source.readings.table
            if late:
                count = sum(late.values())
                table.warn(
                    f"{count} of its values came after their cycles, from cycle {min(late)} on, and are not used. "
                    + advice
                )
            if revised:
                table.warn(
                    f"the values of {len(revised)} finished cycles have changed, from cycle {revised[0]} on. {advice}"
                )


def _nodes_per_value(source: Source, usable: Rows, domain: Domain) -> int:
    sample = source.rows.iloc[usable[:: 1 + len(usable) // _SAMPLE]]
    try:
        found = domain.locate(str(source.field), {name: sample[name].to_numpy() for name in source.places}, len(sample))
    except InputError as error:
        source.readings.table.refuse(str(error))
    return found.nodes.shape[1]

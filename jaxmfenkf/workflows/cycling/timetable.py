"""The times of the cycles, and the rows of each source that belong to each."""

import dataclasses
import logging
import math
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.calendar import date_at, seconds_at, seconds_per_unit
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.records import Moment
from jaxmfenkf.io.schema import CycleConfig
from jaxmfenkf.workflows.offline.survey import window_of, within
from jaxmfenkf.workflows.programs import Date

logger = logging.getLogger("jaxmfenkf")

_MOST_CYCLES = 10**6


@dataclasses.dataclass(frozen=True)
class Timetable:
    """In seconds since 1970 of the `calendar`, or with none in the model's own time."""

    start: float
    interval: float
    cycles: int
    calendar: str | None

    @classmethod
    def of(cls, config: CycleConfig, calendar: str) -> "Timetable":
        given: list[Any] = [config.start, config.end, config.interval]
        if len({type(x) for x in given}) > 1:
            raise InputError(
                'cycle: give start and end as dates with an interval such as "1 day", or all three as numbers.'
            )
        dated = isinstance(config.start, str)
        start, end = (seconds_at(x, calendar) if dated else x for x in given[:2])
        interval = seconds_per_unit(given[2], "cycle.interval") if dated else given[2]
        if dated and interval % 1:
            raise InputError("cycle.interval must be a whole number of seconds. For less, give the times as numbers.")
        cycles = math.floor((end - start) / interval + 1e-6)
        if not 1 <= cycles <= _MOST_CYCLES:
            raise InputError(
                f"From cycle.start to cycle.end there are {max(cycles, 0):,} intervals. "
                f"A run has from 1 to {_MOST_CYCLES:,}."
            )
        table = cls(start, interval, cycles, calendar if dated else None)
        if end - table.number(cycles) > 1e-6 * interval:
            logger.warning("cycle.end falls inside an interval, so the last cycle ends at %s.", table.time(cycles))
        return table

    def number(self, cycle: int) -> float:
        return float(f"{self.start + cycle * self.interval:.15g}")

    def time(self, cycle: int) -> Moment:
        """At the end of a cycle that is counted from 1."""
        return date_at(self.number(cycle), self.calendar) if self.calendar else self.number(cycle)

    @property
    def clock(self) -> dict[str, str]:
        if self.calendar is None:
            return {"long_name": "model time", "units": "1"}
        return {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": self.calendar}

    def words(self, cycle: int, member: str) -> dict[str, Any]:
        """The placeholders of one forecast."""
        ends: list[Any] = [self.time(cycle - 1), self.time(cycle)]
        ends = [Date(x) if self.calendar else _plain(x) for x in ends]
        for date in ends if self.calendar else ():
            date.calendar = self.calendar
        return {"start": ends[0], "end": ends[1], "seconds": _plain(self.interval), "member": member, "cycle": cycle}

    def cycles_of(self, source: Source, with_slots: bool) -> np.ndarray:
        """For each row the nearest cycle, or `with_slots` the one whose forecast it falls in; 0 for none."""
        times, table = source.readings.times, source.readings.table
        if times is None:
            table.refuse("no column of times was found. It needs `time`, or `cycle` (from 1).")
        if times.kind == "cycle":
            source.rows["time"] = self.start + times.numbers * self.interval
            return np.where((times.numbers >= 1) & (times.numbers <= self.cycles), times.numbers, 0).astype(int)
        if times.kind == "elapsed" and self.calendar:
            times = source.readings.times = times._replace(
                numbers=self.start + times.numbers, kind="date", calendar=self.calendar
            )
            source.rows["time"] = times.numbers
        reach = self.interval * (1 if with_slots else 0.5)
        window = window_of(source, self.time(0), reach)[1]  # type: ignore[index]
        ends = np.array([self.number(cycle) for cycle in range(self.cycles + 1)])
        if self.calendar and not {times.calendar, self.calendar} <= {"standard", "gregorian", "proleptic_gregorian"}:
            ends = np.array([seconds_at(date_at(x, self.calendar), times.calendar) for x in ends])
        borders = ends if with_slots else np.append((ends[1:] + ends[:-1]) / 2, ends[-1] + reach)
        if window > reach and not with_slots:
            table.warn("its window reaches past the next cycle's. Each row is used once, in the nearest.")
            borders[0] = max(ends[0], ends[1] - window)
        cycle = np.searchsorted(
            borders + (0.5 if self.calendar else 1e-7 * self.interval), np.nan_to_num(times.numbers, nan=-np.inf)
        )
        cycle = np.where(cycle <= self.cycles, cycle, 0)
        return np.where(within(times.numbers, ends[cycle], window, window, bool(self.calendar)), cycle, 0)


def _plain(number: float) -> float:
    return int(number) if number % 1 == 0 else number

"""The times of the cycles."""

import dataclasses
import functools
import logging
import math
import re

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.calendar import date_at, seconds_at, seconds_per_unit
from jaxmfenkf.io.schema.programs import CycleConfig
from jaxmfenkf.io.time import Time
from jaxmfenkf.programs.templates import MemberName, Words

logger = logging.getLogger("jaxmfenkf")

_MOST_CYCLES = 10**6
_MONTHS = re.compile(r"\s*([\d.]*)\s*(month|year|yr)s?\s*", re.I)
_SHORTEST_MONTH = 28 * 86400


@dataclasses.dataclass(frozen=True)
class Timetable:
    """
    Attributes:
        step: one cycle's length, in seconds or the model's own time. With `months`, it is not used.
        months: one cycle's length in the calendar's months, or 0.
    """

    start: Time
    step: float
    months: int
    cycles: int

    @classmethod
    def of(cls, config: CycleConfig, calendar: str) -> "Timetable":
        if isinstance(config.start, str) and isinstance(config.end, str) and isinstance(config.interval, str):
            start = Time(round(seconds_at(config.start, calendar)), calendar)
            end = seconds_at(config.end, calendar)
            step, months = _length_of(config.interval)
        elif isinstance(config.start, float) and isinstance(config.end, float) and isinstance(config.interval, float):
            start, end = Time(config.start), config.end
            step, months = config.interval, 0
        else:
            raise InputError(
                'cycle: give start and end as dates with an interval such as "1 day", or all three as numbers.'
            )

        table = cls(start, step, months, cycles=0)
        cycles = math.floor((end - start.number) / step + 1e-6)
        while months and cycles > 0 and table.time(cycles).number > end + 0.5:
            cycles -= 1
        if not 1 <= cycles <= _MOST_CYCLES:
            raise InputError(
                f"From cycle.start to cycle.end there are {max(cycles, 0):,} intervals. "
                f"A run has from 1 to {_MOST_CYCLES:,}."
            )
        if end - table.time(cycles).number > 1e-6 * step:
            logger.warning("cycle.end falls inside an interval, so the last cycle ends at %s.", table.time(cycles))
        return dataclasses.replace(table, cycles=cycles)

    @property
    def is_dated(self) -> bool:
        return self.start.is_date

    def time(self, cycle: int) -> Time:
        """At the end of a cycle that is counted from 1. From 31 January, months end on their last days."""
        calendar = self.start.calendar
        if not self.months or calendar is None:
            return Time(float(f"{self.start.number + cycle * self.step:.15g}"), calendar)
        year, month, rest = date_at(self.start.number, calendar).split("-", 2)
        years, months = divmod(12 * int(year) + int(month) - 1 + cycle * self.months, 12)
        return Time(seconds_at(f"{min(years, 9999)}-{months + 1}-{rest}", calendar), calendar)

    @functools.cached_property
    def times(self) -> list[Time]:
        """The start, the end of each cycle, and that of the next, with which a longer run would share its rows."""
        return [self.time(cycle) for cycle in range(self.cycles + 2)]

    def ends(self, calendar: str) -> Float[np.ndarray, " cycles+2"]:
        """The `times`, as a table with this calendar counts them."""
        return np.array([time.number_in(calendar) for time in self.times], float)

    def words(self, cycle: int, member: MemberName) -> Words:
        """The placeholders of one forecast."""
        start, end = self.time(cycle - 1), self.time(cycle)
        seconds = end.number - start.number if self.months else self.step
        return {
            "start": word_for(start),
            "end": word_for(end),
            "seconds": _plain(seconds),
            "member": member,
            "cycle": cycle,
        }


def months_in(length: str) -> int:
    """Of a forecast, for a run that is cycled by months."""
    if not _MONTHS.fullmatch(length):
        raise InputError(f'--length {length}: give it in months or years, as cycle.interval is, such as "3 months".')
    return _length_of(length)[1]


def _length_of(interval: str) -> tuple[float, int]:
    """In seconds and in months. For months, the seconds are the fewest that they can have."""
    if match := _MONTHS.fullmatch(interval):
        count = match[1] or "1"
        if not count.isdigit() or not int(count):
            raise InputError(f"cycle.interval = {interval!r}: months and years must be whole. Give days instead.")
        months = int(count) * (1 if match[2].lower() == "month" else 12)
        return months * _SHORTEST_MONTH, months
    seconds = seconds_per_unit(interval, "cycle.interval")
    if seconds % 1:
        raise InputError("cycle.interval must be a whole number of seconds. For less, give the times as numbers.")
    return seconds, 0


def word_for(time: Time) -> Time | float:
    """As a placeholder gives it."""
    return time if time.is_date else _plain(time.number)


def _plain(number: float) -> float:
    return int(number) if number % 1 == 0 else number

"""One point in time: a date in some calendar, or a number in a model's own time."""

import dataclasses
import functools
import re
from typing import overload

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmfenkf.io.calendar import date_at, seconds_at

_GREGORIAN = {"standard", "proleptic_gregorian"}
# From 1590 on, in seconds since 1970, those two calendars count alike.
_AFTER_THE_REFORM = -1.2e10


def tolerance_at(numbers: ArrayLike, is_date: bool) -> Float[np.ndarray, "..."]:
    """How far apart two times may be and still be one: half a second, or what float32 rounds away."""
    if is_date:
        return np.full(np.shape(numbers), 0.5)
    return 2e-7 * np.abs(numbers)


@functools.total_ordering
@dataclasses.dataclass(frozen=True)
class Time:
    """Dates of different calendars compare as they are written: 1 March is 1 March.

    Attributes:
        number: seconds since 1970 in the `calendar`, or with no calendar the model's own time.
    """

    number: float
    calendar: str | None = None

    @overload
    @classmethod
    def of(cls, given: str | float) -> "Time": ...
    @overload
    @classmethod
    def of(cls, given: None) -> None: ...
    @classmethod
    def of(cls, given: str | float | None) -> "Time | None":
        """From a number, or a date in ISO 8601, which is put in a calendar that has that day."""
        if given is None:
            return None
        if not isinstance(given, str):
            return cls(float(given))
        calendar = "proleptic_gregorian"
        if leap_day := re.match(r"\s*\d+-0?2-(29|30)", given):
            calendar = "all_leap" if leap_day[1] == "29" else "360_day"
        return cls(round(seconds_at(given, calendar)), calendar)

    @property
    def is_date(self) -> bool:
        return self.calendar is not None

    @property
    def stored(self) -> str | float:
        """As files and JSON hold it."""
        return self.number if self.calendar is None else date_at(self.number, self.calendar)

    def number_in(self, calendar: str) -> float:
        """The same date as another calendar counts it. A model's time stays as it is."""
        if self.calendar in (None, calendar):
            return self.number
        if {self.calendar, calendar} <= _GREGORIAN and self.number > _AFTER_THE_REFORM:
            return self.number
        return seconds_at(str(self), calendar)

    def is_comparable(self, other: "Time | None") -> bool:
        return other is not None and other.is_date == self.is_date

    def matches(self, other: "Time | None") -> bool:
        if other is None or not self.is_comparable(other):
            return False
        if self.calendar != other.calendar:
            return str(self) == str(other)
        return bool(abs(self.number - other.number) <= tolerance_at(self.number, self.is_date))

    def __lt__(self, other: "Time") -> bool:
        if self.calendar == other.calendar:
            return self.number < other.number
        return str(self) < str(other)

    def __str__(self) -> str:
        return str(self.stored)

    def __format__(self, form: str) -> str:
        """A date takes the formats of `strftime`."""
        if not form or self.calendar is None:
            return format(self.stored, form)
        if "%" not in form:
            raise ValueError("a date's format is like %Y%m%d")
        import cftime

        return cftime.num2date(round(self.number), "seconds since 1970-01-01", self.calendar).strftime(form)


def is_same(first: Time | None, second: Time | None) -> bool:
    """Two that are both unknown are the same too."""
    return second is None if first is None else first.matches(second)


def clock_attributes(calendar: str | None) -> dict[str, str]:
    """The CF attributes of a variable that holds such times' numbers."""
    if calendar is None:
        return {"long_name": "model time", "units": "1"}
    return {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": calendar}

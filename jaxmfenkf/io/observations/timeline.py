"""From the times of rows to a problem's cycles."""

import dataclasses

import numpy as np

from jaxmfenkf.io.calendar import parse_start, seconds_at, seconds_per_unit
from jaxmfenkf.io.observations.readings import Readings
from jaxmfenkf.problem import MOST_CYCLES


@dataclasses.dataclass(frozen=True)
class Timeline:
    """`start` is the date of time 0, and `time_unit` the length of one unit of the model's time."""

    interval: float | None = None
    start: str | None = None
    time_unit: str | None = None
    slots: int = 1

    def model_times(self, readings: Readings) -> np.ndarray:
        table = readings.table
        times = readings.times
        if times is None:
            table.refuse("no column of times was found. It needs `cycle` (from 1) or `time`.")
        if times.kind == "cycle":
            whole = np.isnan(times.numbers) | ((times.numbers >= 1) & (times.numbers % 1 == 0))
            table.require(whole, "cycle", times.numbers, "must be a whole number from 1 up.")
            return times.numbers * (self.interval or 1.0)
        if times.kind == "date":
            if self.start is None or self.time_unit is None:
                table.fail(0, 'time holds dates. Declare start (the date of time 0) and time_unit (such as "1 day").')
            start = seconds_at(parse_start(self.start).tz_convert(None).isoformat(), times.calendar)
            return (times.numbers - start) / seconds_per_unit(self.time_unit)
        if times.kind == "elapsed" and self.time_unit is None:
            table.warn("its times have units, and are taken as the model's own. Declare time_unit to convert them.")
            return table.numbers(table.roles.get("time") or table.roles["date"])
        if times.kind == "elapsed":
            return times.numbers / seconds_per_unit(str(self.time_unit))
        return times.numbers

    def window(self, readings: Readings) -> float | None:
        """A source's window in the model's time."""
        window = readings.table.source.window
        if not isinstance(window, str):
            return window
        if self.time_unit is None:
            readings.table.refuse(f"window = {window!r} needs problem.time_unit, the length of one unit of model time.")
        return seconds_per_unit(window, "window") / seconds_per_unit(self.time_unit)


def check_cycles(readings: Readings, cycles: np.ndarray) -> None:
    advice = f"is past the limit of {MOST_CYCLES:,} cycles. Check this row's time, and the interval."
    readings.table.require(~(cycles > MOST_CYCLES), "its cycle", cycles, advice)


def distinct_times(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order, and each one's place among them. Those that differ by rounding, even in float32, are one."""
    distinct, which = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct, prepend=-np.inf)
    usual = np.max(gaps[1:], initial=0) if len(gaps) > 2 else np.inf
    new = gaps > np.maximum(1e-12 * np.abs(distinct), np.minimum(1.2e-7 * np.abs(distinct), 1e-4 * usual))
    return distinct[new], (np.cumsum(new) - 1)[which]

"""Which rows of a source belong to one analysis."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.observations.times import Times
from jaxmfenkf.io.observations.windows import assign_cycles
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.time import Time, tolerance_at
from jaxmfenkf.workflows.offline.guards import alarm
from jaxmfenkf.workflows.offline.survey import window_of

# In seconds. Analyses an hour apart or more share no row under the default window.
_DEFAULT_WINDOW = 1800
# A daily analysis would take the rows within this, and an hourly one would not.
_DOUBTFUL = 12 * 3600


def choose_rows(source: Source, time: Time | None, members: Restarts, ignored: Collection[str]) -> None:
    """Set each row's `cycle`: 1 if it is of the analysis at `time`, and otherwise 0."""
    window = window_of(source, time)
    times = source.readings.times
    if times is None:
        source.rows["cycle"] = 1
    elif time is None:
        _check_one_time(source, times, members, ignored)
        source.rows["cycle"] = 1
    elif window is None:
        source.rows["cycle"] = _nearest_rows(source, times, time).astype(int)
    else:
        source.rows["cycle"] = _within(times, time, window).astype(int)


def _within(times: Times, time: Time, window: float) -> Bool[np.ndarray, " rows"]:
    ends = np.array([-np.inf, time.number_in(times.calendar)])
    return assign_cycles(times.numbers, ends, window, are_dates=time.is_date) == 1


def _check_one_time(source: Source, times: Times, members: Restarts, ignored: Collection[str]) -> None:
    """Members with no time can only be held against a table that was made for this analysis."""
    name = source.readings.table.path.name
    if members.clock.fault:
        message = (
            f"The time of {members.files[0]} cannot be read, so no row of {name} can be matched to it: "
            f"{members.clock.fault} Set state.time."
        )
        alarm(ignored, "time", message, refuse=True)
    numbers = times.numbers[(source.rows["status"] == Status.USED) & np.isfinite(times.numbers)]
    longest = 2 * _DOUBTFUL if times.kind == "date" else 0
    if len(numbers) and np.ptp(numbers) > longest:
        message = f"{members.files[0]} has no time, and {name} has rows of several.{times.span} Set state.time."
        alarm(ignored, "time", message, refuse=True)


def _nearest_rows(source: Source, times: Times, time: Time) -> Bool[np.ndarray, " rows"]:
    """With no stated window: at each place, the rows nearest to `time` within the default window."""
    is_usable = (source.rows["status"] == Status.USED).to_numpy()
    is_inside = _within(times, time, _DEFAULT_WINDOW if time.is_date else 0)
    offsets = times.numbers - time.number_in(times.calendar)
    places = source.rows[source.places].assign(everywhere=0)
    sites = places.groupby(list(places), dropna=False).ngroup().to_numpy()

    def at_its_site(rows: np.ndarray) -> np.ndarray:
        return np.isin(sites, sites[rows])

    # A site with rows on both sides is a series with a gap. One with a row on one side may well be meant for now.
    is_near = is_usable & (np.abs(offsets) <= _doubtful_offset(times, time))
    is_series = at_its_site(is_near & (offsets < 0)) & at_its_site(is_near & (offsets > 0))
    is_stray = is_near & ~at_its_site(is_inside)
    if is_inside.any():
        is_stray &= ~is_series
    if is_stray.any():
        row = np.flatnonzero(is_stray)[np.argmin(np.abs(offsets[is_stray]))]
        when = Time(times.numbers[row], times.calendar if time.is_date else None)
        example = '"3 hours"' if time.is_date else f"{2 * abs(offsets[row]):.3g}"
        source.readings.table.fail(
            row,
            f"it is of {when}, near the analysis at {time} but not at it. Say how far off a row may be, "
            f"as in window = {example}. With window = 0, only rows of that very time are used.",
        )

    distances = np.where(is_inside & is_usable, np.abs(offsets), np.inf)
    least = pd.Series(distances).groupby(sites).transform("min").to_numpy()
    return is_inside & (np.abs(offsets) <= least + tolerance_at(np.nan_to_num(times.numbers), time.is_date))


def _doubtful_offset(times: Times, time: Time) -> float:
    """A model's own time has no unit, so only the gaps between the table's times can say what is near."""
    if time.is_date:
        return _DOUBTFUL
    if times.kind == "cycle":
        return 0
    distinct = np.unique(times.numbers[np.isfinite(times.numbers)])
    if len(distinct) < 3:
        return np.inf
    return float(np.diff(distinct).max()) / 2

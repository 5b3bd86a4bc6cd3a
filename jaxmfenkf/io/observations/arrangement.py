"""Rows, each with its cycle, as the arrays that a filter runs on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmfenkf.core.numerics import replace
from jaxmfenkf.io.observations.table import Table
from jaxmfenkf.observations.records import Observations, RaggedObservations, durations_of

# Padding to the largest cycle is allowed up to this many entries, or this many for each value.
_FEW_ENTRIES = 2**18
_MOST_PADDING = 4
_BY_STATION = ("field", "radius", "period", "given_status")


class Arranged(NamedTuple):
    """`columns` says where in its cycle's record each row went."""

    observations: Observations
    columns: np.ndarray


def merged(frame: pd.DataFrame, groups: np.ndarray, averaged: list[str]) -> pd.DataFrame:
    """One row for each group, which tells what all of its rows do if their errors are independent."""
    weights = (frame["error"].groupby(groups).transform("min") / frame["error"]) ** 2
    total = weights.groupby(groups).sum()
    first = frame.groupby(groups).first()
    means = frame[averaged].mul(weights, axis=0).groupby(groups).sum(min_count=1).div(total, axis=0)
    return first.assign(**means, error=frame["error"].groupby(groups).min() / np.sqrt(total))


def repeats(table: Table, frame: pd.DataFrame, keys: list[str]) -> str | None:
    """A phrase for the first row that has the time and place of an earlier one."""
    groups = frame.groupby(keys, dropna=False, sort=False).ngroup()
    if not (repeated := groups.duplicated()).any():
        return None
    index = repeated.idxmax()
    return (
        f"row {table.rows[index]}: duplicate of row {table.rows[(groups == groups[index]).idxmax()]}, at the same time "
        f'and place. Remove one, or set {table.keys}duplicates to "keep" (independent measurements), "first" or "mean".'
    )


def arrange(frame: pd.DataFrame, places: list[str], cycles: int, times: np.ndarray | None, named: bool) -> Arranged:
    """One column for each station if stations recur; otherwise each cycle's values in order of place.

    `frame` has `cycle`, `value`, `error`, the `places`, and perhaps `field`, `radius`, `period` and `given_status`.
    Unless `named`, points are one array.
    """
    own = [name for name in _BY_STATION if name in frame]
    if own or places:
        station = frame.groupby([*own, *places], dropna=False).ngroup().to_numpy()
    else:
        station = np.zeros(len(frame), int)
    cycle = frame["cycle"].to_numpy(int) - 1
    order = np.lexsort([frame["error"], frame["value"], station, cycle])
    frame = frame.iloc[order]
    station = station[order]
    cycle = cycle[order]
    sizes = np.bincount(cycle, minlength=cycles)
    column = np.arange(len(frame)) - (np.cumsum(sizes) - sizes)[cycle]
    fixed = station.max() < 2 * sizes.max() and not np.any((np.diff(cycle) == 0) & (np.diff(station) == 0))
    width = int(station.max() + 1 if fixed else sizes.max())
    ragged = cycles * width > max(_FEW_ENTRIES, _MOST_PADDING * len(frame))
    if fixed and not ragged:
        column = station

    def laid_out(name: str, fill: Any = None, by_station: bool = False) -> np.ndarray:
        entries = frame[name].to_numpy()
        if ragged:
            return entries[None]
        if fixed and by_station:
            return entries[np.unique(station, return_index=True)[1]]
        array = np.full((cycles, width), entries[0] if fill is None else fill, entries.dtype)
        array[cycle, column] = entries
        return array

    def uniform(name: str) -> bool:
        return frame[name].nunique(dropna=False) == 1

    where: Any = {name: laid_out(name, by_station=True) for name in places}
    indices = where.pop("index", None)
    observations = Observations(
        laid_out("value", np.nan),
        indices=indices,
        points=(where if named else np.stack(list(where.values()), axis=-1)) if where else None,
        error=frame["error"].iloc[0] if uniform("error") else laid_out("error", 1.0),
    )
    extras: dict[str, Any] = {name: laid_out(name, by_station=True) for name in own}
    if "age" in frame:
        extras |= {"age": laid_out("age", 0.0)}
    if "radius" in own and uniform("radius"):
        extras["radius"] = np.asarray(frame["radius"].iloc[0])
    observations = replace(observations, **extras, durations=durations_of(times, cycles))
    if ragged:
        observations = RaggedObservations(observations, sizes, observations.durations)  # type: ignore[arg-type]
    return Arranged(observations, column[np.argsort(order)])

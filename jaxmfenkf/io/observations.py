"""Observation tables, one row per value, from text or NetCDF."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import as_geometry
from jaxmfenkf.io.calendar import parse_start, seconds_per_unit
from jaxmfenkf.io.config import validate
from jaxmfenkf.io.files import ARRAY_LIMIT, check_file, check_size, is_netcdf, open_netcdf
from jaxmfenkf.io.schema import TableFormat
from jaxmfenkf.io.states import UNWRITTEN
from jaxmfenkf.io.tables import Table, read_delimited
from jaxmfenkf.observations.records import Observations

logger = logging.getLogger("jaxmfenkf")

_FILL_VALUES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768]
_FILL_VALUES += [999.9, 9999, 9999.9, 99999, 999999]


def read_observations(
    path: str | Path,
    grid: Any,
    *,
    interval: float | None = None,
    error: float = 1.0,
    start: str | None = None,
    time_unit: str | None = None,
    **table: Any,
) -> Observations:
    """Observations from a table with `cycle` or `time`, the grid's coordinates or `index`, `value`, and maybe `error`.

    Args:
        grid: the model's `grid`, or its shape.
        interval: times that are all multiples of this become regular cycles; others stay irregular.
        error: the standard deviation if the table has none.
        start, time_unit: for dates: the date of time 0, and the length of one model time unit, such as "6 hours".
        table: `decimal`, `date_order`, `missing` and `duplicates` settle what the file leaves ambiguous.
    """
    path, grid, form = Path(path), as_geometry(grid), validate({"problem": {"table": table}}).problem.table
    check_file(path)
    axes = [name.lower() for name in grid.names]
    wanted = ["cycle", "time", "date", "index", "value", "error", *axes]
    binary = path.suffix.lower() == ".nc" or is_netcdf(path)
    rows = _read_netcdf(path, wanted, form) if binary else read_delimited(path, wanted, form)

    by_point = all(axis in rows.columns for axis in axes)
    if not by_point and "index" not in rows.columns:
        raise InputError(f"{path.name} must place each value with {' and '.join(sorted(axes))}, or with index.")
    clock = next((name for name in ("cycle", "time", "date") if name in rows.columns), None)
    if clock is None:
        raise InputError(f"{path.name} needs a column `cycle` (from 1) or `time`.")
    place_names = axes if by_point else ["index"]
    dated = clock != "cycle" and rows.holds_dates(clock)
    rows.settle_decimal_mark([n for n in (*place_names, "value", "error", *[clock] * (not dated)) if n in rows.columns])

    values = _values(rows)
    present = ~np.isnan(values)
    errors = rows.numbers("error") if "error" in rows.columns else np.full(len(values), error)
    rows.require(
        ((errors > 0) & np.isfinite(errors)) | ~present, "error", errors, "must be a standard deviation above 0."
    )
    places = _places(rows, place_names, grid, present)
    if clock == "cycle":
        cycles, times = rows.numbers("cycle", whole=True), None
        rows.require((cycles >= 1) & (cycles % 1 == 0), "cycle", cycles, "must be a whole number from 1 up.")
    else:
        cycles, times = _cycles_of(rows, _times(rows, clock, start, time_unit), interval)
    if not present.any():
        raise InputError(f"{path.name}: every value is missing.")
    frame = pd.DataFrame({"cycle": cycles, **dict(zip(place_names, places.T, strict=True))})
    frame = _without_duplicates(rows, frame.assign(value=values, error=errors)[present], ["cycle", *place_names])
    return _arrange(path, frame, place_names, int(cycles.max()), times)


def _read_netcdf(path: Path, wanted: list[str], form: TableFormat) -> Table:
    """The variables may share one dimension or span several, such as value(time, station)."""
    with open_netcdf(path, decode_times=True) as dataset:
        variables = {str(name).lower(): dataset[name] for name in dataset.variables if str(name).lower() in wanted}
        if "value" not in variables:
            raise InputError(f"{path.name} has no variable `value`; it has {', '.join(map(str, dataset.variables))}.")
        value = variables["value"]
        check_size(path, 8 * value.size * len(variables), ARRAY_LIMIT)
        columns = {
            name: variable.variable.set_dims(dict(value.sizes)).values.reshape(-1)
            for name, variable in variables.items()
            if set(variable.dims) <= set(value.dims)
        }
    for name, column in columns.items():
        if column.dtype.kind not in "fiuM":
            columns[name] = [str(cell, "utf-8") if isinstance(cell, bytes) else str(cell) for cell in column]
        elif column.dtype.kind == "f":
            columns[name] = np.where(np.isclose(column, np.float64(UNWRITTEN)), np.nan, column)
    return Table(path, columns, np.arange(1, value.size + 1), form)


def _values(rows: Table) -> np.ndarray:
    values = rows.numbers("value")
    rows.require(~np.isinf(values), "value", values, "is not finite.")

    def among(candidates: Any) -> np.ndarray:
        return np.isin(values.astype(np.float32), np.array(candidates, np.float32))

    if rows.form.missing is not None:
        return np.where(among([entry for entry in rows.form.missing if not isinstance(entry, str)]), np.nan, values)
    suspect = among(_FILL_VALUES) | (np.abs(values) >= 1e20)
    for value in values[suspect][:1]:
        advice = f"may be a fill value. Set table.missing to [{value:g}] if it is, or to [] if it is a measurement."
        rows.require(~suspect, "value", values, advice)
    return values


def _places(rows: Table, names: list[str], grid: Geometry, present: np.ndarray) -> np.ndarray:
    places = np.stack([rows.numbers(name, whole=name == "index") for name in names], axis=1)
    for name, column in zip(names, places.T, strict=True):
        rows.require(~np.isnan(column) | ~present, name, column, "every value needs its place.")
    if names == ["index"]:
        index = places[:, 0]
        valid = (index >= 0) & (index < grid.size) & (index % 1 == 0)
        rows.require(valid | ~present, "index", index, f"must be a whole number from 0 to {grid.size - 1}.")
    elif fault := grid.outside(places[present]):
        rows.fail(np.flatnonzero(present)[fault[0]], fault[1])
    return places


def _times(rows: Table, clock: str, start: str | None, time_unit: str | None) -> np.ndarray:
    if not rows.holds_dates(clock):
        times = rows.numbers(clock)
        if start is not None or clock == "date":
            advice = "may be a spreadsheet's day number or a date without separators. Write dates like 2024-03-31."
            rows.require(~(times > 20000) | (times.min() <= 20000), clock, times, advice)
        rows.require((times >= 0) & np.isfinite(times), clock, times, "must be a time since the start, 0 or more.")
        return times
    if start is None or time_unit is None:
        rows.fail(0, f'{clock} holds dates. Declare start (the date of time 0) and time_unit (such as "1 day").')
    if clock == "time" and "date" in rows.columns and rows.is_text("time") and len(rows.columns["time"][0]) <= 12:
        pairs = zip(rows.columns["date"], rows.columns["time"], strict=True)
        rows.columns["time"] = [f"{date} {time}" if ":" in time else time for date, time in pairs]
    times = np.asarray((rows.dates(clock) - parse_start(start)).total_seconds()) / seconds_per_unit(time_unit)
    rows.require(times >= 0, clock, [str(cell) for cell in rows.columns[clock]], f"is before the start, {start}.")
    return times


def _cycles_of(rows: Table, times: np.ndarray, interval: float | None) -> tuple[np.ndarray, np.ndarray | None]:
    distinct, which = np.unique(times, return_inverse=True)
    if interval is not None:
        steps = times / interval
        gap = np.median(np.diff(distinct, prepend=0)) / interval
        if gap > 20:
            logger.warning(
                "%s: observations are about %.0f of the problem's intervals apart. Times must be in the model's "
                "own units, in which one interval is %g.",
                rows.path.name,
                gap,
                interval,
            )
        cycles = np.rint(steps)
        if cycles.min() >= 1 and np.abs(steps - cycles).max() < 2e-3 and len(np.unique(cycles)) == len(distinct):
            return cycles, None
    return which + 1, distinct


def _without_duplicates(rows: Table, frame: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    repeated = frame.duplicated(keys)
    if not repeated.any() or rows.form.duplicates == "keep":
        return frame
    if rows.form.duplicates == "first":
        return frame[~repeated]
    if rows.form.duplicates == "mean":
        return frame.groupby(keys, as_index=False).mean()
    index = repeated.idxmax()
    original = (frame[keys] == frame.loc[index, keys]).all(axis=1).idxmax()
    rows.fail(
        index,
        f"duplicate of row {rows.rows[original]}, at the same time and place. Remove one, or set table.duplicates to "
        '"keep" (independent measurements), "first" or "mean".',
    )


def _arrange(path: Path, frame: pd.DataFrame, names: list[str], cycles: int, times: np.ndarray | None) -> Observations:
    """One column per station if stations recur; otherwise each cycle's values in order of place, padded."""
    frame = frame.sort_values(["cycle", *names, "value", "error"])
    cycle, places = frame["cycle"].to_numpy(int) - 1, frame[names].to_numpy()
    column = frame.groupby("cycle").cumcount().to_numpy()
    stations, station = np.unique(places, axis=0, return_inverse=True)
    fixed = len(stations) <= 2 * (column.max() + 1) and not frame.duplicated(["cycle", *names]).any()
    column = station.reshape(-1) if fixed else column
    shape = (cycles, int(column.max()) + 1)
    check_size(path, 8 * shape[0] * shape[1] * (2 + len(names)), ARRAY_LIMIT)

    def spread_out(entries: np.ndarray, fill: Any) -> np.ndarray:
        array = np.full(shape + entries.shape[1:], fill)
        array[cycle, column] = entries
        return array

    errors = frame["error"].to_numpy()
    where = stations if fixed else spread_out(places, places[0])
    return Observations(
        spread_out(frame["value"].to_numpy(), np.nan),
        indices=where[..., 0] if names == ["index"] else None,
        points=None if names == ["index"] else where,
        error=errors[0] if np.all(errors == errors[0]) else spread_out(errors, 1.0),
        times=times,
    )

"""One table that was made for a model: every row must fit it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.base import PlainGeometry
from jaxmfenkf.geometry.grid import as_geometry
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.config import validate
from jaxmfenkf.io.observations.arrangement import arrange, merged, repeats
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.readings import Readings, readings_of
from jaxmfenkf.io.observations.sources import gather, read_source
from jaxmfenkf.io.observations.table import matching
from jaxmfenkf.io.observations.timeline import Timeline, check_cycles, distinct_times
from jaxmfenkf.io.schema.observations import SourceConfig, TableFormat
from jaxmfenkf.observations.records import Observations


def read_observations(
    path: str | Path | list[dict[str, Any]],
    grid: Any,
    *,
    interval: float | None = None,
    error: float | None = None,
    start: str | None = None,
    time_unit: str | None = None,
    slots: int = 1,
    **table: Any,
) -> Observations:
    """Observations from a file, or from several sources.

    Args:
        path: a table with `cycle` or `time`, the grid's coordinates or `index`, `value`, and maybe `error`. Or any
            published file, with the keys of an `[[observations]]` block as further arguments. Or a list of such blocks.
        grid: the model's `grid`, or its shape.
        interval: the time between cycles. A plain table's times that are not multiples of it stay irregular.
        error: the standard deviation where the file has none.
        start, time_unit: for dates: the date of time 0, and the length of one model time unit, such as "6 hours".
        slots: the problem's. With more than one, each row goes to the next cycle, and has its `age`.
        table: `encoding`, `decimal`, `date_order`, `missing` and `duplicates` settle what the file leaves ambiguous.

    Example:
        >>> with open("buoy.csv", "w") as file:
        ...     print("time,x,wtmp", "2022-01-17,2.5,8.1", "2022-01-18,2.5,8.4", sep="\\n", file=file)
        >>> mf.read_observations("buoy.csv", mf.Grid(10), columns={"value": "wtmp"}, error=0.3,
        ...                      interval=1, start="2022-01-16", time_unit="1 day")
        Observations(2 cycles of up to 1 values)
    """
    grid = as_geometry(grid).own
    timeline = Timeline(interval, start and str(start), time_unit, slots)
    as_sources = isinstance(path, list) or slots > 1 or set(table) - set(TableFormat.model_fields)
    if as_sources or not isinstance(grid, PlainGeometry):
        blocks = [table | {"error": error} | x for x in (path if isinstance(path, list) else [{"path": path}])]
        sources = validate({"observations": [x | {"path": str(x.get("path"))} for x in blocks]}).observations
        return gather([read_source(source, grid, start is not None) for source in sources], grid, timeline)[0]

    form = validate({"problem": {"table": table}}).problem.table
    rows = read_table(SourceConfig(path=str(path), columns={"value": "value"}, **form.options()))
    rows.keys = "table."
    if not matching("value", rows.columns):
        raise InputError(
            f"{rows.path.name}: no header row was found. It must name `cycle` or `time`, the place (coordinates or "
            "`index`), and `value`. Any other file is a source: see `jaxmfenkf inspect`."
        )
    readings = readings_of(rows, grid.names, dated=start is not None)
    readings.refuse_doubt()
    present = readings.status == Status.USED
    places = _places(readings, grid)
    cycles, times = _cycles_of(readings, timeline)
    if not present.any():
        rows.refuse("every value is missing.")
    lacking = np.isnan(readings.errors) & present
    if error is None and lacking.any():
        rows.fail(np.argmax(lacking), "the value has no error. Give `error`, a standard deviation, or such a column.")
    errors = np.where(np.isnan(readings.errors), error or np.nan, readings.errors)
    frame = pd.DataFrame({"cycle": cycles, **places, "value": readings.values, "error": errors})[present]
    keys = ["cycle", *places]
    if form.duplicates is None and (fault := repeats(rows, frame, keys)):
        raise InputError(f"{rows.path.name}, {fault}")
    if form.duplicates == "first":
        frame = frame[~frame.duplicated(keys)]
    elif form.duplicates == "mean":
        frame = merged(frame, frame.groupby(keys).ngroup().to_numpy(), ["value"])
    return arrange(frame, list(places), int(np.nanmax(cycles)), times, named=False).observations


def _places(readings: Readings, grid: PlainGeometry) -> dict[str, np.ndarray]:
    rows = readings.table
    present = readings.status == Status.USED
    names = grid.names if set(grid.names) <= set(readings.places) else ("index",)
    if names[0] not in readings.places:
        raise InputError(
            f"{rows.path.name} must place each value with {' and '.join(sorted(grid.names))}, or with index."
        )
    places = {name: readings.places[name] for name in names}
    for name, column in places.items():
        rows.require(~np.isnan(column) | ~present, name, column, "every value needs its place.")
    if (index := places.get("index")) is not None:
        valid = (index >= 0) & (index < grid.size) & (index % 1 == 0)
        rows.require(valid | ~present, "index", index, f"must be a whole number from 0 to {grid.size - 1}.")
    elif fault := grid.outside(np.stack(list(places.values()), axis=1)[present]):
        rows.fail(np.flatnonzero(present)[fault[0]], fault[1])
    return places


def _cycles_of(readings: Readings, timeline: Timeline) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's cycle, and the cycles' times if they are irregular."""
    rows = readings.table
    times = timeline.model_times(readings)
    interval = timeline.interval
    rows.require(~np.isnan(times), "time", times, "every row needs one.")
    kind = readings.times and readings.times.kind
    if kind == "cycle":
        check_cycles(readings, cycles := np.rint(times / (interval or 1)))
        return cycles, None
    rows.require(times >= 0, "time", times, f"is before the start{f', {timeline.start}' * (kind == 'date')}.")
    distinct, which = distinct_times(times)
    if interval is not None:
        if (gap := np.median(np.diff(distinct, prepend=0)) / interval) > 20:
            rows.warn(
                f"observations are about {gap:.0f} of the problem's intervals apart. "
                f"Times must be in the model's own units, in which one interval is {interval:g}."
            )
        cycles = np.rint(steps := times / interval)
        if cycles.min() >= 1 and np.abs(steps - cycles).max() < 2e-3 and len(np.unique(cycles)) == len(distinct):
            check_cycles(readings, cycles)
            return cycles, None
    return which + 1, distinct

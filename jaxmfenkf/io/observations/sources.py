"""Several sources of observations as one set, with a table of what became of every row."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.angles import is_turned
from jaxmfenkf.geometry.base import Geometry, PlainGeometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.feedback import FeedbackTable
from jaxmfenkf.io.observations.arrangement import arrange, merged, repeats
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.places import (
    axes_of,
    direction_of,
    field_of,
    fill_places,
    in_field,
    in_plain,
    value_conversion,
)
from jaxmfenkf.io.observations.readings import Readings, readings_of
from jaxmfenkf.io.observations.table import Table
from jaxmfenkf.io.observations.timeline import Timeline, check_cycles, distinct_times
from jaxmfenkf.io.observations.windows import assign_cycles
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.observations.records import Observations
from jaxmfenkf.problem import MOST_CYCLES

Space = Geometry | Domain


@dataclasses.dataclass
class Source:
    """`rows` has `value`, `error`, `status` and the `places` of every row, in the units of the field.

    Attributes:
        direction: "eastward", "northward" or "grid", if the file or the user says.
        placeless: the model predicts these values, and they have no position.
    """

    readings: Readings
    rows: pd.DataFrame
    places: list[str]
    field: str | None
    units: str
    period: float
    direction: str | None = None
    placeless: bool = False

    @property
    def config(self) -> SourceConfig:
        return self.readings.table.source


def _space(domain: Space) -> Domain | PlainGeometry:
    return domain.domain if isinstance(domain, Fields) else domain  # type: ignore[return-value]


def read_source(config: SourceConfig, domain: Space, dated: bool, placed_in: str | None = None) -> Source:
    """`placed_in` is the field that gives a place to values which are not of one field."""
    return source_of(read_table(config), domain, dated, placed_in)


def source_of(table: Table, domain: Space, dated: bool, placed_in: str | None = None) -> Source:
    """As `read_source`, of a table that is at hand."""
    config = table.source
    placeless = False
    layout = None
    space = _space(domain)
    field = None
    units = ""
    scale = 1.0
    offset = 0.0
    if isinstance(space, Domain):
        field = placed_in or field_of(config, space)
        layout = space.layouts[field]
        readings = readings_of(table, axes_of(layout), dated)
        if config.predicted:
            placeless = fill_places(readings, layout)
        places = in_field(readings, space, field)
        if not (config.operator or config.predicted):
            units = str(layout.attrs.get("units", ""))
            scale, offset = value_conversion(readings, field, layout)
    elif config.field is not None:
        raise InputError(f"{Path(config.path).name}: field = {config.field!r}, but the model has no named fields.")
    else:
        readings = readings_of(table, space.names, dated)
        places = in_plain(readings, space)
    readings.refuse_doubt()
    status = readings.status.copy()
    errors = abs(scale) * errors_of(readings)
    levels = [name for name in places if layout is not None and name in layout.uprights]
    needed = [x for name, x in places.items() if name not in levels]
    for column in needed + ([np.fmax.reduce([places[name] for name in levels])] if levels else []):
        status[(status == Status.USED) & ~np.isfinite(column)] = Status.MISSING
    rows = pd.DataFrame({**places, "value": scale * readings.values + offset, "error": errors, "status": status})
    units = units or readings.units or ""
    period = abs(scale) * (config.period or 0)
    return Source(readings, rows, list(places), field, units, period, direction_of(readings, layout), placeless)


def errors_of(readings: Readings) -> np.ndarray:
    """The file's own, and the source's `error` where it has none. None is below its `least_error`."""
    table = readings.table
    stated = table.source.error
    is_used = readings.status == Status.USED
    lacking = np.isnan(readings.errors) & is_used
    if stated is None and lacking.any():
        table.fail(np.argmax(lacking), "the value has no error. Give `error`, a standard deviation, or columns.error.")
    if stated is not None and not lacking.any() and is_used.any():
        table.warn(f"error = {stated} is not used, as the file has its own. To use it, set columns.error = false.")

    if isinstance(stated, str):
        stated = float(stated.strip().rstrip("%")) / 100 * np.abs(readings.values)
    errors = np.where(np.isnan(readings.errors), np.nan if stated is None else stated, readings.errors)
    errors = np.maximum(errors, table.source.least_error or 0)
    if np.any(is_exact := is_used & (errors == 0)):
        table.fail(np.argmax(is_exact), "the value is 0, so its relative error would be 0 too. Set least_error.")
    return errors


def gather(
    sources: list[Source], domain: Space, timeline: Timeline, cycles: int | None = None
) -> tuple[Observations, FeedbackTable]:
    """Each row goes to the nearest cycle, or with slots to the next, if that is within its source's window."""
    for source in sources:
        _check_online(source, _space(domain))
        source.rows["time"] = timeline.model_times(source.readings)
    timed = np.concatenate([x.rows["time"][(x.rows["status"] == Status.USED) & (x.rows["time"] >= 0)] for x in sources])
    if timeline.interval is None and len(timed):
        beats = distinct_times(timed)[0][:cycles]
    else:
        beats = None
    for source in sources:
        if beats is None:
            _place_in_intervals(source, timeline, cycles)
        else:
            source.rows["cycle"] = assign_cycles(source.rows["time"].to_numpy(), np.append(-np.inf, beats), 0)
    observations, feedback = assemble(sources, domain, cycles if beats is None else len(beats), beats)
    if observations is None:
        raise nothing_left(sources)
    return observations, feedback


def _place_in_intervals(source: Source, timeline: Timeline, cycles: int | None) -> None:
    """Give each row its `cycle`, and its `age` at the end of that. With no count of `cycles`, there are enough."""
    times = source.rows["time"].to_numpy()
    interval = timeline.interval or 1.0
    window = timeline.window(source.readings)
    with_slots = timeline.slots > 1
    if cycles is None:
        check_cycles(source.readings, np.where(source.rows["status"] == Status.USED, np.round(times / interval), 0))
        cycles = int(min(np.nanmax(times, initial=0) / interval + 2, MOST_CYCLES))
    warn_of_overlap(source, window, interval, with_slots)
    # One cycle more, so that the last takes no row which a longer run would give to the next.
    found = assign_cycles(times, interval * np.arange(cycles + 2), window, with_slots=with_slots)
    source.rows["cycle"] = np.where(found <= cycles, found, 0)
    source.rows["age"] = found * interval - times


def warn_of_overlap(source: Source, window: float | None, interval: float, with_slots: bool) -> None:
    reach = interval if with_slots else interval / 2
    if window is not None and window > reach * (1 + 1e-9):
        source.readings.table.warn("its window reaches past the next cycle's. Each row is used once, in the nearest.")


def _check_online(source: Source, space: Domain | PlainGeometry) -> None:
    table = source.readings.table
    if source.config.operator or source.config.predicted:
        table.refuse("operator and predicted are for `analyse` and `cycle`. In Python, give Observations an operator.")
    layout = space.layouts[str(source.field)] if isinstance(space, Domain) else None
    if layout and source.direction in ("eastward", "northward") and "component" in layout.attrs and is_turned(layout):
        table.refuse(
            f"its values are {source.direction}, and {source.field} lies along a turned grid. "
            'Only `analyse` and `cycle` turn them. If they lie along the grid, set direction = "grid".'
        )


def nothing_left(sources: list[Source]) -> InputError:
    return InputError("No observation is left to use. " + " ".join(map(losses, sources)))


def assemble(
    sources: list[Source], domain: Space, cycles: int | None, times: np.ndarray | None
) -> tuple[Observations | None, FeedbackTable]:
    """From sources whose rows have their `time` and their `cycle`, which is 0 for none. None if no row can be used."""
    if not sources:
        return None, FeedbackTable.empty()
    space = _space(domain)
    fields = sorted({x.field for x in sources if x.field})
    entries: list[pd.DataFrame] = []
    for number, source in enumerate(sources):
        rows = source.rows
        config = source.config
        rows.loc[(rows["status"] == Status.USED) & (rows["cycle"] == 0), "status"] = Status.OUTSIDE
        in_time = int(np.sum(rows["status"] == Status.USED))
        own = _entries(source, space)
        rows["entry"] += np.where(rows["entry"] < 0, 0, sum(map(len, entries)))
        rows["source"] = number
        _warn_if_unused(source, in_time)
        given_status = np.int8(Status.USED if config.use else Status.WITHHELD)
        own = own.assign(radius=config.localization or np.nan, period=source.period, given_status=given_status)
        entries.append(own.assign(field=np.int32(fields.index(str(source.field)))) if fields else own)
    frame = pd.concat(entries, ignore_index=True)
    places = list(dict.fromkeys(name for source in sources for name in source.places))
    rows = pd.concat([source.rows for source in sources], ignore_index=True)
    described = [
        {"name": name, "field": x.field or "", "units": x.units, "period": x.period}
        for name, x in zip(names_of(sources), sources, strict=True)
    ]
    if frame.empty:
        return None, FeedbackTable(rows.drop(columns="entry").assign(column=-1), described, places)
    if "index" in places and len(places) > 1:
        raise InputError("Some sources place their values by index and others by coordinates. Use one way for all.")
    # A withheld source needs no radius, and so takes one that leaves the others alike.
    radii = frame["radius"][frame["given_status"] == Status.USED]
    if len(radii):
        frame.loc[frame["given_status"] != Status.USED, "radius"] = radii.iloc[0]
    else:
        frame.loc[frame["given_status"] != Status.USED, "radius"] = np.nan
    idle = [name for name in ("radius", "period") if not frame[name].fillna(0).any()]
    if "age" in frame and not np.any(np.abs(frame["age"]) > 1e-9):
        idle.append("age")
    if all(source.config.use for source in sources):
        idle.append("given_status")
    last = cycles or int(
        max(x.rows["cycle"][x.rows["status"] != Status.MISSING].to_numpy().max(initial=1) for x in sources)
    )
    observations, columns = arrange(frame.drop(columns=idle), places, last, times, named=isinstance(space, Domain))
    rows["column"] = np.where(rows["entry"] < 0, -1, columns[rows.pop("entry")])
    return replace(observations, field_names=tuple(fields)), FeedbackTable(rows, described, places)


def names_of(sources: list[Source]) -> list[str]:
    names = [x.config.name or Path(x.config.path).name for x in sources]
    quantities = [x.config.columns.get("value", x.field) for x in sources]
    names = [f"{x}: {quantity}" if names.count(x) > 1 else x for x, quantity in zip(names, quantities, strict=True)]
    return [f"{name} ({index})" if names.count(name) > 1 else name for index, name in enumerate(names)]


def _nodes(source: Source, rows: pd.DataFrame, space: Domain | PlainGeometry) -> tuple[np.ndarray, ...]:
    """Each row's status, its nearest node, and that node's weight."""
    if isinstance(space, Domain):
        try:
            nodes, weights, _, status = space.locate(
                str(source.field), {x: rows[x].to_numpy() for x in source.places}, len(rows)
            )
        except InputError as error:
            source.readings.table.refuse(str(error))
    elif source.places == ["index"]:
        nodes = rows[["index"]].to_numpy()
        weights = np.ones((len(rows), 1))
        status = np.where((nodes >= 0) & (nodes < space.size) & (nodes % 1 == 0), Status.USED, Status.OUTSIDE)[:, 0]
    else:
        points = rows[source.places].to_numpy()
        (low, high) = np.array(space.bounds()).T[:, None]
        inside = np.all((points >= low - 1e-6 * (high - low)) & (points <= high + 1e-6 * (high - low)), axis=1)
        locations = space.locate(points := np.clip(points, low, high))
        if locations:
            nodes, weights = locations[:2]
        else:
            nodes, weights = space.stencil(space.positions(points))
        status = np.where(inside, locations.status if locations else Status.USED, Status.OUTSIDE)
    heaviest = np.arange(len(rows)), np.argmax(weights, axis=1)
    return np.asarray(status), np.asarray(nodes)[heaviest], np.asarray(weights)[heaviest]


def _entries(source: Source, space: Domain | PlainGeometry) -> pd.DataFrame:
    """What the filter is given. Each row's `entry` is its place in that, or −1."""
    rows = source.rows
    config = source.config
    rows["entry"], live = -1, rows[rows["status"] == Status.USED]
    if len(live):
        status, node, weight = _nodes(source, live, space)
        rows.loc[live.index, "status"] = status.astype(np.int8)
        live = live.assign(node=node, weight=weight)[status == Status.USED]
    kept = ["cycle", "value", "error", *source.places]
    if "age" in rows:
        kept.append("age")
    if live.empty:
        return live[kept]
    twins = ["cycle", "time", *source.places]
    if (
        config.duplicates is None
        and not (config.to_grid or config.predicted or config.operator)
        and (fault := repeats(source.readings.table, live, twins))
    ):
        # A row that is there twice would count double. Two that differ are two measurements.
        live = live[~live.duplicated([*twins, "value", "error"])]
        source.readings.table.warn(f"{fault} Those with different values are all kept.")
    if config.duplicates == "first":
        live = live[~live.duplicated(twins)]
    if config.to_grid == "thin":
        best = live.sort_values(["weight", "error", "value"], ascending=[False, True, True])
        live = best[~best.duplicated(["cycle", "node"])]
    rows.loc[rows.index[rows["status"] == Status.USED].difference(live.index), "status"] = Status.WITHHELD
    groups = np.arange(len(live))
    if config.to_grid == "average" or config.duplicates == "mean":
        groups = (
            live.groupby(["cycle", "node"] if config.to_grid == "average" else twins, dropna=False).ngroup().to_numpy()
        )
    rows.loc[live.index, "entry"], live = groups, live[kept]
    if groups.max() + 1 == len(live):
        return live.iloc[np.argsort(groups)]
    turns = {"value": source.period}
    if isinstance(space, Domain):
        layout = space.layouts[str(source.field)]
        turns |= dict(layout.periods) | ({layout.horizontal["lon"]: 360} if layout.spherical else {})
    for name, period in turns.items():
        if period and name in live:
            live = live.assign(
                **{
                    name: live[name]
                    - period * np.round((live[name] - live[name].groupby(groups).transform("first")) / period)
                }
            )
    return merged(live, groups, [name for name in kept if name not in ("cycle", "error", "index")])


def losses(source: Source) -> str:
    rows = source.rows
    late = (rows["status"] == Status.OUTSIDE) & (rows["cycle"] == 0)
    counts = {
        "are missing or have no place": np.sum(rows["status"] == Status.MISSING),
        "have flags that are not accepted": np.sum(rows["status"] == Status.FLAGGED),
        "are outside the time window": late.sum(),
        "are outside the domain or its levels": np.sum(rows["status"] == Status.OUTSIDE) - late.sum(),
        "are on land or other masked points": np.sum(rows["status"] == Status.MASKED),
    }
    causes = ", ".join(f"{count} {cause}" for cause, count in counts.items() if count)
    span = source.readings.times.span if late.any() and source.readings.times else ""
    return f"Of the {len(rows)} rows of {Path(source.config.path).name}, {causes}.{span}"


def _warn_if_unused(source: Source, in_time: int) -> None:
    """A table may well span other times, but should lie in the domain."""
    if not in_time and len(source.rows):
        source.readings.table.warn(f"none of it is used. {losses(source)}")
    elif np.sum(source.rows["status"] <= Status.WITHHELD) < 0.5 * in_time:
        source.readings.table.warn(f"most of it is unused. {losses(source)}")

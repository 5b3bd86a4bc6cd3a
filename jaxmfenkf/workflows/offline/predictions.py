"""What each member predicts beyond the plain interpolation of its state.

That is: on its own levels, at each row's own time, turned to east and north, through the user's operator, or as the
model computed it. Each level's members predict on their own grid.
"""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.geometry.angles import angles
from jaxmfenkf.geometry.interpolation import columns_around, interpolate
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.observations.predictions import PredictionReader
from jaxmfenkf.io.observations.sources import Source
from jaxmfenkf.io.observations.table import matching
from jaxmfenkf.io.records import Member
from jaxmfenkf.io.restarts import Restarts
from jaxmfenkf.io.schema.observations import SourceConfig
from jaxmfenkf.io.time import Time
from jaxmfenkf.workflows.factories import load_reference

Points = dict[str, np.ndarray]
# Gives what a member's own model predicted for a source at the time of an analysis, by the source's rows.
Predictions = Callable[[Member, Source, Time | None], pd.Series]


def arguments_of(source: SourceConfig) -> list[str]:
    """The names that a source's operator takes and has no default for."""
    function = load_reference(str(source.operator))
    if not callable(function):
        raise InputError(f"{source.operator} is not a function.")
    parameters = inspect.signature(function).parameters.values()
    return [x.name for x in parameters if x.default is x.empty and x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]


def partner_of(source: Source, layout: Layout) -> str | None:
    """The other component, if the source's values must be turned to the grid."""
    component = layout.attrs.get("component")
    if source.config.operator or source.config.predicted or source.direction in (None, "grid"):
        return None
    if component == "normal":
        source.readings.table.refuse(
            f"its values are {source.direction}, and {source.field} is across each edge. "
            f"Observe {layout.attrs['other_component']}."
        )
    if component not in ("x", "y"):
        return None
    is_same_axis = (source.direction == "eastward") == (component == "x")
    if is_same_axis and np.abs(angles(layout)).max() <= 1e-6:
        return None
    return str(layout.attrs["other_component"])


@dataclasses.dataclass
class SourceValues:
    """The values that one source gives to a record.

    Attributes:
        columns: its places in the record.
        points, times: for each of those.
        rows: the source's rows that they were made from, with each one's place among the `columns`.
    """

    source: Source
    layout: Layout
    partner: str | None
    columns: np.ndarray
    points: Points
    times: np.ndarray
    rows: pd.Series

    @property
    def is_computed(self) -> bool:
        """Whether plain interpolation has no part in it."""
        return bool(self.source.config.operator or self.source.config.predicted)

    def mean_of(self, values: np.ndarray | pd.Series) -> np.ndarray:
        """From a number for each row of the source's file."""
        return np.bincount(self.rows, values[self.rows.index]) / np.bincount(self.rows)


def values_of(
    source: Source, layout: Layout, partner: str | None, columns: np.ndarray, points: Points
) -> SourceValues | None:
    """`columns` has each row's place in the record, or −1, and `points` are the record's."""
    held = columns >= 0
    if not held.any():
        return None
    distinct, which = np.unique(columns[held], return_inverse=True)
    times = np.bincount(which, source.rows["time"].to_numpy()[held]) / np.bincount(which)
    own = {name: np.asarray(points[name], float)[distinct] for name in source.places}
    return SourceValues(source, layout, partner, distinct, own, times, pd.Series(which, source.rows.index[held]))


def _translated(points: Points, source: Layout, target: Layout, name: str) -> Points:
    """Under another field's coordinates, or those of the same field on another grid."""
    if not set(target.horizontal) <= set(source.horizontal):
        raise InputError(f"{name} has the axes {target.dims}, and cannot be found at places on {source.dims}.")
    moved = {
        own: points[source.horizontal[way]]
        for way, own in target.horizontal.items()
        if source.horizontal[way] in points
    }
    moved |= {dim: points[dim] for dim in target.other_dims if dim in points}
    for own in (x for x in source.uprights if x in points and target.vertical_dim):
        alike = [x for x in target.uprights if target.scale(x).kind == source.scale(own).kind]
        theirs = own if own in alike else next(iter(alike), str(target.vertical))
        if (levels := source.scale(own).converted(points[own], target.scale(theirs))) is not None:
            moved[theirs] = np.where(np.isnan(levels), moved.get(theirs, np.nan), levels)
    if target.vertical_dim and not set(target.uprights) & set(moved):
        moved[str(target.vertical)] = np.full(len(next(iter(points.values()), [0])), target.surface())
    return moved


class _Probe:
    """One field of one ensemble, at one source's points."""

    def __init__(self, part: Restarts, name: str, wanted: SourceValues):
        self.part = part
        self.name = name
        self.period = wanted.source.period * (not wanted.is_computed)
        self.layout = (part.layouts | part.aids)[name]
        self.count = len(wanted.columns)
        if self.layout is wanted.layout:
            self.points = wanted.points
        else:
            self.points = _translated(wanted.points, wanted.layout, self.layout, name)
        self.above = columns_around(self.layout, self.points, self.count, extend=True)
        self.stencil = interpolate(self.layout, self.points, self.count, extend=True, above=self.above)

    def at(self, values: np.ndarray, stencil: Any = None) -> np.ndarray:
        nodes, weights, status = stencil or self.stencil
        corners = np.where(
            weights > 0, values[np.unravel_index(nodes, self.layout.shape)] if values.ndim else values, 0
        )
        if self.period:
            heaviest = np.take_along_axis(corners, np.argmax(weights, axis=1)[:, None], axis=1)
            corners = corners - self.period * np.round((corners - heaviest) / self.period)
        return np.where(status == Status.USED, np.sum(weights * corners, axis=1), np.nan)

    def on_own_levels(self, values: np.ndarray, dataset: Any) -> np.ndarray:
        if not self.layout.follows_terrain:
            return self.at(values)
        field = self.part.description.field(dataset, self.name)
        coordinates = dict(self.layout.coordinates)
        for name in (x for x in self.layout.uprights if x in field.coords and x in self.points):
            if set(field[name].dims) == set(coordinates[name].dims):
                coordinates[name] = coordinates[name]._replace(
                    values=field[name].transpose(*coordinates[name].dims).values
                )
        own = dataclasses.replace(self.layout, coordinates=coordinates)
        found = self.at(values, interpolate(own, self.points, self.count, extend=True, above=self.above))
        return np.where(np.isnan(found), self.at(values), found)


def _records(part: Restarts, wanted: SourceValues, time: Time | None) -> tuple[Restarts, np.ndarray]:
    """The files with the records, and for each value the nearest; −1 for the one that is analysed."""
    files = part.histories or part
    times = wanted.source.readings.times
    if times and times.kind == "cycle":
        times = None
    if times is None or time is None or (offsets := files.clock.offsets(time.is_date)) is None:
        return files, np.full(len(wanted.columns), -1)
    now = time.number_in(times.calendar)
    order = np.argsort(offsets)
    nearest = order[np.searchsorted((offsets[order][1:] + offsets[order][:-1]) / 2, wanted.times - now, side="right")]
    return files, np.where((nearest == files.clock.chosen) | np.isnan(wanted.times), -1, nearest)


def needs_predicting(part: Restarts, source: Source, partner: str | None) -> bool:
    special = source.config.operator or source.config.predicted or partner
    return bool(special or part.layouts[str(source.field)].follows_terrain or (part.histories or part).clock.dim)


def predict(
    part: Restarts, wanted: SourceValues, time: Time | None, predictions: Predictions | None = None
) -> Iterator[tuple[Float[np.ndarray, " values"], Any]]:
    """For each member: its prediction, and the part of that which is plain interpolation."""
    source = wanted.source
    if source.config.predicted and predictions is not None:
        for member in part.members:
            yield wanted.mean_of(predictions(member, source, time)), 0
        return
    probes = _probes(part, wanted)
    names = list(probes)
    files, records = _records(part, wanted, time)
    moving = any(probe.layout.follows_terrain for probe in probes.values())
    for member, history in zip(part.members, files.members, strict=True):
        seen = {name: np.full(len(wanted.columns), np.nan) for name in names}
        plain = np.zeros(len(wanted.columns))
        for record in np.unique([-1, *records]):
            if record < 0:
                own = member
            else:
                own = history._replace(slot=history.slot | {str(files.clock.dim): int(record)})
            with part.opened(own) as state, part.joined(own, state) if moving else contextlib.nullcontext() as dataset:
                for name, probe in probes.items():
                    if record >= 0 and name not in state.variables:
                        continue
                    values = part.values(own, state, name)
                    # The analysed record comes first, and stands for all rows until a nearer one replaces it.
                    is_its = (records == record) | (record < 0)
                    seen[name] = np.where(is_its, probe.on_own_levels(values, dataset), seen[name])
                    if record < 0 and name == names[0] and not source.config.operator:
                        plain = probe.at(values)
        yield _combined(wanted, probes, seen), plain


def from_fields(
    part: Restarts, wanted: SourceValues, field: Callable[[str], np.ndarray]
) -> Float[np.ndarray, " values"]:
    """The prediction of a state that is in no restart, such as a mean. `field` gives each of its whole fields."""
    probes = _probes(part, wanted)
    return _combined(wanted, probes, {name: probe.at(field(name)) for name, probe in probes.items()})


def _probes(part: Restarts, wanted: SourceValues) -> dict[str, _Probe]:
    """For each field that the prediction needs."""
    source = wanted.source
    if source.config.operator:
        names = [name for name in arguments_of(source.config) if name in part.layouts | part.aids]
    else:
        names = [str(source.field), *filter(None, [wanted.partner])]
    return {name: _Probe(part, name, wanted) for name in names}


def _combined(wanted: SourceValues, probes: Mapping[str, _Probe], seen: Mapping[str, np.ndarray]) -> np.ndarray:
    if wanted.source.config.operator:
        return _operated(wanted, seen)
    field = str(wanted.source.field)
    if wanted.partner:
        return _turned(wanted, probes[field], seen[field], seen[wanted.partner])
    return seen[field]


def _turned(wanted: SourceValues, probe: _Probe, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    turn = angles(probe.layout)
    top = tuple(slice(None) if dim in probe.layout.horizontal_dims else slice(1) for dim in probe.layout.dims)
    sine, cosine = (probe.at(np.broadcast_to(f(turn[top]), turn.shape)) for f in (np.sin, np.cos))
    other = np.nan_to_num(other)  # No water flows through a coast.
    x, y = (own, other) if probe.layout.attrs["component"] == "x" else (other, own)
    if wanted.source.direction == "eastward":
        along = x * cosine - y * sine
    else:
        along = x * sine + y * cosine
    return along / np.hypot(sine, cosine)


def _operated(wanted: SourceValues, fields: Mapping[str, np.ndarray]) -> np.ndarray:
    reference = wanted.source.config.operator
    readings = wanted.source.readings
    arguments = dict(fields)
    for name in (x for x in arguments_of(wanted.source.config) if x not in fields):
        column = matching(name, readings.table.columns)
        if name not in readings.places and column is None:
            known = [*fields, *readings.table.columns]
            raise InputError(
                f"{reference} takes {name!r}, which is no variable of the members, nor a column of "
                f"{readings.table.path.name}. {suggest(name, known)}"
            )
        arguments[name] = wanted.mean_of(
            readings.places[name] if name in readings.places else readings.table.numbers(str(column))
        )
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(load_reference(str(reference))(**arguments), float)
    except Exception as error:
        raise InputError(f"{reference} raised {type(error).__name__}: {error}") from error
    if result.shape != wanted.columns.shape:
        raise InputError(
            f"{reference} returned shape {result.shape} for {len(wanted.columns)} rows. "
            "It gets arrays, and must give one value for each row."
        )
    return result


def beside_members(member: Member, source: Source, time: Time | None) -> pd.Series:
    """The predictions under `analyse`, where each member's file is named by the source."""
    rows = source.rows.index[source.rows["cycle"] == 1].to_numpy()
    return PredictionReader(source.readings).read(predicted_file(member, source.config), rows, time)


def predicted_file(member: Member, source: SourceConfig) -> Path:
    stem = member.path.stem + "".join(f"_{i}" for dim, i in member.slot.items() if role_of(dim) == "member" and i)
    assert source.output is not None
    return Path(source.output.path.replace("{member}", stem))


def record_of(
    parts: Sequence[Restarts], shares: Sequence[SourceValues], count: int, time: Time | None, predictions: Predictions
) -> list[np.ndarray]:
    """For each ensemble, (members, count) to add to the plain interpolation."""
    beyond = [np.zeros((len(part.members), count)) for part in parts]
    for part, array in zip(parts, beyond, strict=True):
        for wanted in shares:
            period = wanted.source.period * (not wanted.is_computed)
            for row, (own, plain) in zip(array, predict(part, wanted, time, predictions), strict=True):
                gap = own - plain if wanted.is_computed else np.nan_to_num(own - plain)
                row[wanted.columns] = gap - period * np.round(gap / period) if period else gap
    return beyond

"""Checking observations against a state, and finding once where they fall in it."""

import logging
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmfenkf.core.errors import InputError, array_library, check_choice, is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.base import Geometry, PlainGeometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.observations.angles import Angles
from jaxmfenkf.observations.measurements import Measurements

logger = logging.getLogger("jaxmfenkf")

AnyMeasurements = TypeVar("AnyMeasurements", bound=Measurements)
Columns = dict[str, Float[np.ndarray, "..."]]


def locate(observations: AnyMeasurements, grid: Geometry) -> AnyMeasurements:
    """`observations`, ready to be predicted from states on `grid`. InputError if they cannot be of such a state."""
    was_located = observations.locations is not None
    if was_located and is_traced((observations.points, observations.indices, observations.locations)):
        return observations
    observations = replace(observations, locations=None, placeless=None)
    _check_operator(observations, grid)

    own = grid.own
    if isinstance(own, Fields) and (observations.field_names or observations.points is not None):
        observations = in_fields(observations, own.domain)
    elif observations.field_names:
        raise InputError(
            f"The observations are of the field {observations.field_names[0]!r}, but the model's state has no named "
            "fields. Give the model mf.Fields as its grid, or leave `field` out."
        )
    elif observations.points is not None and isinstance(own, PlainGeometry):
        observations = _at_points(observations, own)
    else:
        observations = _at_indices(observations, grid)
    if not was_located and observations.given_status is None and not is_traced(observations):
        _warn_of_values_left_out(observations)
    return observations


def _check_operator(observations: Measurements, grid: Geometry) -> None:
    if (operator := observations.operator) is None:
        return
    predicted = eqx.filter_eval_shape(lambda x: jnp.asarray(operator(grid.as_argument(x))), jnp.zeros(grid.shape))
    if predicted.shape != (observations.count,):
        raise InputError(f"operator returned shape {predicted.shape}, but each cycle has {observations.count} values.")


def _described(observations: Measurements, flat_index: int) -> str:
    *cycle, column = np.unravel_index(flat_index, observations.values.shape)
    if cycle:
        return f"cycle {cycle[0] + 1}, observation {column}"
    return f"observation {column}"


def _is_needed(observations: Measurements, shape: tuple[int, ...]) -> Bool[np.ndarray, "*shape"]:
    """Which of the places, of this shape, some value needs."""
    if is_traced(observations.values):
        return np.ones(shape, bool)
    is_needed = np.asarray(observations.status) <= Status.WITHHELD
    if is_needed.shape == shape:
        return is_needed
    return np.asarray(is_needed.any(axis=0))


def _at_indices(observations: AnyMeasurements, grid: Geometry) -> AnyMeasurements:
    indices = observations.indices
    if indices is None and observations.operator is not None:
        return observations
    if indices is None and observations.count != grid.field_size:
        raise InputError(
            f"There are {observations.count} values a cycle and {grid.field_size} variables. "
            "Say what is observed with `indices`, `points` or `operator`."
        )
    if indices is not None and is_traced(indices):
        if not len(grid.placeless):
            return observations
        return replace(observations, placeless=jnp.isin(indices, grid.placeless))

    numbers = np.arange(observations.count) if indices is None else np.asarray(indices)
    is_wrong = ((numbers < 0) | (numbers >= grid.size)) & _is_needed(observations, numbers.shape)
    if is_wrong.any():
        first = int(np.argmax(is_wrong))
        raise InputError(
            f"indices, {_described(observations, first)}: {numbers.flat[first]} is not in 0 to {grid.size - 1}."
        )
    placeless = np.isin(numbers, grid.placeless)
    return replace(observations, placeless=placeless if placeless.any() else None)


def _at_points(observations: AnyMeasurements, grid: PlainGeometry) -> AnyMeasurements:
    points = observations.points
    if isinstance(points, dict):
        if set(points) != set(grid.names):
            raise InputError(f"points must have the keys {', '.join(grid.names)}, not {', '.join(points)}.")
        xp = array_library(points)
        points = xp.stack(xp.broadcast_arrays(*(points[name] for name in grid.names)), axis=-1)
    if points is None or isinstance(points, dict) or points.shape[-1] != len(grid.names):
        raise InputError(f"points must have one column for each of {grid.names}, in that order.")
    if is_traced((points, grid)):
        return replace(observations, points=points)

    shape = points.shape[:-1]
    rows = np.asarray(points, float).reshape(-1, len(grid.names))
    needed = np.flatnonzero(_is_needed(observations, shape))
    if outside := grid.outside(rows[needed]):
        row, reason = outside
        raise InputError(f"points, {_described(observations, needed[row])}: {reason}")
    corner = np.array(grid.bounds()).T[:1]
    locations = grid.locate(np.where(np.isnan(rows), corner, rows))
    if locations is not None and observations.operator is not None:  # The points only serve localization.
        locations = locations._replace(status=0 * locations.status)
    locations = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), locations)
    return replace(observations, points=points, locations=locations)


class _OfField(NamedTuple):
    """The places of one field's values: their `rows` among all places, and where they fall in that field."""

    name: str
    rows: Int[np.ndarray, " rows"]
    locations: Locations


def in_fields(observations: AnyMeasurements, domain: Domain) -> AnyMeasurements:
    """`locate`, for a state that need not fit in memory."""
    if is_traced((observations.points, observations.indices, observations.field)):
        raise InputError("Places in Fields are looked up on the host. Make the Problem outside jit, and pass it in.")
    names, field = _field_of_each(observations, domain)
    points = _columns_of(observations, domain.layouts[names[0]].place_names)
    domain.check_names(points)

    # The places may be given once, or for each cycle. They are looked up flat.
    shapes = [field.shape, *(column.shape for column in points.values())]
    if observations.indices is not None:
        shapes.append(observations.indices.shape)
    shape = np.broadcast_shapes(*shapes)
    field = np.broadcast_to(field, shape).ravel()
    is_needed = _is_needed(observations, shape).ravel()

    by_field = []
    for number, name in enumerate(names):
        is_own = field == number
        rows = np.flatnonzero(is_own & is_needed)
        if observations.points is None and domain.layouts[name].dims:
            indices = _indices_in_field(observations, domain, name, shape, is_own)[is_needed[is_own]]
            by_field.append(_OfField(name, rows, domain.at_indices(name, indices)))
        else:
            columns = {key: np.broadcast_to(column, shape).ravel()[rows] for key, column in points.items()}
            _check_places(observations, domain, name, columns, rows)
            by_field.append(_OfField(name, rows, domain.locate(name, columns, len(rows))))

    locations = _in_packed_state(by_field, domain, len(field))
    if observations.operator is not None:  # The points only serve localization.
        locations = locations._replace(status=np.full(len(field), Status.USED, np.int8))
    placeless = np.zeros(len(field), bool)
    for own in by_field:
        placeless[own.rows] = own.name not in domain.placed
    return replace(
        observations,
        locations=Locations(*(x.reshape(shape + x.shape[1:]) for x in locations)),
        placeless=placeless.reshape(shape) if placeless.any() and domain.placed else None,
        angles=_angles(observations, by_field, domain, shape),
    )


def _field_of_each(observations: Measurements, domain: Domain) -> tuple[tuple[str, ...], Int[np.ndarray, "..."]]:
    """The fields' names, and each value's place among them."""
    for name in observations.field_names:
        check_choice("field", name, domain.layouts)
    if observations.field is not None:
        return observations.field_names, np.asarray(observations.field)
    if len(domain.layouts) > 1 and observations.operator is None:
        raise InputError(f"Say which field is observed: `field` may be {', '.join(domain.layouts)}.")
    first = (domain.placed or list(domain.layouts))[0]
    return (first,), np.zeros(observations.count, int)


def _columns_of(observations: Measurements, place_names: tuple[str, ...]) -> Columns:
    points = observations.points
    if points is None:
        return {}
    if isinstance(points, dict):
        return {name: np.asarray(column, float) for name, column in points.items()}
    if points.shape[-1] != len(place_names):
        raise InputError(f"points must be a dict, or have one column for each of {place_names}, in that order.")
    return {name: np.asarray(points[..., axis], float) for axis, name in enumerate(place_names)}


def _check_places(
    observations: Measurements, domain: Domain, name: str, columns: Columns, rows: Int[np.ndarray, " rows"]
) -> None:
    layout = domain.layouts[name]
    own_columns = domain.columns_for(name, columns)
    for key, column in own_columns.items():
        if key == layout.vertical:  # Any one of the vertical coordinates will do.
            column = np.fmax.reduce([own_columns[x] for x in (key, *layout.uprights) if x in own_columns])
        if key in domain.needed_columns(name) and np.isnan(column).any():
            first = _described(observations, rows[np.argmax(np.isnan(column))])
            raise InputError(f"points, {first}: {key} is NaN, but a value of {name} needs its place.")


def _indices_in_field(
    observations: Measurements, domain: Domain, name: str, shape: tuple[int, ...], is_own: Bool[np.ndarray, " places"]
) -> Int[np.ndarray, " own"]:
    """`indices` count through the whole field, land included. Without them, every point or every wet one is meant."""
    layout = domain.layouts[name]
    if observations.indices is not None:
        indices = np.broadcast_to(observations.indices, shape).ravel()[is_own]
        is_wrong = ((indices < 0) | (indices >= layout.wet.size)) & _is_needed(observations, shape).ravel()[is_own]
        if is_wrong.any():
            raise InputError(
                f"indices: {indices[is_wrong][0]} is not in 0 to {layout.wet.size - 1}, the size of {name}."
            )
        return indices
    if is_own.sum() == layout.size:
        return np.flatnonzero(layout.wet)
    if is_own.sum() == layout.wet.size:
        return np.arange(layout.wet.size)
    raise InputError(f"Say where {name} is observed: give `points` with {', '.join(layout.place_names)}.")


def _in_packed_state(by_field: list[_OfField], domain: Domain, count: int) -> Locations:
    """All fields' locations in one table, with stencils of one width. A place that no value needs is outside."""
    width = max(own.locations.nodes.shape[1] for own in by_field)
    axes = max(own.locations.positions.shape[1] for own in by_field)
    nodes = np.zeros((count, width), np.int32)
    weights = np.zeros((count, width))
    positions = np.zeros((count, axes))
    status = np.full(count, Status.OUTSIDE, np.int8)
    for name, rows, locations in by_field:
        spare = ((0, 0), (0, width - locations.nodes.shape[1]))
        weights[rows] = np.pad(locations.weights, spare)
        # The heaviest node stands in for those without weight, so that nothing is read from another field or land.
        heaviest = np.take_along_axis(np.asarray(locations.nodes), np.argmax(locations.weights, axis=1)[:, None], 1)
        nodes[rows] = domain.packed_indices(name, np.where(weights[rows] > 0, np.pad(locations.nodes, spare), heaviest))
        positions[rows] = locations.positions
        status[rows] = locations.status
    return Locations(nodes, weights, positions, status)


def _angles(observations: Measurements, by_field: list[_OfField], domain: Domain, shape: tuple[int, ...]) -> Angles:
    """A field is an angle if it is observed with a period."""
    if observations.period is None:
        return ()
    periods = np.broadcast_to(observations.period, shape).ravel()
    angles = []
    for name, rows, _ in by_field:
        if period := float(periods[rows].max(initial=0)):
            angles.append((domain.slices[name].start, domain.slices[name].stop, period))
    return tuple(angles)


def _warn_of_values_left_out(observations: Measurements) -> None:
    counts = np.bincount(np.ravel(observations.status), minlength=len(Status))
    if left_out := counts[Status.OUTSIDE] + counts[Status.MASKED]:
        logger.warning(
            "%d of %d observations are left out: %d outside the domain, and %d on land or other masked points.",
            left_out,
            counts.sum() - counts[Status.MISSING],
            counts[Status.OUTSIDE],
            counts[Status.MASKED],
        )

"""Checking observations against a state, and finding once where they fall in it."""

import logging
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.base import Geometry, PlainGeometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.observations.measurements import Measurements

logger = logging.getLogger("jaxmfenkf")

M = TypeVar("M", bound=Measurements)


def locate(observations: M, grid: Geometry) -> M:
    """`observations`, ready to be predicted from states on `grid`. InputError if they cannot be of such a state."""
    own, before = grid.own, observations.locations
    if is_traced((observations.points, observations.indices, before)) and before is not None:
        return observations
    observations = replace(observations, locations=None, placeless=None)
    if observations.operator is not None:
        operator = observations.operator
        shape = eqx.filter_eval_shape(lambda x: jnp.asarray(operator(grid.as_argument(x))), jnp.zeros(grid.shape)).shape
        if shape != (observations.count,):
            raise InputError(f"operator returned shape {shape}, but each cycle has {observations.count} values.")
    if isinstance(own, Fields) and (observations.field_names or observations.points is not None):
        observations = in_fields(observations, own.domain)
    elif observations.field_names:
        raise InputError(
            f"The observations are of the field {observations.field_names[0]!r}, but the model's state has no named "
            "fields. Give the model mf.Fields as its grid, or leave `field` out."
        )
    elif observations.points is not None and isinstance(own, PlainGeometry):
        observations = _in_plain(observations, own)
    else:
        observations = _by_index(observations, grid)
    if before is None and observations.given_status is None and not is_traced(observations):
        _tell_of_losses(observations)
    return observations


def _where(observations: Measurements, flat: int) -> str:
    *cycle, column = np.unravel_index(flat, observations.values.shape)
    return "".join(f"cycle {c + 1}, " for c in cycle) + f"observation {column}"


def _wanted(observations: Measurements, shape: tuple[int, ...]) -> Bool[np.ndarray, "*shape"]:
    """Which of the places, of this shape, some value needs."""
    if is_traced(observations.values):
        return np.ones(shape, bool)
    present = np.asarray(observations.status) <= Status.WITHHELD
    return present if present.shape == shape else np.asarray(present.any(axis=0))


def _by_index(observations: M, grid: Geometry) -> M:
    indices, count = observations.indices, observations.count
    if indices is None and observations.operator is not None:
        return observations
    if indices is None and count != grid.field_size:
        raise InputError(
            f"There are {count} values a cycle and {grid.field_size} variables. "
            "Say what is observed with `indices`, `points` or `operator`."
        )
    if indices is not None and is_traced(indices):
        return replace(observations, placeless=jnp.isin(indices, grid.placeless) if len(grid.placeless) else None)
    numbers = np.arange(count) if indices is None else np.asarray(indices)
    for flat in np.flatnonzero(((numbers < 0) | (numbers >= grid.size)) & _wanted(observations, numbers.shape))[:1]:
        raise InputError(f"indices, {_where(observations, flat)}: {numbers.flat[flat]} is not in 0 to {grid.size - 1}.")
    placeless = np.isin(numbers, grid.placeless)
    return replace(observations, placeless=placeless if placeless.any() else None)


def _in_plain(observations: M, grid: PlainGeometry) -> M:
    points = observations.points
    if isinstance(points, dict):
        if set(points) != set(grid.names):
            raise InputError(f"points must have the keys {', '.join(grid.names)}, not {', '.join(points)}.")
        library = jnp if is_traced(points) else np
        points = library.stack(library.broadcast_arrays(*(points[name] for name in grid.names)), axis=-1)
    if points is None or points.shape[-1] != len(grid.names):
        raise InputError(f"points must have one column for each of {grid.names}, in that order.")
    if is_traced((points, grid)):
        return replace(observations, points=points)
    rows = np.asarray(points, float).reshape(-1, len(grid.names))
    wanted = np.flatnonzero(_wanted(observations, points.shape[:-1]))
    if fault := grid.outside(rows[wanted]):
        raise InputError(f"points, {_where(observations, wanted[fault[0]])}: {fault[1]}")
    locations = grid.locate(np.where(np.isnan(rows), np.array(grid.bounds()).T[:1], rows))
    if locations is not None and observations.operator is not None:
        locations = locations._replace(status=0 * locations.status)
    locations = jax.tree.map(lambda x: x.reshape(points.shape[:-1] + x.shape[1:]), locations)
    return replace(observations, points=points, locations=locations)


def _field_of_each(observations: Measurements, domain: Domain) -> tuple[tuple[str, ...], np.ndarray]:
    for name in observations.field_names:
        check_choice("field", name, domain.layouts)
    if observations.field is not None:
        return observations.field_names, np.asarray(observations.field)
    if len(domain.layouts) > 1 and observations.operator is None:
        raise InputError(f"Say which field is observed: `field` may be {', '.join(domain.layouts)}.")
    return ((domain.placed or list(domain.layouts))[0],), np.zeros(observations.count, int)


def in_fields(observations: M, domain: Domain) -> M:
    """`locate`, for a state that need not fit in memory."""
    if is_traced((observations.points, observations.indices, observations.field)):
        raise InputError("Places in Fields are looked up on the host. Make the Problem outside jit, and pass it in.")
    names, field = _field_of_each(observations, domain)
    given = observations.points
    if given is not None and not isinstance(given, dict):
        wanted = domain.layouts[names[0]].place_names
        if given.shape[-1] != len(wanted):
            raise InputError(f"points must be a dict, or have one column for each of {wanted}, in that order.")
        given = {name: given[..., column] for column, name in enumerate(wanted)}
    points = {name: np.asarray(column, float) for name, column in (given or {}).items()}
    domain.check_names(points)
    shape = np.broadcast_shapes(
        field.shape, getattr(observations.indices, "shape", ()), *(x.shape for x in points.values())
    )
    field, needed = np.broadcast_to(field, shape).ravel(), _wanted(observations, shape).ravel()

    found = {}
    for number, name in enumerate(names):
        rows = np.flatnonzero((field == number) & needed)
        if given is None and domain.layouts[name].dims:
            indices = _indices_in_field(observations, domain, name, shape, field == number)[needed[field == number]]
            found[name] = (rows, domain.at_indices(name, indices))
            continue
        columns = {key: np.broadcast_to(x, shape).ravel()[rows] for key, x in points.items()}
        layout, own = domain.layouts[name], domain.columns_for(name, columns)
        for key, column in own.items():
            if key == layout.vertical:
                column = np.fmax.reduce([own[x] for x in (key, *layout.uprights) if x in own])
            if key in domain.needed_columns(name) and np.isnan(column).any():
                where = _where(observations, rows[np.argmax(np.isnan(column))])
                raise InputError(f"points, {where}: {key} is NaN, but a value of {name} needs its place.")
        found[name] = (rows, domain.locate(name, columns, len(rows)))

    width, axes = (
        max(getattr(locations, part).shape[1] for _, locations in found.values()) for part in ("nodes", "positions")
    )
    nodes, weights = np.zeros((len(field), width), np.int32), np.zeros((len(field), width))
    positions, status = np.zeros((len(field), axes)), np.full(len(field), Status.OUTSIDE, np.int8)
    placeless = np.zeros(len(field), bool)
    for name, (rows, locations) in found.items():
        # The heaviest node stands in for those without weight, so that nothing is read from another field or land.
        heaviest = np.take_along_axis(
            np.asarray(locations.nodes), np.argmax(locations.weights, axis=1)[:, None], axis=1
        )
        spare = ((0, 0), (0, width - locations.nodes.shape[1]))
        weights[rows] = np.pad(locations.weights, spare)
        nodes[rows] = domain.packed_indices(name, np.where(weights[rows] > 0, np.pad(locations.nodes, spare), heaviest))
        positions[rows], status[rows], placeless[rows] = (
            locations.positions,
            locations.status,
            name not in domain.placed,
        )
    if observations.operator is not None:
        status[:] = Status.USED
    whole = Locations(*(x.reshape(shape + x.shape[1:]) for x in (nodes, weights, positions, status)))
    periods = (
        np.zeros(len(field)) if observations.period is None else np.broadcast_to(observations.period, shape).ravel()
    )
    angles = {name: periods[rows].max(initial=0) for name, (rows, _) in found.items()}
    return replace(
        observations,
        locations=whole,
        placeless=placeless.reshape(shape) if placeless.any() and domain.placed else None,
        angles=tuple(
            (domain.slices[name].start, domain.slices[name].stop, float(x)) for name, x in angles.items() if x
        ),
    )


def _indices_in_field(
    observations: Measurements, domain: Domain, name: str, shape: tuple[int, ...], own: Bool[np.ndarray, " all"]
) -> np.ndarray:
    """`indices` count through the whole field, land included. Without them, every point or every wet one is meant."""
    layout = domain.layouts[name]
    if observations.indices is not None:
        indices = np.broadcast_to(observations.indices, shape).ravel()[own]
        wrong = ((indices < 0) | (indices >= layout.wet.size)) & _wanted(observations, shape).ravel()[own]
        if wrong.any():
            raise InputError(f"indices: {indices[wrong][0]} is not in 0 to {layout.wet.size - 1}, the size of {name}.")
        return indices
    if own.sum() not in (layout.size, layout.wet.size):
        raise InputError(f"Say where {name} is observed: give `points` with {', '.join(layout.place_names)}.")
    return np.flatnonzero(layout.wet) if own.sum() == layout.size else np.arange(layout.wet.size)


def _tell_of_losses(observations: Measurements) -> None:
    counts = np.bincount(np.ravel(observations.status), minlength=len(Status))
    if lost := counts[Status.OUTSIDE] + counts[Status.MASKED]:
        logger.warning(
            "%d of %d observations are left out: %d outside the domain, and %d on land or other masked points.",
            lost,
            counts.sum() - counts[Status.MISSING],
            counts[Status.OUTSIDE],
            counts[Status.MASKED],
        )

"""Variables at scattered points."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.base import PlainGeometry
from jaxmfenkf.geometry.cells import spacing_at, tree_of
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.geometry.metric import Metric, box_of, cartesian
from jaxmfenkf.geometry.roles import role_of

_FURTHEST = 2  # spacings between an observation and its node


class Mesh(PlainGeometry):
    """Variables at scattered points, (variables, axes). Observations take the nearest one.

    Localization radii are in the units of `points`, or on longitude and latitude in kilometres. Inside `Fields`,
    a mesh is interpolated linearly.

    Args:
        names: of the axes, such as ["lon", "lat"].
    """

    points: Float[Array, "state axes"]
    # From the corner of the mesh, so that map coordinates keep their digits in float32.
    offsets: Float[Array, "state axes"]
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    box: tuple[tuple[float, float], ...] = eqx.field(static=True)

    def __init__(self, points: ArrayLike, *, names: Sequence[str] | None = None):
        self.points = as_leaf(points, "points")
        if self.points.ndim != 2:
            raise InputError(f"Mesh points must have shape (variables, axes), not {self.points.shape}.")
        if not is_traced(self.points) and not np.isfinite(self.points).all():
            raise InputError("Mesh points must all be finite. Leave out the variables that have no place.")
        self.shape = (len(self.points),)
        self.names = tuple(names or ("x", "y", "z")[: self.points.shape[1]])
        if len(self.names) != self.points.shape[1]:
            raise InputError(f"Mesh needs one name for each of its {self.points.shape[1]} axes.")
        self.offsets = self.positions(self.points)
        self.box = () if is_traced(self.points) else box_of(np.asarray(self.offsets))

    @property
    def _roles(self) -> list[str | None]:
        return [role_of(name) for name in self.names]

    @property
    def _spherical(self) -> bool:
        return sorted(map(str, self._roles)) in (["lat", "lon"], ["lat", "lon", "vertical"])

    @property
    def metric(self) -> Metric:
        vertical = self._roles.index("vertical") if "vertical" in self._roles else None
        if self._spherical:
            return Metric(tuple(enumerate([math.inf] * 3)), True, None if vertical is None else 3, box=self.box)
        return Metric(tuple(enumerate([math.inf] * len(self.names))), vertical=vertical, box=self.box)

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.offsets)

    def _embedded(self, points: Any) -> Any:
        if not self._spherical:
            return points
        columns = dict(zip(self._roles, points.T, strict=True))
        surface = cartesian(columns.pop("lon"), columns.pop("lat"))
        return (np if isinstance(surface, np.ndarray) else jnp).column_stack([surface, *columns.values()])

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return self._embedded(points) - self._embedded(self.points).min(axis=0, keepdims=True)

    def outside(self, points: Float[np.ndarray, "count axes"]) -> tuple[int, str] | None:
        """On the sphere, `locate` tells by the distance to the nearest node."""
        if not self._spherical:
            return super().outside(points)
        for row in np.flatnonzero(
            ~np.isfinite(points).all(axis=1) | (np.abs(points[:, self._roles.index("lat")]) > 90.001)
        )[:1]:
            return int(row), f"{points[row].tolist()} is no place on the sphere. Are longitude and latitude swapped?"
        return None

    def bounds(self) -> list[tuple[float, float]]:
        return [(float(column.min()), float(column.max())) for column in np.asarray(self.points).T]

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        nearest = jnp.argmin(jnp.sum((positions[:, None] - self.nodes()[None]) ** 2, axis=-1), axis=1)[:, None]
        return nearest, jnp.ones(nearest.shape, positions.dtype)

    def locate(self, points: Float[np.ndarray, "count axes"]) -> Locations:
        """A point in a hole or a bay of the mesh is outside it."""
        nodes = self._embedded(np.asarray(self.points, float))
        points = self._embedded(points)
        distinct, first, repeats = np.unique(nodes, axis=0, return_index=True, return_counts=True)
        tree = tree_of(distinct)
        distance, nearest = tree.query(points)
        if (repeats[nearest] > 1).any():
            shared = np.asarray(self.points)[first[nearest[np.argmax(repeats[nearest] > 1)]]].tolist()
            raise InputError(
                f"Several variables of the mesh share the point {shared}, so an observation there may be of any. "
                "Give `indices`. If they are different quantities, use mf.Fields and name the field."
            )
        status = np.where(
            distance > _FURTHEST * spacing_at(tree, distinct[nearest]) + 1e-6 * np.ptp(nodes),
            Status.OUTSIDE,
            Status.USED,
        )
        where = (first[nearest, None].astype(np.int32), np.ones((len(points), 1)), points - nodes.min(axis=0))
        return Locations(*where, status.astype(np.int8))  # type: ignore[arg-type,call-arg]

"""Variables at scattered points."""

import logging
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmfenkf.core.errors import InputError, is_traced
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.base import PlainGeometry
from jaxmfenkf.geometry.cells import spacing_at, tree_of
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.geometry.metric import Metric, box_of
from jaxmfenkf.geometry.roles import role_of

logger = logging.getLogger("jaxmfenkf")

_FURTHEST = 2  # spacings between an observation and its node


class Mesh(PlainGeometry):
    """Variables at scattered points, (variables, axes). Observations take the nearest one.

    Localization radii are in the units of `points`. Inside `Fields`, a mesh is interpolated linearly.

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
        self.offsets = self.points - self.points.min(axis=0, keepdims=True)
        self.box = () if is_traced(self.points) else box_of(np.asarray(self.offsets))
        self.shape = (len(self.points),)
        self.names = tuple(names or ("x", "y", "z")[: self.points.shape[1]])
        if len(self.names) != self.points.shape[1]:
            raise InputError(f"Mesh needs one name for each of its {self.points.shape[1]} axes.")

    @property
    def metric(self) -> Metric:
        vertical = next((axis for axis, name in enumerate(self.names) if role_of(name) == "vertical"), None)
        return Metric(tuple((axis, math.inf) for axis in range(len(self.names))), vertical=vertical, box=self.box)

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.offsets)

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return points - self.points.min(axis=0, keepdims=True)

    def bounds(self) -> list[tuple[float, float]]:
        return [(float(column.min()), float(column.max())) for column in np.asarray(self.points).T]

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        nearest = jnp.argmin(self.metric.squared_chord(positions[:, None], self.nodes()[None]), axis=1)[:, None]
        return nearest, jnp.ones(nearest.shape, positions.dtype)

    def locate(self, points: Float[np.ndarray, "count axes"]) -> Locations:
        """A point in a hole or a bay of the mesh is outside it."""
        nodes = np.asarray(self.points, float)
        distinct, first, repeats = np.unique(nodes, axis=0, return_index=True, return_counts=True)
        tree = tree_of(distinct)
        distance, nearest = tree.query(points)
        if (repeats[nearest] > 1).any():
            logger.warning(
                "Several variables of the mesh share the point %s, and an observation there takes the first. "
                "If they are different quantities, use mf.Fields and name the field, or give `indices`.",
                distinct[nearest[np.argmax(repeats[nearest] > 1)]].tolist(),
            )
        status = np.where(
            distance > _FURTHEST * spacing_at(tree, distinct[nearest]) + 1e-6 * np.ptp(nodes),
            Status.OUTSIDE,
            Status.USED,
        )
        where = (first[nearest, None].astype(np.int32), np.ones((len(points), 1)), points - nodes.min(axis=0))
        return Locations(*where, status.astype(np.int8))  # type: ignore[arg-type,call-arg]

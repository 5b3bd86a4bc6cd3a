"""Variables at scattered points."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.base import Geometry


class Mesh(Geometry):
    """Variables at scattered points, (variables, axes). Observations take the nearest one.

    Localization radii are in the units of `points`.
    """

    points: Float[Array, "state axes"]
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, points: Any, *, names: Sequence[str] | None = None):
        self.points = as_leaf(points)
        if self.points.ndim != 2:
            raise InputError(f"Mesh points must have shape (variables, axes), not {self.points.shape}.")
        self.shape = (len(self.points),)
        self.names = tuple(names or ("x", "y", "z")[: self.points.shape[1]])
        if len(self.names) != self.points.shape[1]:
            raise InputError(f"Mesh needs one name for each of its {self.points.shape[1]} axes.")

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.asarray(self.points)

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return points

    def bounds(self) -> list[tuple[float, float]]:
        return [(float(column.min()), float(column.max())) for column in np.asarray(self.points).T]

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        nearest = jnp.argmin(self.squared_distances(positions, self.nodes()), axis=1)[:, None]
        return nearest, jnp.ones(nearest.shape, positions.dtype)

"""The geometry of a state that carries parameters."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmfenkf.geometry.base import Geometry


class AugmentedGrid(Geometry):
    """A flattened grid followed by parameters, which have no position and are near every observation."""

    grid: Geometry
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, grid: Geometry, parameters: int):
        self.grid, self.shape, self.names = grid, (grid.size + parameters,), grid.names

    @property
    def field_size(self) -> int:
        return self.grid.size

    def nodes(self) -> Float[Array, "state axes"]:
        return jnp.pad(self.grid.nodes(), ((0, self.size - self.grid.size), (0, 0)), constant_values=jnp.nan)

    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
        return self.grid.positions(points)

    def bounds(self) -> list[tuple[float, float]]:
        return self.grid.bounds()

    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        return self.grid.stencil(positions)

    def squared_distances(self, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return jnp.nan_to_num(self.grid.squared_distances(a, b))

"""Where a model's variables sit: what interpolation and localization need to know."""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Geometry(eqx.Module):
    """Points are in the model's coordinates; positions are in grid units, as localization radii are."""

    shape: eqx.AbstractVar[tuple[int, ...]]
    names: eqx.AbstractVar[tuple[str, ...]]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def field_size(self) -> int:
        """How many leading variables of the flat state are the model's own, and are scored."""
        return self.size

    @abc.abstractmethod
    def nodes(self) -> Float[Array, "state axes"]:
        """The position of every variable, in flat order."""

    @abc.abstractmethod
    def positions(self, points: Float[Array, "count axes"]) -> Float[Array, "count axes"]: ...

    @abc.abstractmethod
    def bounds(self) -> list[tuple[float, float]]:
        """The domain's extent in each coordinate."""

    @abc.abstractmethod
    def stencil(self, positions: Float[Array, "count axes"]) -> tuple[Int[Array, "count k"], Float[Array, "count k"]]:
        """Flat indices and weights that interpolate to `positions`."""

    def squared_distances(self, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return jnp.sum((a[:, None] - b[None]) ** 2, axis=-1)

    def outside(self, points: Float[np.ndarray, "count axes"]) -> tuple[int, str] | None:
        """The first point outside the domain, and what is wrong with it."""
        low, high = np.array(self.bounds()).T
        slack = 1e-6 * np.maximum(high - low, 1e-30)
        wrong = ~((points >= low - slack) & (points <= high + slack))
        if not wrong.any():
            return None
        row, axis = np.argwhere(wrong)[0]
        message = f"{self.names[axis]} = {points[row, axis]:g} lies outside the domain [{low[axis]:g}, {high[axis]:g}]."
        if len(low) == 2 and ((points[row, ::-1] >= low) & (points[row, ::-1] <= high)).all():
            message += " Are {} and {} swapped?".format(*sorted(self.names))
        return int(row), message

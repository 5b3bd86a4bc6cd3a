"""Horizontal gradients and averages of one field on a structured grid, with land."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmfenkf.core.numerics import Frozen, materialize

# Arrays with a leading axis of members, and then the field's own shape. They are 0 on land.
Values = Float[Array, "members ..."]


class Planes(Frozen):
    """One field of a flat state, as a stack of horizontal planes, or of lines. Lengths count in grid points.

    Attributes:
        start, stop: its stretch of the state.
        axes, periodic: the one or two horizontal axes of its `shape`, and whether each wraps round.
        kept, slots: if it has land, the flat indices of its wet points, and each point's index among those or −1.
    """

    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)
    kept: Int[Array, " wet"] | None = None
    slots: Int[Array, "..."] | None = None

    @property
    def sides(self) -> tuple[int, ...]:
        """The number of points along each horizontal axis."""
        return tuple(self.shape[axis] for axis in self.axes)

    def _wet(self, dtype: np.dtype) -> Values:
        if self.slots is None:
            return jnp.ones((1, *self.shape), dtype)
        return jnp.asarray(self.slots >= 0, dtype)[None]

    def unpack(self, states: Float[Array, "members state"]) -> Values:
        own = states[:, self.start : self.stop]
        if self.slots is None:
            return own.reshape(-1, *self.shape)
        return own[:, self.slots] * self._wet(own.dtype)

    def pack(self, values: Values) -> Float[Array, "members wet"]:
        flat = values.reshape(len(values), -1)
        return flat if self.kept is None else flat[:, self.kept]

    def mean(self, values: Values) -> Values:
        """Over the wet points of each plane."""
        axes = tuple(axis + 1 for axis in self.axes)
        wet_points = self._wet(values.dtype).sum(axes, keepdims=True)
        return values.sum(axes, keepdims=True) / jnp.maximum(wet_points, 1)

    def gradient(self, values: Values) -> list[Values]:
        """Along each horizontal axis, by centred differences. At a coast or an edge they are one-sided."""
        wet = self._wet(values.dtype)
        slopes = []
        for axis, periodic in zip(self.axes, self.periodic, strict=True):
            behind, _, ahead = _neighbours(values, axis + 1, periodic, reach=1)
            has_behind, _, has_ahead = _neighbours(wet, axis + 1, periodic, reach=1)
            rise = has_ahead * (ahead - values) + has_behind * (values - behind)
            slopes.append(wet * rise / jnp.maximum(has_ahead + has_behind, 1))
        return slopes

    def average(self, values: Values, width: float) -> Values:
        """With Gaussian weights of this standard deviation. Land, and what lies beyond an edge, count as 0."""
        reach = math.ceil(2.5 * width)
        weights = np.exp(-((np.arange(-reach, reach + 1) / width) ** 2) / 2)
        weights = (weights / weights.sum()).astype(values.dtype)
        for axis, periodic in zip(self.axes, self.periodic, strict=True):
            pairs = zip(weights, _neighbours(values, axis + 1, periodic, reach), strict=True)
            values = sum((weight * neighbour for weight, neighbour in pairs), jnp.zeros_like(values))
        return values

    def detail(self, values: Values, width: float) -> Values:
        """What is left without the `average` over the wet points nearby."""
        wet = self._wet(values.dtype)
        wet_share = self.average(wet, width)
        return values - self.average(values, width) * (wet / jnp.where(wet > 0, wet_share, 1))

    def smoothed(self, values: Values) -> Values:
        """By the fourth-order filter of Shapiro (1970), which halves a wave three points long and keeps long ones.

        Nothing is taken across a coast or an edge, so a slope there stays as it is.
        """
        wet = self._wet(values.dtype)
        for axis, periodic in zip(self.axes, self.periodic, strict=True):
            has_behind, _, has_ahead = _neighbours(wet, axis + 1, periodic, reach=1)
            curvature = has_behind * wet * has_ahead * _second_difference(values, axis + 1, periodic)
            values = values - _second_difference(curvature, axis + 1, periodic) / 16
        return values


def _second_difference(values: Array, axis: int, periodic: bool) -> Array:
    behind, _, ahead = _neighbours(values, axis, periodic, reach=1)
    return behind - 2 * values + ahead


def _neighbours(values: Array, axis: int, periodic: bool, reach: int) -> list[Array]:
    """For each offset from −`reach` to `reach`, every point's neighbour there."""
    widths = [(reach, reach) if own == axis else (0, 0) for own in range(values.ndim)]
    padded = materialize(jnp.pad(values, widths, mode="wrap" if periodic else "constant"))
    size = values.shape[axis]
    return [lax.slice_in_dim(padded, first, first + size, axis=axis) for first in range(2 * reach + 1)]

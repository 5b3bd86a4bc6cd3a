"""Tapers that damp covariances with distance."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import Frozen, matmul, safe_sqrt
from jaxmfenkf.geometry.boxes import Reach
from jaxmfenkf.geometry.crowding import Band
from jaxmfenkf.geometry.metric import Metric, Positions


def gaussian(squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
    exponent = squared_distance / (-2 * radius**2)
    # Cut at e⁻⁴⁰: products of smaller numbers become subnormal, which some processors handle slowly.
    return jnp.where(exponent < -40, 0, jnp.exp(exponent))


def gaspari_cohn(squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
    """Gaspari and Cohn (1999), with half-width 1.82 radii: close to the Gaussian, and zero past 3.64 radii."""
    r = safe_sqrt(squared_distance) / (1.82 * radius)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    s = jnp.clip(r, 1, 2)
    far = (2 - s) ** 4 * (2 * s**2 + 4 * s - 1) / (24 * s)
    return jnp.where(r <= 1, near, far)


class Taper(NamedTuple):
    """
    Attributes:
        reach: in radii, past which it is zero.
        widest: the largest radius, in half periods, at which it is positive definite on a closed domain as it stands.
    """

    function: Callable[[Array, Scalar], Array]
    reach: float
    widest: float


TAPERS = {"gaussian": Taper(gaussian, 80**0.5, 1 / 6), "gaspari-cohn": Taper(gaspari_cohn, 3.64, 1 / 3.64)}


def _wrapped_gaussian(gap: Float[Array, "..."], period: float, radius: Scalar) -> Float[Array, "..."]:
    """The sum over all the ways round a ring, from its images if it is narrow and from its Fourier series if wide."""

    def by_images(gap: Array) -> Array:
        return functools.reduce(jnp.add, [gaussian((gap + turn * period) ** 2, radius) for turn in range(-2, 3)])

    def by_waves(gap: Array) -> Array:
        angles = [2 * np.pi * wave / period for wave in range(1, 6)]
        return 1 + 2 * sum(jnp.exp(-((angle * radius) ** 2) / 2) * jnp.cos(angle * gap) for angle in angles)  # type: ignore[return-value,operator]

    zero = jnp.zeros((), gap.dtype)
    return jnp.where(radius < period / 4, by_images(gap) / by_images(zero), by_waves(gap) / by_waves(zero))


def _closed_gaussian(metric: Metric, a: Positions, b: Positions, radius: Scalar) -> Float[Array, "..."]:
    """A Gaussian that is positive definite at any radius: wrapped round rings, and of the chord on the sphere."""
    if metric.spherical:
        arc = jnp.minimum(radius, metric.half_period)
        return gaussian(metric.squared_chord(a, b), radius * jnp.sinc(arc / (2 * metric.half_period)))
    pairs = zip(metric.gaps(a, b), metric.periods, strict=True)
    factors = [
        gaussian(x**2, radius) if period == np.inf else _wrapped_gaussian(x, period, radius) for x, (_, period) in pairs
    ]
    product = functools.reduce(jnp.multiply, factors)
    return jnp.where(product < 4e-18, 0, product)


class Localization(Frozen):
    """How far an observation reaches.

    Attributes:
        radius: one, or in a local analysis one for each observation; infinite for no limit.
        vertical: a radius of its own for the vertical coordinate, whose taper multiplies the horizontal one.
        local: each patch solves its own problem with its `neighbours` nearest observations. Otherwise the
            covariances of one global problem are tapered.
        of_ensemble: the taper applies to the ensemble's covariance, and not to the climatology's alone.
        band: if set, the tapered covariance of the observations is banded in this way.
    """

    radius: Float[Array, "*count"] | None
    vertical: Scalar | None
    taper: str = eqx.field(static=True)
    local: bool = eqx.field(static=True, default=False)
    neighbours: int | None = eqx.field(static=True, default=None)
    patch: int = eqx.field(static=True, default=1)
    of_ensemble: bool = eqx.field(static=True, default=True)
    band: Band | None = eqx.field(static=True, default=None)

    def support(self, metric: Metric) -> tuple[Metric, Scalar]:
        """The distance past which the taper is zero, and the metric that it is measured in."""
        flat, taper = metric if self.vertical is None else metric.horizontal(), TAPERS[self.taper]
        radius = jnp.max(jnp.asarray(jnp.inf if self.radius is None else self.radius))
        plain = self.local or radius <= 0.9 * taper.widest * flat.half_period
        return flat, radius * jnp.where(plain, taper.reach, TAPERS["gaussian"].reach)

    def weights(self, metric: Metric, a: Positions, b: Positions, radius: Array | None = None) -> Float[Array, "..."]:
        """Between positions that broadcast together. `radius` stands in for this one's own."""
        radius = self.radius if radius is None else radius
        flat = metric if self.vertical is None else metric.horizontal()
        weights = jnp.ones_like(a[..., 0] - b[..., 0]) if radius is None else self._along(flat, a, b, radius)
        if self.vertical is None or metric.vertical is None:
            return weights
        period = dict(metric.periods).get(metric.vertical, np.inf)
        return weights * self._along(Metric(((metric.vertical, period),)), a, b, self.vertical / metric.vertical_unit)

    def _along(self, metric: Metric, a: Positions, b: Positions, radius: Array) -> Float[Array, "..."]:
        """A tapered covariance must stay a covariance. A local analysis only weighs observations, and needs less."""
        taper = TAPERS[self.taper]
        plain = taper.function(metric.squared_distance(a, b), radius)
        if self.local or metric.half_period == np.inf:
            return plain
        closed = _closed_gaussian(metric, a, b, radius)
        if taper.function is gaussian and not metric.spherical:
            return closed
        share = jnp.clip((radius / (taper.widest * metric.half_period) - 0.9) / 0.1, 0, 1)
        return plain + share * (closed - plain)

    def between(self, metric: Metric, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return self.weights(metric, a[:, None], b[None])

    def reach(self, metric: Metric, count: int, placeless: Bool[Array, " count"] | None) -> Reach:
        """Nearness in radii. An observation with no place is near everything."""
        scale = jnp.ones(count, jnp.result_type(*jax.tree.leaves(self)))
        scale = scale if placeless is None else jnp.where(placeless, 0, scale)
        across = 0 * scale if self.radius is None else scale / self.radius**2
        return Reach(metric, across, None if self.vertical is None else scale / self.vertical**2)


def shared_part(rows: Float[Array, "rows count"], placeless: Bool[Array, " count"]) -> Float[Array, "rows count"]:
    """The part of each column that the observations with no place explain.

    No taper is both valid and 1 between those and everything else. This part of the covariance is left whole
    instead, and only the rest is tapered.
    """
    sizes = jnp.sum(rows**2, axis=0)
    units = jnp.where((placeless & (sizes > 0))[None], rows * jnp.where(sizes > 0, sizes, 1)[None] ** -0.5, 0)
    ridge = float(jnp.finfo(rows.dtype).eps) ** 0.5
    factor = whitener(matmul(units, units.T) / ridge + jnp.eye(len(rows), dtype=rows.dtype))
    return rows - matmul(factor.T, matmul(factor, rows))

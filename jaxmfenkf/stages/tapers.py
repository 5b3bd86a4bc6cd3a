"""Tapers, which damp covariances with distance."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import as_leaf, safe_sqrt
from jaxmfenkf.core.stages import Stage
from jaxmfenkf.geometry.metric import Metric, Positions


class Taper(Stage):
    """A weight from 1 down to 0.

    A local analysis takes any such weights. A tapered covariance stays one only if the taper is positive definite.

    Attributes:
        reach: in radii, past which it is zero. A finite one lets a large analysis skip distant pairs.
        of_correlation: if defined, `(sample correlations, members) -> weights`, for variables with no place.
    """

    reach: ClassVar[float] = math.inf
    of_correlation: ClassVar[Callable | None] = None

    @abstractmethod
    def __call__(self, r: Float[Array, "..."]) -> Float[Array, "..."]:
        """The weights, of the same shape.

        Args:
            r: distances, in radii.
        """

    def damping(self, correlation: Float[Array, "..."], members: int) -> Float[Array, "..."]:
        """What `of_correlation` gives, checked."""
        assert self.of_correlation is not None
        return self.checked("taper", self.of_correlation(correlation, members), correlation)

    def of_squared(self, squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
        r = safe_sqrt(squared_distance) / radius
        return self.checked("taper", self(r), r)

    def of_covariance(self, metric: Metric, a: Positions, b: Positions, radius: Scalar) -> Float[Array, "..."]:
        """The weights on a covariance. Override it to stay positive definite on rings and spheres.

        Args:
            metric: measures distances, as in `metric.squared_distance(a, b)`.
            a, b: positions, (..., axes), that broadcast together.
            radius: the filter's `localization`.
        """
        return self.of_squared(metric.squared_distance(a, b), radius)

    def covariance_reach(self, metric: Metric, radius: Scalar) -> Scalar | float:
        """The `reach` of `of_covariance`."""
        return self.reach


class FunctionTaper(Taper):
    function: Callable

    def __call__(self, r: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.function(r)


class _Closing(Taper):
    """On a closed domain, it turns into a closed Gaussian as its radius nears `widest` half periods."""

    widest: ClassVar[float]

    def __call__(self, r: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.of_squared(r**2, 1.0)  # type: ignore[arg-type]

    def of_covariance(self, metric: Metric, a: Positions, b: Positions, radius: Scalar) -> Float[Array, "..."]:
        def plain(a: Positions, b: Positions, radius: Scalar) -> Array:
            return self.of_squared(metric.squared_distance(a, b), radius)

        def blended(a: Positions, b: Positions, radius: Scalar) -> Array:
            share = jnp.clip((radius / (self.widest * metric.half_period) - 0.9) / 0.1, 0, 1)
            own = plain(a, b, radius)
            return own + share * (_closed_gaussian(metric, a, b, radius) - own)

        if metric.half_period == math.inf:
            return plain(a, b, radius)
        return _unless_wide(radius > 0.9 * self.widest * metric.half_period, blended, plain, a, b, radius)

    def covariance_reach(self, metric: Metric, radius: Scalar) -> Scalar | float:
        return jnp.where(radius <= 0.9 * self.widest * metric.half_period, self.reach, Gaussian.reach)


class Gaussian(_Closing):
    """exp(−r²/2)."""

    reach: ClassVar[float] = 80**0.5
    widest: ClassVar[float] = 1 / 6

    def of_squared(self, squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
        return gaussian(squared_distance, radius)

    def of_covariance(self, metric: Metric, a: Positions, b: Positions, radius: Scalar) -> Float[Array, "..."]:
        if metric.spherical or metric.half_period == math.inf:
            return super().of_covariance(metric, a, b, radius)

        def plain(a: Positions, b: Positions, radius: Scalar) -> Array:
            return gaussian(metric.squared_distance(a, b), radius)

        # The long way round a ring counts only if the taper is above rounding half way round.
        wraps = gaussian(jnp.asarray(metric.half_period**2, a.dtype), radius) > jnp.finfo(a.dtype).eps / 4
        return _unless_wide(wraps, functools.partial(_closed_gaussian, metric), plain, a, b, radius)


class GaspariCohn(_Closing):
    """Gaspari and Cohn (1999), equation 4.10, with half-width 1.82 radii. It is then close to the Gaussian."""

    reach: ClassVar[float] = 3.64
    widest: ClassVar[float] = 1 / 3.64

    def of_squared(self, squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
        return gaspari_cohn(squared_distance, radius)


class Correlation(Gaussian):
    """Damps the gain from an observation to a variable unless their correlation stands out from chance.

    With a `localization` radius too, variables that have a place are tapered by distance instead.

    Args:
        threshold: the correlation that gets half the weight, in standard errors of 1/√(members − 1).
    """

    threshold: Scalar = eqx.field(default=2.0, converter=as_leaf)

    def of_correlation(self, correlation: Float[Array, "..."], members: int | Array) -> Float[Array, "..."]:
        # Fisher's z, squared, so that a near-perfect correlation counts however few the members.
        squared = jnp.minimum(correlation**2, 1 - 1e-6)
        size = safe_sqrt(squared)
        z = jnp.log((1 + size) / (1 - size)) / 2  # Several times quicker than `arctanh`.
        surprise = (z**2 * (members - 1) / self.threshold**2) ** 2
        return surprise / (1 + surprise)


def _unless_wide(
    wide: Bool[Array, "..."], general: Callable[..., Array], narrow: Callable[..., Array], *arguments: Any
) -> Array:
    """`narrow`, which is many times quicker on a CPU, unless the radius needs the `general` formula."""
    if jax.default_backend() != "cpu":  # A GPU would wait for the host to pick a branch.
        return general(*arguments)
    return branch(jnp.any(wide), general, narrow, *arguments)


def gaussian(squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
    exponent = squared_distance / (-2 * radius**2)
    # Cut at e⁻⁴⁰: products of smaller numbers become subnormal, which some processors handle slowly.
    return jnp.where(exponent < -40, 0, jnp.exp(exponent))


def gaspari_cohn(squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
    r = safe_sqrt(squared_distance) / (1.82 * radius)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    s = jnp.clip(r, 1, 2)
    far = (2 - s) ** 4 * (2 * s**2 + 4 * s - 1) / (24 * s)
    return jnp.where(r <= 1, near, far)


def _wrapped_gaussian(gap: Float[Array, "..."], period: float, radius: Scalar) -> Float[Array, "..."]:
    """The sum over all the ways round a ring, from its images if it is narrow and from its Fourier series if wide."""

    def by_images(gap: Array, radius: Scalar) -> Array:
        def images(gap: Array) -> Array:
            return functools.reduce(jnp.add, [gaussian((gap + turn * period) ** 2, radius) for turn in range(-2, 3)])

        return images(gap) * (1 / images(jnp.zeros((), gap.dtype)))

    def by_waves(gap: Array, radius: Scalar) -> Array:
        wavenumbers = (2 * np.pi / period * np.arange(1, 6)).astype(gap.dtype)
        weights = 2 * jnp.exp(-((wavenumbers * radius) ** 2) / 2)
        # A cosine is slow, so the higher ones come from Chebyshev's recurrence.
        cosines = [jnp.ones_like(gap), jnp.cos(wavenumbers[0] * gap)]
        for _ in wavenumbers[1:]:
            cosines.append(2 * cosines[1] * cosines[-1] - cosines[-2])
        series = 1 + sum(weight * cosine for weight, cosine in zip(weights, cosines[1:], strict=True))
        return series * (1 / (1 + weights.sum()))

    def by_either(gap: Array, radius: Scalar) -> Array:
        return jnp.where(radius < period / 4, by_images(gap, radius), by_waves(gap, radius))

    return _unless_wide(radius >= period / 4, by_either, by_images, gap, radius)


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

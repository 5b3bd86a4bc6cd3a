"""Rejecting values that are too far from the forecast to be believed."""

from jaxtyping import Array, Float, Scalar

from jaxmfenkf.observations.noise import Noise


def screen(
    noise: Noise, innovation: Float[Array, " count"], forecast_variance: Float[Array, " count"], threshold: Scalar
) -> Noise:
    """`noise` without the values whose innovation is more than `threshold` of its standard deviations."""
    limit = threshold**2 * (forecast_variance / noise.deviation**2 + 1)
    return noise._replace(used=noise.used & ~((innovation / noise.deviation) ** 2 > limit))

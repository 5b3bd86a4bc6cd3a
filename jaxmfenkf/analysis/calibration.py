"""How much larger the error is than the filter's covariance says, judged from the innovations alone."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.solve import Evidence

_MEMORY = 100  # cycles
_PRIOR_INFORMATION = 10


def update(sums: Float[Array, "2"], evidence: Evidence) -> Float[Array, "2"]:
    """Fading sums of score and information. The weight keeps the first, very uncertain cycles from dominating."""
    weight = 1 / (1 + evidence.information)
    return (1 - 1 / _MEMORY) * sums + weight * jnp.stack([evidence.score, evidence.information])


def factor(sums: Float[Array, "2"]) -> Scalar:
    """One Fisher scoring step on the scale of the variance, from 1."""
    return jnp.maximum(1 + sums[0] / (sums[1] + _PRIOR_INFORMATION), 0.25)

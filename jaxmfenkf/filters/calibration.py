"""How much larger the error is than the filter's covariance says, judged from the innovations alone."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.filters.solve import Evidence

_MEMORY = 100


def update(sums: Float[Array, "2"], evidence: Evidence) -> Float[Array, "2"]:
    weight = 1 / (1 + evidence.information)
    return (1 - 1 / _MEMORY) * sums + weight * jnp.stack([evidence.score, evidence.information])


def factor(sums: Float[Array, "2"]) -> Scalar:
    return jnp.maximum(1 + sums[0] / (sums[1] + 10), 0.25)

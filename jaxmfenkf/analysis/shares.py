"""How much each of several cheap models of the same full model should count."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import Ensemble, anomalies, flatten, matmul, member_mean


def shares_of(full: Ensemble, levels: Sequence[Sequence[Ensemble]]) -> Float[Array, " levels"]:
    """The mean of the controls that is best correlated with the full model's forecasts, with no weight below 0.

    `levels` has each one's control and ancillary, lifted. A level's bias cancels in the filter, and so is not held
    against it, unless there is only one member to tell by.
    """
    misses = jnp.stack([flatten(full - control) for control, _ in levels])
    misses = misses - misses.mean(axis=1, keepdims=True) if len(full) > 1 else misses
    # Every variable counts alike, whatever its units.
    sizes = jnp.mean(misses**2, axis=(0, 1)) + sum(member_mean(flatten(anomalies(own)) ** 2) for _, own in levels)
    misses = flatten(misses * jnp.where(sizes > 0, sizes, 1)[None, None] ** -0.5)
    gram, tiny = lax.stop_gradient(matmul(misses, misses.T)), jnp.finfo(misses.dtype).eps
    gram += jnp.diag(1e-3 * jnp.diagonal(gram) + tiny * misses.shape[1])
    kept, weights = jnp.ones(len(levels), bool), jnp.ones(len(levels), gram.dtype)
    for _ in range(len(levels)):
        factor = whitener(jnp.where(jnp.outer(kept, kept), gram, jnp.eye(len(levels), dtype=gram.dtype)))
        weights = matmul(matmul(factor, kept.astype(gram.dtype)), factor)
        kept &= weights > 0
    return weights / weights.sum()

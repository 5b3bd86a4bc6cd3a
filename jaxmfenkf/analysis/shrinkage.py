"""How far to shrink an ensemble's covariance toward the climatology's."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import matmul
from jaxmfenkf.observations.noise import Noise


def shrinkage_shares(
    observed: Float[Array, "members count"], target: Float[Array, "count count"], noise: Noise
) -> tuple[Scalar, Scalar]:
    """(1 − γ, γμ) of the Rao-Blackwellized Ledoit-Wolf estimator (Chen et al. 2010), in observation space."""
    identity = jnp.eye(len(target), dtype=target.dtype)
    # As correlations, which have no units. A value that never varies in the snapshots says nothing of the scale.
    used = noise.used & (jnp.diagonal(target) > 0)
    scale = jnp.where(used, jnp.where(used, jnp.diagonal(target), 1) ** -0.5, 0)
    ridge = 16 * jnp.finfo(target.dtype).eps * used.sum().astype(target.dtype)
    target = target * scale[:, None] * scale[None] + jnp.where(used, ridge, 1)[None] * identity
    relative = matmul(whitener(target), (observed * scale[None]).T)
    gram = matmul(relative.T, relative)
    first, second = jnp.trace(gram), jnp.sum(gram**2)
    size, samples = jnp.maximum(used.sum(), 1).astype(target.dtype), len(observed) - 1
    # The numerator vanishes for two members; rounding must not make it negative.
    numerator = jnp.maximum((samples - 2) * second / samples + first**2, 0)
    denominator = (samples + 2) * (second - first**2 / size)
    partial = numerator < denominator
    intensity = jnp.where(partial, numerator / jnp.where(partial, denominator, 1), 1)
    return 1 - intensity, intensity * first / size

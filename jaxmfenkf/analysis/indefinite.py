"""The positive part of a covariance that has negative directions, as the multilevel EnKF's may."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmfenkf.core.linalg import Square, eigh, jacobi_eigh, symmetric
from jaxmfenkf.core.loops import any_in_batch
from jaxmfenkf.core.numerics import matmul

Sizes = Float[Array, " k"]


def _decompose(matrix: Square, sizes: Sizes) -> tuple[Sizes, Square, Bool[Array, " k"]]:
    """Eigenvalues, eigenvectors, and which are positive by more than rounding."""
    eps = float(jnp.finfo(matrix.dtype).eps)

    def even() -> tuple[Sizes, Square, Array]:
        values, vectors = eigh(matrix)
        return values, vectors, values > 8 * eps * jnp.maximum(jnp.abs(values).max(), sizes.max())

    def graded() -> tuple[Sizes, Square, Array]:
        values, vectors = jacobi_eigh(matrix)
        return values, vectors, values > 8 * eps * matmul(jnp.sqrt(sizes), jnp.abs(vectors)) ** 2

    least = jnp.maximum(jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)), 1)
    return lax.cond(any_in_batch(sizes.max() > eps**-0.4 * least), graded, even)


@jax.custom_jvp
def positive_part(matrix: Square, sizes: Sizes) -> tuple[Square, ...]:
    """`matrix` in its positive directions, and the projector on them. Its rounding follows `sizes` on the diagonal."""
    values, vectors, kept = _decompose(matrix, sizes)
    return tuple(matmul(vectors * jnp.where(kept, x, 0)[None], vectors.T) for x in (values, 1))


@positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[tuple[Square, ...], tuple[Square, ...]]:
    # Daleckii-Krein: divided differences of each function, which are its slope where both eigenvalues are on one side.
    values, vectors, kept = _decompose(*primals)
    across = kept[:, None] != kept[None]
    gap = jnp.where(across, values[:, None] - values[None], 1)
    rotated = matmul(matmul(vectors.T, symmetric(tangents[0])), vectors)
    results, changes = [], []
    for mapped, slope in ((jnp.where(kept, values, 0), kept), (kept.astype(values.dtype), jnp.zeros_like(kept))):
        divided = jnp.where(across, (mapped[:, None] - mapped[None]) / gap, slope[None])
        results.append(matmul(vectors * mapped[None], vectors.T))
        changes.append(matmul(matmul(vectors, divided * rotated), vectors.T))
    return tuple(results), tuple(changes)

"""Factorizations of small symmetric matrices, with derivatives that stay finite."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.numerics import matmul

Square = Float[Array, "k k"]

_QR_PASSES = 6  # Enough in float32 for rows that differ by ten orders.


def _one_at_a_time(factorize: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Under `vmap` on a CPU, loop over the batch.

    jaxlib shares a batched LAPACK call out to its thread pool and waits. When every thread of the pool is
    itself making such a call, as in a sweep with one device per core, they all wait for ever.
    """
    looped = jax.custom_batching.sequential_vmap(factorize)
    return lambda matrix: (looped if jax.default_backend() == "cpu" else factorize)(matrix)


eigh = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
qr = _one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))


@_one_at_a_time
def _inverse_factor(matrix: Square) -> Square:
    # LAPACK is column-major: the transposes cost nothing, and spare XLA copies that take as long as the solve.
    lower = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(lower, identity, lower=True, transpose_a=True).T


@_one_at_a_time
def _over_factor(pair: tuple[Float[Array, "n k"], Square]) -> Float[Array, "n k"]:
    """The rows times R⁻¹, where RᵀR is the matrix."""
    lower = lax.linalg.cholesky(pair[1].T, symmetrize_input=False)
    return lax.linalg.triangular_solve(lower, pair[0].T, left_side=True, lower=True).T


@jax.custom_jvp
def whitener(matrix: Square) -> Square:
    """The inverse W of the Cholesky factor: WᵀW is the matrix's inverse, so that solves become products."""
    return _inverse_factor(matrix)


@whitener.defjvp
def _whitener_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    factor = whitener(primals[0])
    change = matmul(matmul(factor, (tangents[0] + tangents[0].T) / 2), factor.T)
    return factor, -matmul((jnp.tril(change) + jnp.tril(change, -1)) / 2, factor)


@jax.custom_jvp
def stacked_qr(tall: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Square]:
    """The two blocks of Q in [tall; I] = QR. The second is R⁻¹, where RᵀR = I + tallᵀ·tall is never formed.

    Cholesky QR is repeated, with a shift while the columns are far from orthogonal (Fukaya et al. 2020). The last
    passes bring even the entries of rows that are a million times larger than the rest to their own precision.
    """
    size, eps = tall.shape[1], float(jnp.finfo(tall.dtype).eps)
    identity = np.eye(size, dtype=tall.dtype)

    def one_pass(_: Array, basis: Array) -> Array:
        gram = matmul(basis.T, basis)
        shift = jnp.where(jnp.sum((gram - identity) ** 2) < 0.25, 1, 1 + 4 * size * eps)
        return _over_factor((basis, gram * (1 + (shift - 1) * identity)))

    basis = lax.fori_loop(
        0, _QR_PASSES, one_pass, jnp.concatenate([tall, identity]), unroll=jax.default_backend() != "cpu"
    )
    return basis[:-size], basis[-size:]


@stacked_qr.defjvp
def _stacked_qr_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    upper, lower = stacked_qr(primals[0])
    moved = matmul(tangents[0], lower)
    overlap = matmul(upper.T, moved)
    triangle = jnp.triu(overlap) + jnp.tril(overlap, -1).T
    return (upper, lower), (moved - matmul(upper, triangle), -matmul(lower, triangle))


def _polar_factor(matrix: Square, least: Scalar) -> Square:
    """Scaled Newton-Schulz (Chen and Chow 2014), for singular values from `least` to 1."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def step(carry: tuple[Square, Scalar]) -> tuple[Square, Scalar]:
        factor, least = carry
        # A bolder scale would fold the largest singular values down to where rounding turns their vectors.
        aim = jnp.maximum(least, 0.1)
        scale = jnp.sqrt(3 / (1 + aim + aim**2))
        factor = matmul(factor, scale * (3 * identity - scale**2 * matmul(factor.T, factor)) / 2)
        return factor, scale * least * (3 - (scale * least) ** 2) / 2

    return lax.while_loop(lambda carry: carry[1] < 1 - 2 * eps, step, (matrix, jnp.maximum(least, eps / 4)))[0]


@jax.custom_jvp
def modulus(matrix: Square, least: Scalar) -> Square:
    """(matrixᵀ·matrix)^½ for singular values from `least` to 1. Nothing is squared, so the small ones stay right."""
    return symmetric(matmul(_polar_factor(matrix, least).T, matrix))


@modulus.defjvp
def _modulus_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    rotation = _polar_factor(*primals)
    root = symmetric(matmul(rotation.T, primals[0]))
    values, vectors = eigh(root)
    values = jnp.maximum(values, jnp.finfo(values.dtype).eps)
    change = matmul(matmul(matmul(rotation, vectors).T, tangents[0]), vectors)
    shared = 2 * symmetric(values[:, None] * change) / (values[:, None] + values[None])
    return root, matmul(matmul(vectors, shared), vectors.T)


def symmetric(matrix: Square) -> Square:
    return (matrix + matrix.T) / 2


def jacobi_eigh(matrix: Square, sweeps: int = 12) -> tuple[Float[Array, " k"], Square]:
    """`eigh` by Jacobi's rotations, which keep small eigenvalues when rows differ in size by many orders."""
    size = len(matrix)
    half = -(-size // 2)
    # Round-robin: each rotation pairs index i with i + half, and all but index 0 then move on one seat.
    ring = np.array([*range(1, half), *range(2 * half - 1, half - 1, -1)])
    seats = np.arange(2 * half)
    seats[ring] = np.roll(ring, 1)

    def one_round(_: Array, carry: tuple[Square, Square]) -> tuple[Square, Square]:
        matrix, vectors = carry
        diagonal, coupling = jnp.diagonal(matrix), jnp.diagonal(matrix, half)
        gap = diagonal[half:] - diagonal[:half]
        below = gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, 2 * coupling)
        tangent = (2 * coupling / jnp.where(below == 0, 1, below))[:, None]
        cosine = lax.rsqrt(1 + tangent**2)

        def turn(rows: Square) -> Square:
            upper, lower = rows[:half], rows[half:]
            return jnp.concatenate([cosine * (upper - tangent * lower), cosine * (lower + tangent * upper)])[seats]

        return turn(turn(matrix).T), turn(vectors)

    start = (jnp.pad(matrix, (0, size % 2)), jnp.eye(2 * half, dtype=matrix.dtype))
    diagonalized, vectors = lax.fori_loop(0, sweeps * (2 * half - 1), one_round, start)
    return jnp.diagonal(diagonalized)[:size], vectors[:size, :size].T

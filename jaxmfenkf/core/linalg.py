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

# Up to this size a GPU decomposes a batch of matrices in one kernel, where a loop would keep the host waiting.
_ONE_KERNEL = 16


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
def _householder_basis(tall: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Q of a QR factorization whose R has a positive diagonal.

    The reflectors are multiplied out as I − VTVᵀ (Puglisi 1992), since a GPU's library would go matrix by matrix.
    """
    packed, scales = jnp.linalg.qr(tall, mode="raw")
    packed, identity = packed.T, np.eye(*tall.shape, dtype=tall.dtype)
    vectors, signs = jnp.tril(packed, -1) + identity, jnp.sign(jnp.diagonal(packed))[None]
    overlaps, top = scales[:, None] * matmul(vectors.T, vectors), scales[:, None] * vectors[: len(scales)].T
    weights = lax.linalg.triangular_solve(overlaps.T, top.T, lower=True, unit_diagonal=True).T
    return (identity - matmul(vectors, weights)) * signs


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

    With the largest rows first, each keeps its own precision (Cox and Higham 1998), even beside rows that are a
    million times larger.
    """
    size = tall.shape[1]
    stacked = jnp.concatenate([tall, np.eye(size, dtype=tall.dtype)])
    order = jnp.argsort(-jnp.abs(stacked).max(axis=1))
    basis = _householder_basis(stacked[order])[jnp.argsort(order)]
    return basis[:-size], jnp.triu(basis[-size:])


@stacked_qr.defjvp
def _stacked_qr_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    upper, lower = stacked_qr(primals[0])
    moved = matmul(tangents[0], lower)
    overlap = matmul(upper.T, moved)
    triangle = jnp.triu(overlap) + jnp.tril(overlap, -1).T
    return (upper, lower), (moved - matmul(upper, triangle), -matmul(lower, triangle))


def _polar_factor(matrix: Square, least: Scalar) -> Square:
    """Scaled Newton-Schulz (Chen and Chow 2014), for singular values from `least` to 1."""
    if jax.default_backend() != "cpu" and len(matrix) <= _ONE_KERNEL:
        left, _, right = jnp.linalg.svd(matrix)
        return matmul(left, right)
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

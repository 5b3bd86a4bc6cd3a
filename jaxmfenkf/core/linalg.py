"""Factorizations of small symmetric matrices, with derivatives that stay finite."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.factorization import factorization
from jaxmfenkf.core.numerics import materialize, matmul

Square = Float[Array, "k k"]
Columns = Float[Array, "k columns"]
Lanes = Float[Array, "k k batch"]

# Up to this size a GPU decomposes a batch of matrices in one kernel, where a loop would keep the host waiting.
_ONE_KERNEL = 16


@factorization(calls_lapack=True)
def eigh(matrix: Square) -> tuple[Float[Array, " k"], Square]:
    """It has no derivative at repeated eigenvalues, which ensembles always have."""
    return jnp.linalg.eigh(matrix)


@factorization(calls_lapack=True)
def qr(matrix: Square) -> tuple[Square, Square]:
    return jnp.linalg.qr(matrix)


def _inverse_factors(matrices: Lanes) -> Lanes:
    """Gaussian elimination of [A | I] in place: each column of A gives way to one of the inverse factor."""
    rows = lax.broadcasted_iota(np.int32, matrices.shape, 0)
    columns = lax.broadcasted_iota(np.int32, matrices.shape, 1)

    def eliminate(pivot: Array, work: Lanes) -> Lanes:
        row = lax.dynamic_index_in_dim(work, pivot, 0)
        column = lax.dynamic_index_in_dim(work, pivot, 1)
        scale = lax.rsqrt(lax.dynamic_index_in_dim(row, pivot, 1))
        finished = scale * jnp.where(columns[:1] == pivot, 1, row)
        below = jnp.where(columns == pivot, 0, work) - scale * column * finished
        return jnp.where(rows > pivot, below, jnp.where(rows == pivot, finished, work))

    return jnp.where(columns <= rows, lax.fori_loop(0, len(matrices), eliminate, matrices), 0)


def _lower_factor(matrix: Square) -> Square:
    # LAPACK is column-major: the transposes cost nothing, and spare XLA copies that take as long as the solve.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@factorization(calls_lapack=True, across_lanes=_inverse_factors, largest=22)
def whitener(matrix: Square) -> Square:
    """The inverse W of the Cholesky factor: WᵀW is the matrix's inverse, so that solves become products."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(_lower_factor(matrix), identity, lower=True, transpose_a=True).T


@whitener.defjvp
def _whitener_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    factor = whitener(primals[0])
    return factor, -matmul(_relative_change(factor, tangents[0]), factor)


def _relative_change(inverse: Square, change: Square) -> Square:
    """L⁻¹·dL, for the Cholesky factor L of a matrix that changes by `change`."""
    whitened = matmul(matmul(inverse, symmetric(change)), inverse.T)
    return (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2


@factorization(calls_lapack=True)
def cholesky(matrix: Square) -> Square:
    """The lower factor. It takes a quarter of the arithmetic of a `whitener`, and goes with `solve_lower`."""
    return _lower_factor(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    lower = cholesky(primals[0])
    return lower, matmul(lower, _relative_change(whitener(primals[0]), tangents[0]))


@factorization(calls_lapack=True)
def solve_lower(lower: Square, columns: Columns) -> Columns:
    """lower⁻¹ · columns."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True)


@factorization(calls_lapack=True)
def solve_transposed(lower: Square, columns: Columns) -> Columns:
    """lower⁻ᵀ · columns."""
    return lax.linalg.triangular_solve(lower, columns, left_side=True, lower=True, transpose_a=True)


def _substitution_jvp(solve: Callable, primals: Any, change: Square, moved: Columns) -> tuple[Columns, Columns]:
    lower, columns = primals
    solved = solve(lower, columns)
    inverse = solve(lower, jnp.eye(len(lower), dtype=lower.dtype))
    return solved, matmul(inverse, moved - matmul(change, solved))


solve_lower.defjvp(lambda primals, tangents: _substitution_jvp(solve_lower, primals, tangents[0], tangents[1]))
solve_transposed.defjvp(
    lambda primals, tangents: _substitution_jvp(solve_transposed, primals, tangents[0].T, tangents[1])
)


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


@factorization(calls_lapack=True)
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


def _newton_schulz(start: Array, least: Scalar, product: Callable[[Array, Array], Array]) -> Array:
    """The polar factor by scaled Newton-Schulz (Chen and Chow 2014), for singular values from `least` to 1."""
    eps = float(jnp.finfo(start.dtype).eps)
    identity = lax.broadcasted_iota(np.int32, start.shape, 0) == lax.broadcasted_iota(np.int32, start.shape, 1)

    def step(carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        factor, least = carry
        # A bolder scale would fold the largest singular values down to where rounding turns their vectors.
        aim = jnp.maximum(least, 0.1)
        scale = jnp.sqrt(3 / (1 + aim + aim**2))
        gram = product(factor.swapaxes(0, 1), factor)
        factor = product(factor, scale * (3 * identity.astype(gram.dtype) - scale**2 * gram) / 2)
        return factor, scale * least * (3 - (scale * least) ** 2) / 2

    return lax.while_loop(lambda carry: carry[1] < 1 - 2 * eps, step, (start, jnp.maximum(least, eps / 4)))[0]


def _lane_product(left: Lanes, right: Lanes) -> Lanes:
    left, right = materialize(left), materialize(right)
    return functools.reduce(jnp.add, (left[:, inner, None] * right[None, inner] for inner in range(len(left))))


def _polar_factors(matrices: Lanes, least: Float[Array, " batch"]) -> Lanes:
    # A matrix that has blown up must not end the iteration for the others.
    return _newton_schulz(matrices, jnp.nanmin(least), _lane_product)


@factorization(across_lanes=_polar_factors, largest=16)
def _polar_factor(matrix: Square, least: Scalar) -> Square:
    if jax.default_backend() != "cpu" and len(matrix) <= _ONE_KERNEL:
        left, _, right = jnp.linalg.svd(matrix)
        return matmul(left, right)
    return _newton_schulz(matrix, least, matmul)


@factorization()
def modulus(matrix: Square, least: Scalar) -> Square:
    """(matrixᵀ·matrix)^½ for singular values from `least` to 1. Nothing is squared, so the small ones stay right."""
    return symmetric(matmul(_polar_factor(matrix, least).T, matrix))


@modulus.defjvp
def _modulus_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    # From root² = matrixᵀ·matrix, the change X solves root·X + X·root = the change of that product.
    root = modulus(*primals)
    values, vectors = eigh(lax.stop_gradient(root))
    values = jnp.maximum(values, jnp.finfo(values.dtype).eps)
    change = solve_in_eigenvectors(
        lambda x: matmul(root, x) + matmul(x, root),
        2 * symmetric(matmul(primals[0].T, tangents[0])),
        vectors,
        values[:, None] + values[None],
    )
    return root, change


def solve_in_eigenvectors(
    operator: Callable[[Square], Square], target: Square, vectors: Square, factors: Square
) -> Square:
    """The X with operator(X) = target, for an operator that multiplies each entry of vectorsᵀ·X·vectors by a factor.

    Derivatives come from `operator`, and so exist to any order, though those of the eigenvectors do not.
    """

    def solve(_: Callable, target: Square) -> Square:
        rotated = matmul(matmul(vectors.T, target), vectors)
        return matmul(matmul(vectors, rotated / factors), vectors.T)

    return lax.custom_linear_solve(operator, target, solve, symmetric=True)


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

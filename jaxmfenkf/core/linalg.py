"""Factorizations of small symmetric matrices, with derivatives that stay finite."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.core.numerics import matmul

Square = Float[Array, "k k"]


def _one_at_a_time(factorize: Callable[[Square], Any]) -> Callable[[Square], Any]:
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


@jax.custom_jvp
def whitener(matrix: Square) -> Square:
    """The inverse W of the Cholesky factor: WᵀW is the matrix's inverse, so that solves become products."""
    return _inverse_factor(matrix)


@whitener.defjvp
def _whitener_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    factor = whitener(primals[0])
    change = matmul(matmul(factor, (tangents[0] + tangents[0].T) / 2), factor.T)
    return factor, -matmul((jnp.tril(change) + jnp.tril(change, -1)) / 2, factor)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_functions(functions: tuple[Callable[[Array], Array], ...], matrix: Square) -> list[Square]:
    """Apply each function to the eigenvalues of a symmetric matrix. Repeated eigenvalues differentiate."""
    values, vectors = eigh(matrix)
    return [matmul(vectors * function(values)[None], vectors.T) for function in functions]


@matrix_functions.defjvp
def _matrix_functions_jvp(functions: Any, primals: Any, tangents: Any) -> tuple[list[Square], list[Square]]:
    # Daleckii-Krein: divided differences of the function, which tend to its slope where eigenvalues meet.
    values, vectors = eigh(primals[0])
    gap = values[:, None] - values[None]
    close = jnp.abs(gap) <= float(jnp.finfo(values.dtype).eps) ** 0.5 * (1 + jnp.abs(values))[None]
    rotated = matmul(matmul(vectors.T, (tangents[0] + tangents[0].T) / 2), vectors)
    results, changes = [], []
    for function in functions:
        mapped, slope = jax.jvp(function, (values,), (jnp.ones_like(values),))
        secant = (mapped[:, None] - mapped[None]) / jnp.where(close, 1, gap)
        divided = jnp.where(close, (slope[:, None] + slope[None]) / 2, secant)
        results.append(matmul(vectors * mapped[None], vectors.T))
        changes.append(matmul(matmul(vectors, divided * rotated), vectors.T))
    return results, changes

"""Factorizations of small symmetric matrices, with derivatives that stay finite."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxmfenkf.numerics import matmul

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
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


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
def matrix_function(function: Callable[[Array], Array], matrix: Square) -> Square:
    """Apply `function` to the eigenvalues of a symmetric matrix. Repeated eigenvalues differentiate."""
    values, vectors = eigh(matrix)
    return matmul(vectors * function(values)[None], vectors.T)


@matrix_function.defjvp
def _matrix_function_jvp(function: Callable[[Array], Array], primals: Any, tangents: Any) -> Any:
    # Daleckii-Krein: divided differences of the function, which tend to its slope where eigenvalues meet.
    values, vectors = eigh(primals[0])
    mapped, slope = jax.jvp(function, (values,), (jnp.ones_like(values),))
    gap = values[:, None] - values[None]
    close = jnp.abs(gap) <= float(jnp.finfo(values.dtype).eps) ** 0.5 * (1 + jnp.abs(values))[None]
    secant = (mapped[:, None] - mapped[None]) / jnp.where(close, 1, gap)
    divided = jnp.where(close, (slope[:, None] + slope[None]) / 2, secant)
    rotated = matmul(matmul(vectors.T, (tangents[0] + tangents[0].T) / 2), vectors)
    return (
        matmul(vectors * mapped[None], vectors.T),
        matmul(matmul(vectors, divided * rotated), vectors.T),
    )

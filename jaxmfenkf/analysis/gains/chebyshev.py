"""A local gain applied to a few vectors as a polynomial in their small covariance C, so that nothing is factorized.

Chebyshev's series for both (I + C)⁻¹ and the reduced (I + C + (I + C)^½)⁻¹ converge to rounding in a number of terms
that follows from a bound on C. Everything is a product over a batch of patches, where a CPU would factorize them one
by one.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf.core.loops import branch
from jaxmfenkf.core.numerics import einsum

# The series are tabulated for these bounds on C's eigenvalues. Past the last, a factorization is quicker.
_BOUNDS = 2.0 ** np.arange(-2, 9.1, 0.25)


class _Series(NamedTuple):
    """For each bound: the coefficients of the plain and of the reduced function, and how many of them count."""

    coefficients: Float[np.ndarray, "bounds terms 2"]
    lengths: Int[np.ndarray, " bounds"]


@functools.cache
def _series(dtype: np.dtype) -> _Series:
    from scipy.fft import dct

    rates = (np.sqrt(1 + _BOUNDS) - 1) / (np.sqrt(1 + _BOUNDS) + 1)
    lengths = np.ceil(math.log(2 * np.finfo(dtype).eps) / np.log(rates)).astype(np.int32)

    # The coefficients are the cosine transform of the functions' values at Chebyshev's nodes.
    nodes = 2 * lengths.max()
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    spectrum = 1 + _BOUNDS[:, None] * np.cos(angles / 2) ** 2
    values = np.stack([1 / spectrum, 1 / (spectrum + np.sqrt(spectrum))], axis=-1)
    coefficients = dct(values, axis=1)[:, : lengths.max() + 1] / nodes
    coefficients[:, 0] /= 2
    return _Series(coefficients.astype(dtype), lengths)


def increments(
    observed: Float[Array, "patches count rows"],
    innovations: Float[Array, "patches count innovations"],
    columns: Float[Array, "patches few rows"],
    means: int,
    square_root: bool,
    by_factorizing: Callable[[Array, Array, Array], Array],
) -> Float[Array, "patches innovations few"]:
    """The increments of a few variables in each patch, worked out in the smaller of the two spaces.

    Args:
        observed, innovations: whitened.
        columns: of G, at those variables.
        by_factorizing: gives the same. It serves for precise observations, and for derivatives.
    """
    patches, few, _ = columns.shape
    by_rows = observed.shape[2] <= observed.shape[1]
    largest_bound = _BOUNDS[-1] if square_root else _BOUNDS[-1] / 4

    # Under `vmap`, JAX assumes that a function and its derivative put the batch on the same axis. Flat, they do.
    @jax.custom_jvp
    def flat_increments(observed: Array, innovations: Array, columns: Array) -> Array:
        vectors = observed.swapaxes(1, 2) if by_rows else observed
        covariances = einsum("pik,pjk->pij", vectors, vectors)
        bound = jnp.sqrt(jnp.max(einsum("pij,pij->p", covariances, covariances)))

        def by_series(observed: Array, innovations: Array, columns: Array) -> Array:
            if by_rows:
                solved = _solved(covariances, columns, bound, square_root)
                gains = einsum("pvr,pkr->pvk", solved, observed)
            else:
                gains = _solved(covariances, einsum("pvr,pkr->pvk", columns, observed), bound, square_root)
            both = einsum("pvk,pki->piv", gains, innovations)
            # Means take the plain gain, which comes first, and anomalies the last.
            return jnp.concatenate([both[:, :means, :few], both[:, means:, -few:]], axis=1)

        needs_too_many_terms = ~(bound <= largest_bound)
        return branch(needs_too_many_terms, by_factorizing, by_series, observed, innovations, columns).ravel()

    @flat_increments.defjvp
    def by_the_factors(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda *arguments: by_factorizing(*arguments).ravel(), primals, tangents)

    return flat_increments(observed, innovations, columns).reshape(patches, -1, few)


def _solved(
    covariances: Float[Array, "patches k k"], vectors: Float[Array, "patches few k"], bound: Scalar, with_reduced: bool
) -> Float[Array, "patches results k"]:
    """The plain function times each vector, and then the reduced one times each, if that is asked for."""
    series = _series(np.dtype(vectors.dtype))
    bounds = jnp.asarray(_BOUNDS, vectors.dtype)
    row = jnp.minimum(jnp.sum(bounds < bound), len(bounds) - 1)
    functions = 2 if with_reduced else 1
    coefficients = jnp.asarray(series.coefficients[..., :functions])[row][..., None, None, None]
    scale = 4 / bounds[row]

    def twice_argument(x: Array) -> Array:
        """2t · x, where t = 2C / bound − 1 has its eigenvalues between −1 and 1."""
        return scale * einsum("pvi,pij->pvj", x, covariances) - 2 * x

    def two_terms(pair: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        even, odd, total = carry
        even = twice_argument(odd) - even
        odd = twice_argument(even) - odd
        return even, odd, total + coefficients[2 * pair] * even[None] + coefficients[2 * pair + 1] * odd[None]

    first = twice_argument(vectors) / 2
    total = coefficients[0] * vectors[None] + coefficients[1] * first[None]
    pairs = (jnp.asarray(series.lengths)[row] + 1) // 2
    _, _, total = lax.fori_loop(1, pairs, two_terms, (vectors, first, total))
    return total.swapaxes(0, 1).reshape(len(vectors), -1, vectors.shape[-1])

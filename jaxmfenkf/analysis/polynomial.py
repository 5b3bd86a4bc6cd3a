"""A gain applied to a few vectors as a polynomial in their small covariance, so that nothing is factorized.

Chebyshev's series for both (I + C)⁻¹ and the reduced (I + C + (I + C)^½)⁻¹ converge to rounding in a number of terms
that follows from a bound on C. Everything is a product, over a batch of patches.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf.core.numerics import einsum

# The series are tabulated for these bounds on C's eigenvalues. Past the last, a factorization is quicker.
_BOUNDS = 2.0 ** np.arange(-2, 9.1, 0.25)


@functools.cache
def _series(dtype: np.dtype) -> tuple[Float[np.ndarray, "bounds terms 2"], Int[np.ndarray, " bounds"]]:
    """For each bound: the coefficients of both functions, and how many of them count."""
    rates = (np.sqrt(1 + _BOUNDS) - 1) / (np.sqrt(1 + _BOUNDS) + 1)
    lengths = np.ceil(math.log(2 * np.finfo(dtype).eps) / np.log(rates)).astype(np.int32)
    angles = np.pi * (np.arange(2 * lengths.max()) + 0.5) / (2 * lengths.max())
    spectrum = 1 + _BOUNDS[:, None] * np.cos(angles / 2) ** 2
    values = np.stack([1 / spectrum, 1 / (spectrum + np.sqrt(spectrum))], axis=-1)
    from scipy.fft import dct

    coefficients = dct(values, axis=1)[:, : lengths.max() + 1] / len(angles)
    coefficients[:, 0] /= 2
    return coefficients.astype(dtype), lengths


def largest_eigenvalue(covariances: Float[Array, "patches k k"]) -> Scalar:
    """A bound on all of theirs."""
    return jnp.sqrt(jnp.max(jnp.sum(covariances**2, axis=(1, 2))))


def converges(bound: Scalar) -> Array:
    return bound <= _BOUNDS[-1]


def apply_gains(
    covariances: Float[Array, "patches k k"], vectors: Float[Array, "patches few k"], bound: Scalar, reduced: bool
) -> Float[Array, "gains patches few k"]:
    """The plain gain's factor times each vector, and then the `reduced` gain's if that is asked for."""
    coefficients, lengths = _series(np.dtype(vectors.dtype))
    bounds = jnp.asarray(_BOUNDS, vectors.dtype)
    row = jnp.minimum(jnp.sum(bounds < bound), len(bounds) - 1)
    own, scale = jnp.asarray(coefficients[..., : 1 + reduced])[row][..., None, None, None], 4 / bounds[row]

    def doubled(x: Array) -> Array:
        return scale * einsum("pvi,pij->pvj", x, covariances) - 2 * x

    def two_terms(pair: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        even, odd, total = carry
        even = doubled(odd) - even
        odd = doubled(even) - odd
        return even, odd, total + own[2 * pair] * even[None] + own[2 * pair + 1] * odd[None]

    first = doubled(vectors) / 2
    start = (vectors, first, own[0] * vectors[None] + own[1] * first[None])
    return lax.fori_loop(1, (jnp.asarray(lengths)[row] + 1) // 2, two_terms, start)[2]

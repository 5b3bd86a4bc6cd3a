"""A gain applied to a few vectors as a polynomial in their small covariance, so that nothing is factorized.

Chebyshev's series for both (I + C)⁻¹ and the reduced (I + C + (I + C)^½)⁻¹ converge to rounding in a number of terms
that follows from a bound on C. Everything is a product, over a batch of patches.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxmfenkf.core.loops import branch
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


def increments(
    observed: Float[Array, "patches count rows"],
    innovations: Float[Array, "patches count innovations"],
    own: Float[Array, "patches few rows"],
    means: int,
    square_root: bool,
    otherwise: Callable[[Array, Array, Array], Array],
) -> Float[Array, "patches innovations few"]:
    """The increments of a few variables in each patch, from whitened columns, in the smaller of the two spaces.

    `otherwise` gives the same by factorizations. It serves for precise observations, and for derivatives.
    """
    by_rows = observed.shape[2] <= observed.shape[1]

    @jax.custom_jvp
    def quickest(observed: Array, innovations: Array, own: Array) -> Array:
        tall = observed.swapaxes(1, 2) if by_rows else observed
        covariances = einsum("pik,pjk->pij", tall, tall)
        bound = jnp.sqrt(jnp.max(einsum("pij,pij->p", covariances, covariances)))

        def by_series(observed: Array, innovations: Array, own: Array) -> Array:
            gains = _apply_gains(
                covariances, own if by_rows else einsum("pvr,pkr->pvk", own, observed), bound, square_root
            )
            gains = gains.swapaxes(0, 1).reshape(len(own), -1, gains.shape[-1])
            both = einsum("pvk,pki->piv", einsum("pvr,pkr->pvk", gains, observed) if by_rows else gains, innovations)
            return jnp.concatenate([both[:, :means, : own.shape[1]], both[:, means:, -own.shape[1] :]], axis=1)

        too_many_terms = ~(bound <= (_BOUNDS[-1] if square_root else _BOUNDS[-1] / 4))
        return branch(too_many_terms, otherwise, by_series, observed, innovations, own).ravel()

    # Under `vmap`, JAX assumes that a function and its derivative put the batch on the same axis. Flat, they do.
    quickest.defjvp(lambda primals, tangents: jax.jvp(lambda *x: otherwise(*x).ravel(), primals, tangents))
    return quickest(observed, innovations, own).reshape(len(own), -1, own.shape[1])


def _apply_gains(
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

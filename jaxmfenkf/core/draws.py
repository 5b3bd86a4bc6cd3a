"""The random draws that a filter makes in every cycle."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from jaxmfenkf.core.numerics import materialize

_THREEFRY = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Draws that agree between precisions, so that a seed means the same in both."""
    return _gaussian(_uniform(random_bits(key, math.prod(shape)).reshape(shape), dtype))


def normals_at(
    key: PRNGKeyArray, places: Int[Array | np.ndarray, "*shape"], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    """The draws at `places` in the flat stream that `standard_normal` gives from its start."""
    # Made flat and stored, they fill the processor's vectors however short the last axis is.
    first, second = _threefry(key, jnp.asarray(places.astype(np.uint32).ravel()))
    # One kernel for the hash and the error function together takes twice as long as one for each.
    uniform = materialize(_uniform(first ^ second, dtype))
    return materialize(_gaussian(uniform)).reshape(places.shape)


def _uniform(bits: UInt32[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """Between −1 and 1."""
    return (bits >> 9).astype(dtype) * 2.0**-22 - (1 - 2.0**-24)


def _gaussian(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 2**0.5 * lax.erf_inv(uniform)


@functools.partial(jax.jit, static_argnums=1)
def random_bits(key: PRNGKeyArray, count: int) -> UInt32[Array, " count"]:
    """What `jax.random.bits` gives."""
    first, second = _threefry(key, lax.iota(np.uint32, count))
    return first ^ second


@jax.jit
def fold_in(key: PRNGKeyArray, numbers: Int[ArrayLike, "*shape"]) -> PRNGKeyArray:
    """What `jax.random.fold_in` gives, for each of `numbers`. With 0 to n − 1, that is also `jax.random.split`."""
    numbers = jnp.asarray(numbers).astype(np.uint32)
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(fold_in(jax.random.wrap_key_data(key), numbers))
    if jax.random.key_impl(key) != _THREEFRY:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers.ravel())
        return keys.reshape(numbers.shape)
    # Each word of a key is picked from a whole hash. Stacking the two would take a kernel for each.
    first, second = _threefry(key, jnp.broadcast_to(numbers[..., None], (*numbers.shape, 2)))
    is_first = lax.broadcasted_iota(np.int32, first.shape, numbers.ndim) == 0
    return jax.random.wrap_key_data(jnp.where(is_first, first, second), impl=_THREEFRY)


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """What `jax.random.split` gives."""
    return fold_in(key, np.arange(count))


def _threefry(key: PRNGKeyArray, counters: UInt32[Array, "*shape"]) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011), which is JAX's own generator.

    On a CPU, JAX makes it a loop of small kernels, which took a quarter of a small filter's time. This is one kernel.
    """
    first, second = jax.random.key_data(key)[:2]
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    x = jnp.broadcast_to(first, counters.shape)
    y = counters + second
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            x += y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x += schedule[block % 3]
        y += schedule[(block + 1) % 3] + block
    return x, y

"""The random draws that a filter makes in every cycle."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Draws that agree between precisions, so that a seed means the same in both."""
    mantissas = random_bits(key, math.prod(shape)).reshape(shape) >> 9
    uniform = mantissas.astype(dtype) * 2.0**-22 - (1 - 2.0**-24)
    return 2**0.5 * lax.erf_inv(uniform)


@functools.partial(jax.jit, static_argnums=1)
def random_bits(key: PRNGKeyArray, count: int) -> UInt32[Array, " count"]:
    """What `jax.random.bits` gives: Threefry-2x32 (Salmon et al. 2011) of a counter.

    On a CPU, JAX makes it a loop of small kernels, which took a quarter of a small filter's time. This is one kernel.
    """
    first, second = jax.random.key_data(key)[:2]
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    x, y = jnp.broadcast_to(first, count), lax.iota(np.uint32, count) + second
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            x += y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x, y = x + schedule[block % 3], y + schedule[(block + 1) % 3] + block
    return x ^ y

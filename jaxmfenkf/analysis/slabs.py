"""Arrays that pair observations with the state's variables are worked through in slabs, some variables at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxmfenkf.core.numerics import as_pytree
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import across_devices

Slabs = Float[Array, "slabs rows width"]

# No slab has more entries than this.
SLAB_ENTRIES = 2**22
# On a CPU, a slab and its product with the taper stay in the core's own cache.
_CACHED_ENTRIES = 2**16
# Matrix products are slow on fewer columns, and on a number that is no multiple of a vector's length.
_LEAST_WIDTH = 64
_LANES = 16


def slab_width(size: int, count: int) -> int:
    """How many of `size` variables are paired with `count` observations at a time. The slabs come out even."""
    widest = max(1, SLAB_ENTRIES // count)
    if jax.default_backend() == "cpu":
        widest = min(widest, max(_LEAST_WIDTH, _CACHED_ENTRIES // count))
    if size <= widest:
        return size
    slabs = math.ceil(size / widest)
    width = math.ceil(size / slabs)
    if width <= _LANES:
        return width
    return _LANES * math.ceil(width / _LANES)


def in_slabs(array: Float[Array, "rows state"], count: int) -> Slabs:
    """The last slab is filled with zeros."""
    rows, size = array.shape
    width = slab_width(size, count)
    padded = jnp.pad(array, ((0, 0), (0, -size % width)))
    return padded.reshape(rows, -1, width).swapaxes(0, 1)


def joined(slabs: Slabs, size: int) -> Float[Array, "rows state"]:
    """The inverse of `in_slabs`."""
    return slabs.swapaxes(0, 1).reshape(slabs.shape[1], -1)[:, :size]


def map_slabs(function: Callable[..., PyTree], *slabs: PyTree[Slabs]) -> PyTree:
    """`function` of each slab in turn. A derivative works each one out again, so that it keeps none."""
    if len(jax.tree.leaves(slabs)[0]) == 1:
        result = function(*jax.tree.map(lambda x: x[0], slabs))
        return jax.tree.map(lambda x: x[None], result)
    return lax.map(jax.checkpoint(lambda own: function(*own)), slabs)


def over_slabs(
    model: Model | None, function: Callable[..., Array], arrays: tuple[Array | None, ...], count: int
) -> Float[Array, "results state"]:
    """`function` of the arrays' columns, a slab at a time. A sharded model's devices each take some columns."""

    def on_device(function: Callable[..., Array], *own: Array) -> Array:
        slabs = jax.tree.map(lambda x: in_slabs(x, count), own)
        return joined(map_slabs(function, *slabs), own[0].shape[1])

    return across_devices(model, Partial(on_device, as_pytree(function)), *arrays, axis=1)

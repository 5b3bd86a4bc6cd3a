"""Loops and branches that `jax.grad` and `vmap` go through."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Keeps a `cond` a real branch under `vmap`, where it would otherwise run both sides."""
    return flag


@any_in_batch.def_vmap
def _reduce_batch(axis_size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flag)), False


def branch(rare: Bool[Array, ""], careful: Callable[..., T], quick: Callable[..., T], *operands: Any) -> T:
    """`lax.cond` between two ways to one result. A batch goes the careful way if any of it must.

    A derivative keeps nothing of that way but its operands, so it costs the quick one nothing.
    """
    return lax.cond(any_in_batch(lax.stop_gradient(rare)), jax.checkpoint(careful), quick, *operands)


def in_groups(array: Array, size: int) -> Array:
    """With its first axis cut into groups. The last entry fills the last group."""
    spare = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, spare, mode="edge").reshape(-1, size, *array.shape[1:])


def scan_packed(body: Callable[[T, Any], tuple[T, Any]], start: T, items: Any) -> tuple[T, Any]:
    """`lax.scan`, whose single numbers of each type are stored as one row, by one kernel."""
    found: list[Any] = []

    def packing(carry: T, item: Any) -> tuple[T, Any]:
        carry, outputs = body(carry, item)
        leaves, structure = jax.tree.flatten(outputs)
        kinds = [str(x.dtype) if x.ndim == 0 else None for x in leaves]
        found[:] = [structure, kinds]
        rows = {
            kind: jnp.stack([x for x, own in zip(leaves, kinds, strict=True) if own == kind])
            for kind in sorted(filter(None, set(kinds)))
        }
        return carry, (rows, [x for x in leaves if x.ndim])

    end, (rows, arrays) = lax.scan(packing, start, items)
    columns = {None: iter(arrays)} | {kind: iter(row.T) for kind, row in rows.items()}
    return end, jax.tree.unflatten(found[0], [next(columns[kind]) for kind in found[1]])

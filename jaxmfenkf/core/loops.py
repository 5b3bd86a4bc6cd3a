"""A while loop that `jax.grad` can go through."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")

_BLOCK = 32


def while_loop(running: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, max_steps: int) -> T:
    """`lax.while_loop`, differentiable in both modes.

    Undifferentiated, it is exactly that, and has no limit. Differentiated, it becomes a checkpointed scan
    of `max_steps` iterations that skips the spare ones, and gives NaN if they were too few.
    `running` must not close over traced values.
    """
    return _loop((eqx.filter_closure_convert(body, start), start), running=running, max_steps=max_steps)


@eqx.filter_custom_jvp
def _loop(arguments: Any, *, running: Callable, max_steps: int) -> Any:
    body, start = arguments
    return lax.while_loop(running, lambda carry: body(carry), start)


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any, *, running: Callable, max_steps: int) -> Any:
    def bounded(arguments: Any) -> Any:
        body, start = arguments

        def step(carry: Any) -> Any:
            moving = running(carry)
            return jax.tree.map(lambda new, old: jnp.where(moving, new, old), body(carry), carry)

        end = _repeat(running, lambda carry: _repeat(running, step, carry, _BLOCK), start, -(-max_steps // _BLOCK))
        poison = jnp.where(running(end), jnp.nan, 1.0)
        return jax.tree.map(lambda x: x * poison.astype(x.dtype) if eqx.is_inexact_array(x) else x, end)

    return eqx.filter_jvp(bounded, primals, tangents)


def _repeat(running: Callable, function: Callable, start: Any, count: int) -> Any:
    @jax.checkpoint
    def maybe(carry: Any) -> Any:
        return lax.cond(any_in_batch(running(carry)), function, lambda same: same, carry)

    return lax.scan(lambda carry, _: (maybe(carry), None), start, length=count)[0]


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

"""A while loop that `jax.grad` can go through.

Equinox's checkpointed loop is not public, and has no forward mode.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmfenkf.core.loops import any_in_batch
from jaxmfenkf.core.numerics import materialize
from jaxmfenkf.core.transposes import with_transpose

T = TypeVar("T")

_BLOCK = 32
# Reverse mode has room for every step of one call if that takes no more than this. Otherwise it keeps few of them.
_TRAJECTORY_BYTES = 2**26
_CACHED_BYTES = 2**21


def while_loop(running: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], start: T, max_steps: int | None) -> T:
    """`lax.while_loop`, differentiable in both modes.

    A derivative follows at most `max_steps` iterations, and is NaN if they were too few. With None there is only
    forward mode, which is then quicker and has no limit. `running` must not close over traced values.
    """
    if max_steps is None:
        return lax.while_loop(running, body, start)
    return _loop((eqx.filter_closure_convert(body, start), start), running=running, max_steps=max_steps)


@eqx.filter_custom_jvp
def _loop(arguments: Any, *, running: Callable, max_steps: int) -> Any:
    body, start = arguments
    return lax.while_loop(running, lambda carry: body(carry), start)


@_loop.def_jvp
def _loop_jvp(primals: Any, tangents: Any, *, running: Callable, max_steps: int) -> Any:
    leaves, structure = jax.tree.flatten(primals[0])
    changes, first = structure.flatten_up_to(tangents[0]), len(jax.tree.leaves(primals[0][0]))  # type: ignore[attr-defined]
    carried = [jnp.asarray(x) for x in leaves[first:]]
    if max_steps * sum(x.nbytes for x in carried) > _TRAJECTORY_BYTES or not all(map(eqx.is_inexact_array, carried)):
        return eqx.filter_jvp(lambda both: _bounded(running, both[0], both[1], max_steps), primals, tangents)

    moved = [i for i, x in enumerate(changes) if x is not None or i >= first]
    leaves = [jnp.asarray(x) if i in moved else x for i, x in enumerate(leaves)]
    changes = [jnp.zeros_like(leaves[i]) if changes[i] is None else jnp.asarray(changes[i]) for i in moved]
    arrays, rest = eqx.partition(leaves, eqx.is_array)
    places = [i for i, x in enumerate(arrays) if x is not None]

    def rebuild(own: Sequence[Array]) -> Any:
        return jax.tree.unflatten(structure, [own[places.index(i)] if i in places else x for i, x in enumerate(rest)])

    loop = _Linearized(running, max_steps, rebuild, [places.index(i) for i in moved])
    end = _loop(primals[0], running=running, max_steps=max_steps)
    change = with_transpose(loop.forward, loop.backward, [arrays[i] for i in places], changes, len(carried))
    return end, jax.tree.unflatten(jax.tree.structure(end), change)


@dataclasses.dataclass(frozen=True, eq=False)
class _Linearized:
    """`rebuild` makes the body and the start from their arrays, and the derivative is in those that are `moved`."""

    running: Callable
    max_steps: int
    rebuild: Callable[[Sequence[Array]], tuple[Callable, Any]]
    moved: list[int]

    def _with(self, arrays: Sequence[Array], moved: Sequence[Array]) -> tuple[Callable, Any]:
        others = dict(zip(self.moved, moved, strict=False))
        return self.rebuild([others.get(i, x) for i, x in enumerate(arrays)])

    def _end(self, arrays: Sequence[Array]) -> tuple[Callable[[list[Array]], list[Array]], list[Array]]:
        def end(moved: list[Array]) -> list[Array]:
            return jax.tree.leaves(_bounded(self.running, *self._with(arrays, moved), self.max_steps))

        return end, [arrays[i] for i in self.moved]

    def forward(self, arrays: Sequence[Array], changes: Sequence[Array]) -> list[Array]:
        end, at = self._end(arrays)
        return jax.jvp(end, [at], [list(changes)])[1]

    def backward(self, arrays: Sequence[Array], slopes: Sequence[Array]) -> list[Array]:
        def to_any_order(arrays: Sequence[Array], slopes: list[Array]) -> list[Array]:
            return jax.vjp(*self._end(arrays))[1](slopes)[0]

        quickly = jax.custom_jvp(lambda arrays, slopes: self._retrace(arrays, slopes))
        quickly.defjvp(lambda primals, tangents: jax.jvp(to_any_order, primals, tangents))
        return quickly(list(arrays), list(slopes))

    def _retrace(self, arrays: Sequence[Array], slopes: list[Array]) -> list[Array]:
        """Run again, keeping the starts of the latest steps, and go back through those. No step is spare."""
        body, start = self.rebuild(arrays)
        parameters = [arrays[i] for i in self.moved[: -len(slopes)]]
        room = _room(start, self.max_steps)

        def recorded(stop: Array) -> tuple[Array, Any, Any]:
            def record(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
                count, now, path = carry
                path = jax.tree.map(
                    lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, count % room, 0), path, now
                )
                return count + 1, _step(self.running, body, now), path

            def unfinished(carry: tuple[Array, Any, Any]) -> Array:
                return any_in_batch(self.running(carry[1])) & (carry[0] < stop)

            empty = jax.tree.map(lambda x: jnp.empty_like(x, shape=(room, *jnp.shape(x))), start)
            return lax.while_loop(unfinished, record, (jnp.zeros_like(stop), start, empty))

        def stretch(carry: tuple[Array, tuple[list[Array], Any]]) -> tuple[Array, tuple[list[Array], Any]]:
            stop, (gains, slope) = carry
            count, end, path = recorded(stop)

            def back(index: Array, carry: tuple[list[Array], Any]) -> tuple[list[Array], Any]:
                place = (count - 1 - index) % room
                then = jax.tree.map(
                    lambda rows: materialize(lax.dynamic_index_in_dim(rows, place, keepdims=False)), path
                )
                pull = jax.vjp(lambda own, x: _step(self.running, self._with(arrays, own)[0], x), parameters, then)[1]
                gained, slope = pull(carry[1])
                return [a + b for a, b in zip(carry[0], gained, strict=True)], slope

            slope = _poisoned(slope, self.running(end) & (stop == self.max_steps))
            return count - room, lax.fori_loop(0, jnp.minimum(count, room), back, (gains, slope))

        last = jax.tree.unflatten(jax.tree.structure(start), slopes)
        first = (jnp.asarray(self.max_steps, jnp.int32), ([jnp.zeros_like(x) for x in parameters], last))
        done = stretch(first) if room == self.max_steps else lax.while_loop(lambda carry: carry[0] > 0, stretch, first)
        return jax.tree.leaves(done[1])


def _room(start: Any, max_steps: int) -> int:
    """How many steps to keep at once. A CPU fills that room with zeros first, which can take longer than the steps."""
    if jax.default_backend() != "cpu":
        return max_steps
    size = sum(jnp.asarray(x).nbytes for x in jax.tree.leaves(start))
    return min(max_steps, max(_BLOCK, _CACHED_BYTES // size))


def _step(running: Callable, body: Callable, carry: T) -> T:
    moving = running(carry)
    return jax.tree.map(lambda new, old: jnp.where(moving, new, old), body(carry), carry)


def _poisoned(tree: T, failed: Bool[Array, ""]) -> T:
    poison = jnp.where(failed, jnp.nan, 1.0)
    return jax.tree.map(lambda x: x * poison.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree)


def _bounded(running: Callable, body: Callable, start: T, max_steps: int) -> T:
    """A checkpointed scan that skips its spare steps."""

    def repeat(function: Callable, start: T, count: int) -> T:
        @jax.checkpoint
        def maybe(carry: T) -> T:
            return lax.cond(any_in_batch(running(carry)), function, lambda same: same, carry)

        return lax.scan(lambda carry, _: (maybe(carry), None), start, length=count)[0]

    end = repeat(lambda carry: repeat(lambda x: _step(running, body, x), carry, _BLOCK), start, -(-max_steps // _BLOCK))
    return _poisoned(end, running(end))

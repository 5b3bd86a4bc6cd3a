"""A function of matrices as a primitive of JAX, with its own derivative and its own way through a batch.

A `custom_jvp` would not do: inside a second derivative, JAX may drop the rule and differentiate the algorithm.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# Fewer matrices than this would leave most of a vector empty.
_LEAST_LANES = 8


class Factorization:
    """Wraps a function of one matrix, and perhaps further arrays, that returns an array or a tuple of arrays.

    Args:
        calls_lapack: then a CPU loops over a batch. jaxlib shares a batched call out to its thread pool and waits.
            When every thread is making such a call, as in a sweep with one device per core, all wait for ever.
        across_lanes: the same function for a batch on the last axis, so that each matrix has one lane of a CPU's
            vectors. For small matrices, calls one by one cost more than their arithmetic.
        largest: the size of matrix up to which `across_lanes` is the quicker.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        calls_lapack: bool = False,
        across_lanes: Callable[..., Array] | None = None,
        largest: int = 0,
    ):
        self.function = function
        self.calls_lapack = calls_lapack
        self.across_lanes = across_lanes
        self.largest = largest
        self.rule: Callable | None = None

        # Every argument of the primitive has one leading axis, the batch.
        self.primitive = Primitive(f"jaxmfenkf_{function.__name__.strip('_')}")
        self.primitive.multiple_results = True
        on_batch = jax.jit(self._on_batch)
        self.primitive.def_impl(on_batch)
        self.primitive.def_abstract_eval(lambda *types: jax.make_jaxpr(on_batch)(*types).out_avals)
        mlir.register_lowering(self.primitive, mlir.lower_fun(on_batch))
        batching.primitive_batchers[self.primitive] = self._merge_batches
        ad.primitive_jvps[self.primitive] = self._differentiate

    def __call__(self, *arrays: Any) -> Any:
        results = [x[0] for x in self.primitive.bind(*(jnp.asarray(x)[None] for x in arrays))]
        return results[0] if len(results) == 1 else tuple(results)

    def defjvp(self, rule: Callable) -> Callable:
        """As for `jax.custom_jvp`."""
        self.rule = rule
        return rule

    def _on_batch(self, *arrays: Array) -> list[Array]:
        batch, size = arrays[0].shape[:2]
        on_cpu = jax.default_backend() == "cpu"
        if batch == 1:
            return [x[None] for x in jax.tree.leaves(self.function(*(x[0] for x in arrays)))]
        if on_cpu and self.across_lanes is not None and batch >= _LEAST_LANES and size <= self.largest:
            return [jnp.moveaxis(self.across_lanes(*(jnp.moveaxis(x, 0, -1) for x in arrays)), -1, 0)]
        if on_cpu and self.calls_lapack:
            return jax.tree.leaves(lax.map(lambda own: self.function(*own), arrays))
        return jax.tree.leaves(jax.vmap(self.function)(*arrays))

    def _merge_batches(self, arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], list[int]]:
        size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
        leading = [
            lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(arrays, axes, strict=True)
        ]
        results = self.primitive.bind(*(lax.collapse(x, 0, 2) for x in leading))
        return [x.reshape(size, -1, *x.shape[1:]) for x in results], [0] * len(results)

    def _differentiate(self, primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        rule = self.rule or functools.partial(jax.jvp, self.function)
        arguments = (tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))
        if len(primals[0]) == 1:  # Batched products are slower, even in a batch of one.
            results, changes = jax.tree.map(lambda x: x[None], rule(*jax.tree.map(lambda x: x[0], arguments)))
        else:
            results, changes = jax.vmap(rule)(*arguments)
        return jax.tree.leaves(results), jax.tree.leaves(changes)


def factorization(**options: Any) -> Callable[[Callable], Factorization]:
    """`Factorization` as a decorator."""
    return functools.partial(Factorization, **options)

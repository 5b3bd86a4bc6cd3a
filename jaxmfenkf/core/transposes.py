"""A linear function with a transpose of its own. Unlike `jax.custom_vjp`, it leaves forward mode working."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# From the fixed arrays, and those that it is linear in.
Linear = Callable[[Sequence[Array], Sequence[Array]], list[Array]]


def with_transpose(
    forward: Linear, backward: Linear, fixed: Sequence[Array], inputs: Sequence[Array], outputs: int
) -> list[Array]:
    """`forward(fixed, inputs)`, whose results are shaped like the last `outputs` inputs. Neither may hold tracers."""
    return _linear.bind(*fixed, *inputs, forward=forward, backward=backward, fixed=len(fixed), outputs=outputs)


def _apply(*arrays: Array, forward: Linear, fixed: int, **_: Any) -> list[Array]:
    return forward(arrays[:fixed], arrays[fixed:])


def _transpose(cotangents: Any, *arrays: Any, backward: Linear, fixed: int, **_: Any) -> list[Array | None]:
    pulled = backward(arrays[:fixed], [ad.instantiate_zeros(x) for x in cotangents])
    return [None] * fixed + [
        x if ad.is_undefined_primal(own) else None for x, own in zip(pulled, arrays[fixed:], strict=True)
    ]


def _differentiate(primals: Any, tangents: Any, **options: Any) -> Any:
    return jax.jvp(
        lambda *arrays: _apply(*arrays, **options), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
    )


def _batch(arrays: Any, axes: Any, *, forward: Linear, backward: Linear, fixed: int, outputs: int) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    inputs = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs[fixed:]
    ]

    def batched(function: Linear) -> Linear:
        return lambda own, linear: jax.vmap(function, (list(axes[:fixed]), 0))(list(own), linear)

    return with_transpose(batched(forward), batched(backward), arrays[:fixed], inputs, outputs), [0] * outputs


_linear = Primitive("jaxmfenkf_linear")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *shapes, outputs, **_: [x.update(weak_type=False) for x in shapes[-outputs:]])
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.primitive_batchers[_linear] = _batch

"""The QG model's stencil, with a reverse mode as fast as the stencil itself.

Transposed term by term, a stencil becomes dozens of padded arrays, ten times slower. But Arakawa's Jacobian
and the central difference are skew-symmetric and the Laplacian is symmetric, so the transpose is the same
stencil with other signs. JAX lets only a primitive declare its transpose.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Scalar

from jaxmfenkf.core.numerics import materialize
from jaxmfenkf.models.qg.layout import Layout, Packed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def transport(layout: Layout, psi: Packed, omega: Packed, beta: Scalar, viscosity: Scalar) -> Packed:
    """J(ψ, ω) + β ψ_x + ν Δω."""
    change = layout.jacobian(psi, omega) + beta * layout.x_derivative(psi) + viscosity * layout.laplacian(omega)
    return layout.embed(change, psi)


@functools.partial(transport.defjvp, symbolic_zeros=True)
def _transport_jvp(layout: Layout, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    psi, omega, beta, viscosity = primals
    zero = jnp.zeros_like(beta)
    terms = (
        lambda d_psi: _linear.bind(d_psi, omega, zero + 1, beta, zero, layout=layout),
        lambda d_omega: _linear.bind(d_omega, psi, zero - 1, zero, viscosity, layout=layout),
        lambda d_beta: d_beta * layout.embed(layout.x_derivative(psi), psi),
        lambda d_viscosity: d_viscosity * layout.embed(layout.laplacian(omega), psi),
    )
    parts = [term(d) for term, d in zip(terms, tangents, strict=True) if not isinstance(d, SymbolicZero)]
    return transport(layout, *primals), sum(parts[1:], parts[0]) if parts else jnp.zeros_like(psi)


def _apply(a: Packed, b: Packed, sign: Scalar, beta: Scalar, viscosity: Scalar, *, layout: Layout) -> Packed:
    """sign · J(a, b) + β a_x + ν Δa, over any leading axes. Whatever `a` holds on the walls is ignored."""
    if a.ndim > 3:
        return jax.vmap(functools.partial(_apply, layout=layout))(a, b, sign, beta, viscosity)
    interior = np.pad(np.ones((layout.ny, 1, layout.nx), bool), ((1, layout.rows - layout.ny - 1), (0, 0), (1, 0)))
    a = materialize(jnp.where(interior, a, 0))
    change = sign * layout.jacobian(a, b) + beta * layout.x_derivative(a) + viscosity * layout.laplacian(a)
    return layout.embed(change, a)


def _transpose(
    cotangent: Any, _: Any, b: Packed, sign: Scalar, beta: Scalar, viscosity: Scalar, *, layout: Layout
) -> list:
    return [
        _linear.bind(ad.instantiate_zeros(cotangent), b, *map(jnp.negative, (sign, beta)), viscosity, layout=layout),
        *[None] * 4,
    ]


def _differentiate(primals: Any, tangents: Any, *, layout: Layout) -> Any:
    return jax.jvp(functools.partial(_apply, layout=layout), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _batch(arguments: Any, axes: Any, *, layout: Layout) -> tuple[Packed, int]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    leading = [jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    return _linear.bind(*leading, layout=layout), 0


_linear = Primitive("jaxmfenkf_linear_transport")
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda a, *_, layout: a.update(weak_type=False))
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _differentiate
batching.primitive_batchers[_linear] = _batch

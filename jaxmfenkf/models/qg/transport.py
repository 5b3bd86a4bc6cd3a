"""The QG model's stencil, with derivatives as fast as the stencil itself.

Transposed term by term, a stencil becomes dozens of padded arrays, ten times slower. But Arakawa's Jacobian
and the central difference are skew-symmetric and the Laplacian is symmetric, so the transpose is the same
stencil with other signs.

The Jacobian takes differences of its second argument. XLA would store those that two stencils have in common, which is
slower than repeating them, so each has another second argument.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Scalar

from jaxmfenkf.core.numerics import materialize
from jaxmfenkf.core.transposes import with_transpose
from jaxmfenkf.models.qg.layout import FlatLayout, Packed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def transport(layout: FlatLayout, psi: Packed, omega: Packed, beta: Scalar, viscosity: Scalar) -> Packed:
    """J(ψ, ω) + β ψ_x + ν Δω."""
    change = layout.jacobian(psi, omega) + beta * layout.x_derivative(psi) + viscosity * layout.laplacian(omega)
    return layout.embed(change, psi, omega)


@functools.partial(transport.defjvp, symbolic_zeros=True)
def _transport_jvp(layout: FlatLayout, primals: Any, tangents: Any) -> tuple[Packed, Packed]:
    (psi, omega, *_), (*fields, d_beta, d_viscosity) = primals, tangents
    change = jnp.zeros_like(psi)
    if not all(isinstance(x, SymbolicZero) for x in fields):
        fields = [change if isinstance(x, SymbolicZero) else x for x in fields]
        tangent, adjoint = functools.partial(_tangent, layout), functools.partial(_adjoint, layout)
        (change,) = with_transpose(tangent, adjoint, primals, fields, 1)
    if not isinstance(d_beta, SymbolicZero):
        change += d_beta * layout.embed(layout.x_derivative(psi), psi)
    if not isinstance(d_viscosity, SymbolicZero):
        change += d_viscosity * layout.embed(layout.laplacian(omega), psi)
    return transport(layout, *primals), change


def _tangent(layout: FlatLayout, primals: Sequence[Array], changes: Sequence[Packed]) -> list[Packed]:
    (psi, omega, beta, viscosity), (d_psi, d_omega) = primals, changes
    advection = layout.jacobian(psi, d_omega) - layout.jacobian(omega, d_psi)
    return [layout.embed(advection + beta * layout.x_derivative(d_psi) + viscosity * layout.laplacian(d_omega), d_psi)]


def _adjoint(layout: FlatLayout, primals: Sequence[Array], slopes: Sequence[Packed]) -> list[Packed]:
    """Whatever the slope holds on the walls is ignored."""
    psi, omega, beta, viscosity = primals
    interior = np.pad(np.ones((layout.ny, 1, layout.nx), bool), ((1, layout.rows - layout.ny - 1), (0, 0), (1, 0)))
    slope = materialize(jnp.where(interior, slopes[0], 0))
    of_psi = layout.jacobian(omega, slope) - beta * layout.x_derivative(slope)
    of_omega = layout.jacobian(slope, psi) + viscosity * layout.laplacian(slope)
    return [layout.embed(of_psi, slope, omega), layout.embed(of_omega, slope, psi)]

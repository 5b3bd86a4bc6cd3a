"""The 1.5-layer QG model of Sakov and Oke (2008)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import check_count, check_range
from jaxmfenkf.core.numerics import as_leaf, materialize, replace
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.qg.layout import FlatLayout, Packed
from jaxmfenkf.models.qg.poisson import solve_poisson
from jaxmfenkf.models.qg.transport import transport

_FROUDE, _ROSSBY = 1600.0, 1e-5


class ReducedGravityQG(Model):
    """q_t = −ψ_x − εJ(ψ, q) − AΔ³ψ − 2π sin 2πy on the unit square, with q = Δψ − Fψ, F = 1600 and ε = 10⁻⁵.

    The state is ψ on the interior points. ψ, Δψ and Δ²ψ are 0 on the walls. The signs are those of Sakov's program.

    Args:
        size: the number of interior points each way. RK4's steps are 1.25 at 127, and grow with the spacing.
        friction: A.
    """

    size: int = eqx.field(static=True)
    friction: Scalar
    step_factor: float = eqx.field(static=True, default=1.0)

    def __init__(self, size: int = 127, friction: ArrayLike = 2e-12):
        check_count("size", size, 3)
        check_range("friction", friction, 0, closed=True)
        self.size, self.friction = int(size), as_leaf(friction)
        self.step_factor = 1.0

    @property
    def grid(self) -> Grid:
        spacing = 1 / (self.size + 1)
        return Grid((self.size, self.size), origin=spacing, spacing=spacing, boundary="zero")

    @property
    def divides_well(self) -> bool:
        return self.size > 32

    def resized(self, shape: tuple[int, ...]) -> "ReducedGravityQG":
        """A coarser grid needs more friction, for what it does not resolve."""
        ratio = (self.size + 1) / (shape[0] + 1)
        return replace(self, size=shape[0], friction=self.friction * ratio**4)

    def with_longer_steps(self, factor: float) -> "ReducedGravityQG":
        return replace(self, step_factor=self.step_factor * factor)

    def advance(self, states: Float[ArrayLike, "... y x"], duration: ArrayLike) -> Float[Array, "... y x"]:
        return self._advance(self._checked(states), duration)

    @compiled
    def _advance(self, psi: Array, duration: ArrayLike) -> Array:
        layout = FlatLayout(self.size, self.size, 1, _FROUDE)
        wind = np.zeros((layout.rows, 1, self.size + 1), psi.dtype)
        wind[1 : self.size + 1, :, 1:] = 2 * np.pi * np.sin(2 * np.pi * self.grid.coordinates()["y"])[:, None, None]
        beta, friction = jnp.asarray(-1 / _ROSSBY, psi.dtype), jnp.asarray(self.friction, psi.dtype)

        def tendency(omega: Packed) -> Packed:
            """Of ω = −q."""
            omega = materialize(omega)
            flow = materialize(solve_poisson(layout, omega, "auto"))
            smooth = materialize(layout.embed(layout.laplacian(materialize(_FROUDE * flow - omega)), flow))
            damping = friction * layout.embed(layout.laplacian(smooth), flow)
            return transport(layout, materialize(-_ROSSBY * flow), omega, beta, 0 * beta) + damping + wind

        def together(members: Array) -> Array:
            omega = materialize(layout.curl(layout.pack(members)))
            omega = RK4(step=self.step_factor * 5 / math.ceil((self.size + 1) / 32)).integrate(
                tendency, omega, duration
            )
            return layout.unpack(solve_poisson(layout, omega, "auto"), members.shape)

        # One member at a time stays in a CPU's cache.
        members = psi.reshape(-1, self.size, self.size)
        return (lax.map(together, members) if jax.default_backend() == "cpu" else together(members)).reshape(psi.shape)

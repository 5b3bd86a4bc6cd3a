"""The barotropic quasi-geostrophic double gyre."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import check_choice, check_count, check_range
from jaxmfenkf.core.numerics import as_leaf, materialize, replace
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4, Integrator
from jaxmfenkf.models.base import InnerProduct, Model
from jaxmfenkf.models.qg.layout import FlatLayout, Packed
from jaxmfenkf.models.qg.poisson import SOLVERS, solve_poisson
from jaxmfenkf.models.qg.transport import transport

DAY = 24 * 80 / 176251.2
"""One day in the model's time units: 80 units are 20.12 years."""

_CACHED_BYTES, _PIECES = 2**17, 8

Fields = Float[Array, "... ny nx"]


class QG(Model):
    """ω_t = J(ψ, ω) + (ψ_x + F)/Ro + Δω/Re on [0, 1] × [0, 2], with ω = −Δψ and F = sin π(y − 1).

    This is equation 5.1 of Popov et al. (2021). The state is the streamfunction ψ on the interior points, (ny, nx).

    Args:
        nx, ny: the numbers of interior points.
        reynolds, rossby: Re and Ro.
        integrator: by default RK4 with each step chosen from the flow.
        poisson: "blocks", "matmul", or "auto" for the first on a CPU and the second elsewhere.
        speed_limit: a flow with |u| + |v| above this has blown up. Its forecast is NaN, at once.
    """

    nx: int = eqx.field(static=True)
    ny: int = eqx.field(static=True)
    reynolds: Scalar
    rossby: Scalar
    integrator: Integrator
    poisson: str = eqx.field(static=True)
    speed_limit: float = eqx.field(static=True)

    def __init__(
        self,
        nx: int = 63,
        ny: int = 127,
        reynolds: ArrayLike = 450.0,
        rossby: ArrayLike = 0.0036,
        *,
        integrator: Integrator | None = None,
        poisson: str = "auto",
        speed_limit: float = 1000.0,
    ):
        check_count("nx", nx, 3)
        check_count("ny", ny, 3)
        check_range("reynolds", reynolds, 0)
        check_range("rossby", rossby, 0)
        check_choice("poisson", poisson, SOLVERS)
        self.nx, self.ny = int(nx), int(ny)
        self.reynolds, self.rossby = as_leaf(reynolds), as_leaf(rossby)
        self.integrator = integrator or RK4()
        self.poisson, self.speed_limit = poisson, speed_limit

    @property
    def grid(self) -> Grid:
        spacing = (self._layout.dy, self._layout.dx)
        return Grid((self.ny, self.nx), origin=spacing, spacing=spacing, boundary="zero")

    @property
    def divides_well(self) -> bool:
        return self.nx * self.ny > 1000

    @property
    def is_plain_data(self) -> bool:
        return type(self) is QG

    @property
    def _layout(self) -> FlatLayout:
        return FlatLayout(self.nx, self.ny)

    def check(self, state: Fields, duration: float, **drivers: ArrayLike) -> None:
        """The shapes are right by construction, and tracing the solver takes a while."""

    def resized(self, shape: tuple[int, ...]) -> "QG":
        for size in shape:
            check_count("Each side of a QG grid", size, 3)
        return replace(self, ny=shape[0], nx=shape[1])

    @compiled
    def tendency(self, psi: Fields) -> Fields:
        """ψ_t.

        Args:
            psi: (..., ny, nx), streamfunctions.
        """
        psi = self._checked(psi)
        packed = self._layout.pack(psi)
        return self._layout.unpack(self._invert(self._rhs(psi.dtype)(packed, self._curl(packed))), psi.shape)

    @compiled
    def vorticity(self, psi: Fields) -> Fields:
        """ω = −Δψ.

        Args:
            psi: (..., ny, nx), streamfunctions.
        """
        psi = self._checked(psi)
        return self._layout.unpack(self._curl(self._layout.pack(psi)), psi.shape)

    @compiled
    def streamfunction(self, omega: Fields) -> Fields:
        """The ψ for which −Δψ = ω.

        Args:
            omega: (..., ny, nx), vorticities.
        """
        omega = self._checked(omega)
        return self._layout.unpack(self._invert(self._layout.pack(omega)), omega.shape)

    def advance(self, states: Float[ArrayLike, "... ny nx"], duration: ArrayLike) -> Fields:
        # As an array, a new duration does not recompile.
        return self._advance(self._checked(states), as_leaf(duration))

    @compiled
    def _advance(self, psi: Fields, duration: Scalar) -> Fields:
        # A CPU is fastest on groups of members that fit its cache. Each group also takes only the steps it needs.
        members = psi.reshape(-1, self.ny, self.nx)
        fitting = max(1, _CACHED_BYTES // (self.ny * self.nx * psi.dtype.itemsize))
        if jax.default_backend() != "cpu" or len(members) <= 2 * fitting:
            return self._advance_together(psi, duration)
        size = min(range(1, 2 * fitting + 1), key=lambda size: (-len(members) % size, abs(size - fitting)))
        groups = members.reshape(-1, size, self.ny, self.nx)
        return lax.map(lambda group: self._advance_together(group, duration), groups).reshape(psi.shape)

    def _advance_together(self, psi: Fields, duration: Scalar) -> Fields:
        rhs = self._rhs(psi.dtype)

        # Stepping ω rather than ψ saves a Laplacian in every stage.
        def rated(omega: Packed) -> tuple[Packed, Scalar]:
            flow = self._invert(omega)
            return rhs(flow, omega), self._rate(lax.stop_gradient(flow))

        def tendency(omega: Packed) -> Packed:
            omega = materialize(omega)
            return rhs(self._invert(omega), omega)

        omega = self.integrator.integrate(tendency, self._curl(self._layout.pack(psi)), duration, rated)
        return self._layout.unpack(self._invert(omega), psi.shape)

    def _invert(self, omega: Packed) -> Packed:
        return solve_poisson(self._layout, omega, self.poisson)

    def _curl(self, psi: Packed) -> Packed:
        return materialize(self._layout.curl(psi))

    def _rhs(self, dtype: np.dtype) -> Callable[[Packed, Packed], Packed]:
        """ω_t from ψ and ω. Its coefficients are worked out here, outside the loop over steps."""
        layout = self._layout
        beta, viscosity = (1 / jnp.asarray(number, dtype) for number in (self.rossby, self.reynolds))
        wind = np.zeros((layout.rows, 1, self.nx + 1), dtype)
        wind[1 : self.ny + 1, :, 1:] = np.sin(np.pi * (self.grid.coordinates()["y"] - 1))[:, None, None]
        forcing = beta * wind
        return lambda psi, omega: transport(layout, psi, omega, beta, viscosity) + forcing

    def _rate(self, psi: Packed) -> Scalar:
        """A bound on the fastest mode: advection, viscosity, and the gravest Rossby wave."""
        layout = self._layout
        u, v = jnp.abs(layout.y_derivative(psi)), jnp.abs(layout.x_derivative(psi))
        advection = _largest(u * (1 / layout.dx) + v * (1 / layout.dy))
        viscosity = 4 * (layout.dx**-2 + layout.dy**-2) / jnp.asarray(self.reynolds, psi.dtype)
        waves = 1 / (np.pi * 5**0.5) / jnp.asarray(self.rossby, psi.dtype)
        rate = jnp.hypot(advection, viscosity) + waves
        return jnp.where(advection * min(layout.dx, layout.dy) <= self.speed_limit, rate, jnp.nan)

    def inner_product(self, name: str | None = None) -> InnerProduct:
        """One of "vorticity" (the default, and the paper's: Simpson's rule for ∫ω₁ω₂), "energy" or "euclidean"."""
        name = name or "vorticity"
        check_choice("inner_product", name, ["vorticity", "energy", "euclidean"])
        dx, dy = self._layout.dx, self._layout.dy
        if name == "vorticity":
            simpson = np.outer(_simpson_weights(self.ny, dy), _simpson_weights(self.nx, dx))
            return lambda psi: host_vorticity(simpson * host_vorticity(psi))
        return (lambda psi: dx * dy * host_vorticity(psi)) if name == "energy" else (lambda psi: psi)


def _largest(values: Float[Array, " points"]) -> Scalar:
    """XLA's CPU reductions are several times slower than its maxima of whole arrays, so those go first."""
    if jax.default_backend() != "cpu":
        return values.max()
    size = -(-len(values) // _PIECES)
    starts = np.minimum(size * np.arange(_PIECES), len(values) - size)
    return materialize(functools.reduce(jnp.maximum, (values[start : start + size] for start in starts))).max()


def host_vorticity(psi: Float[np.ndarray, "... ny nx"]) -> Float[np.ndarray, "... ny nx"]:
    """−Δψ in NumPy, which keeps float64 whatever JAX's mode."""
    layout = FlatLayout(psi.shape[-1], psi.shape[-2])
    omega = 2 * (layout.dx**-2 + layout.dy**-2) * psi
    for axis, spacing in ((-1, layout.dx), (-2, layout.dy)):
        target, source = np.moveaxis(omega, axis, 0), np.moveaxis(psi * spacing**-2, axis, 0)
        target[1:] -= source[:-1]
        target[:-1] -= source[1:]
    return omega


def _simpson_weights(size: int, spacing: float) -> Float[np.ndarray, " size"]:
    """Interior weights. Simpson's rule needs an odd size; an even one takes the trapezoidal rule."""
    return spacing * (np.where(np.arange(size) % 2 == 0, 4 / 3, 2 / 3) if size % 2 else np.ones(size))

"""Surface quasi-geostrophic turbulence between two lids (Tulloch and Smith 2009), in Jeffrey Whitaker's set-up."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Scalar

from jaxmfenkf.core.compilation import compiled
from jaxmfenkf.core.errors import InputError, check_count, check_range
from jaxmfenkf.core.numerics import as_leaf, replace
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.integrators import RK4
from jaxmfenkf.models.base import Model

Spectrum = Complex[Array, "2 y half"]

# Lengths are in kilometres, and times in hours.
_WIDTH = 20_000.0
_DEPTH = 10.0
_CORIOLIS = 0.36
_BUOYANCY_FREQUENCY = 36.0
_METRES_A_SECOND = 3.6
# ∂ψ/∂z for one kelvin: g / (f θ₀), with g = 9.8 m/s² and θ₀ = 300 K.
_SHEAR_OF_A_KELVIN = 9.8e-3 * 3600**2 / (_CORIOLIS * 300)
_RELAXATION_TIME = 240.0
_DIFFUSION_ORDER = 8


class SQG(Model):
    """Potential temperature on two lids, in kelvin, advected by the flow that it induces. Time is in hours.

    The box is doubly periodic, 20,000 km wide and 10 km deep, with f = 10⁻⁴ s⁻¹ and N² = 10⁻⁴ s⁻². The temperature is
    relaxed over 10 days to that of a jet. The model is spectral, and free of aliasing.

    Args:
        size: the even number of points each way. The state has the shape (2, size, size).
        jet: its speed from lid to lid, in m/s.
        damping: the hours in which diffusion of order 8 damps the grid's shortest wave by e.
        integrator: by default RK4, with steps of 15 minutes at a size of 96 that grow with the spacing.
    """

    size: int = eqx.field(static=True)
    jet: Scalar
    damping: Scalar
    integrator: RK4

    def __init__(self, size: int = 96, jet: ArrayLike = 20.0, damping: ArrayLike = 12.0, integrator: RK4 | None = None):
        check_count("size", size, 4)
        if size % 2:
            raise InputError(f"An SQG grid has an even number of points each way, not {size}.")
        check_range("damping", damping, 0)
        self.size = int(size)
        self.jet = as_leaf(jet)
        self.damping = as_leaf(damping)
        self.integrator = integrator or RK4(step=24 / size)

    @property
    def grid(self) -> Grid:
        spacing = _WIDTH / self.size
        return Grid(
            (2, self.size, self.size),
            names=("lid", "y", "x"),
            spacing=(1, spacing, spacing),
            boundary=("none", "periodic", "periodic"),
        )

    @property
    def divides_well(self) -> bool:
        return self.size >= 32

    @property
    def is_plain_data(self) -> bool:
        return type(self) is SQG

    def resized(self, shape: tuple[int, ...]) -> "SQG":
        """A coarser grid takes longer steps, and needs quicker damping for the scales that it leaves out."""
        size = 2 * math.ceil(shape[-1] / 2)
        ratio = self.size / size
        return replace(self, size=size, damping=self.damping / ratio**2, integrator=self.integrator.lengthened(ratio))

    def advance(self, states: Float[ArrayLike, "... 2 y x"], duration: ArrayLike) -> Float[Array, "... 2 y x"]:
        return self._advance(self._checked(states), as_leaf(duration))

    @compiled
    def _advance(self, states: Array, duration: Scalar) -> Array:
        members = states.reshape(-1, *self.shape)
        waves = _Waves(self.size, states.dtype)
        background = jnp.fft.rfft2(self.jet.astype(states.dtype) * waves.jet)
        diffusion = waves.shortness**_DIFFUSION_ORDER / self.damping.astype(states.dtype)

        def tendency(pair: Float[Array, "2 2 y half"]) -> Array:
            theta = lax.complex(pair[0], pair[1])
            change = (background - theta) / _RELAXATION_TIME - waves.advection(theta) - diffusion * theta
            return jnp.stack([change.real, change.imag])

        def one(state: Array) -> Array:
            theta = jnp.fft.rfft2(state) * waves.kept
            pair = self.integrator.integrate(tendency, jnp.stack([theta.real, theta.imag]), duration)
            return jnp.fft.irfft2(lax.complex(pair[0], pair[1]), self.shape[1:])

        # One member at a time stays in a CPU's cache.
        advanced = lax.map(one, members) if jax.default_backend() == "cpu" else jax.vmap(one)(members)
        return advanced.reshape(states.shape)


class _Waves:
    """The constant arrays of one grid, each of shape (1, y, half) but for `jet`."""

    def __init__(self, size: int, dtype: np.dtype):
        self.size = size
        rows = np.fft.fftfreq(size, 1 / size)[None, :, None]
        columns = np.arange(size // 2 + 1)[None, None, :]
        kept = (np.abs(rows) < size // 2) & (columns < size // 2)
        number = np.hypot(rows, columns)
        unit = 2 * np.pi / _WIDTH
        self.kept = kept.astype(dtype)
        self.along_y = (unit * rows * kept).astype(dtype)
        self.along_x = (unit * columns * kept).astype(dtype)
        # Capped, so that the corners of the spectrum do not limit the step.
        self.shortness = np.minimum(number / (size / 2), 1.1).astype(dtype)

        # ψ on each lid, from the temperature there and on the other one.
        depth_ratio = unit * np.where(number > 0, number, 1) * _BUOYANCY_FREQUENCY * _DEPTH / _CORIOLIS
        scale = np.array([-1, 1])[:, None, None] * _SHEAR_OF_A_KELVIN * _DEPTH / depth_ratio
        self.from_own = (scale / np.tanh(depth_ratio)).astype(dtype)
        self.from_other = (-scale / np.sinh(depth_ratio)).astype(dtype)

        # The temperature of a jet of 1 m/s, half of it on each lid.
        gravest = unit * _BUOYANCY_FREQUENCY * _DEPTH / _CORIOLIS
        amplitude = _METRES_A_SECOND * gravest / (2 * unit * _DEPTH * np.tanh(gravest / 2)) / _SHEAR_OF_A_KELVIN
        profile = -amplitude * np.cos(2 * np.pi * np.arange(size) / size)
        self.jet = np.broadcast_to(profile[None, :, None], (2, size, size)).astype(dtype)

    def advection(self, theta: Spectrum) -> Spectrum:
        """ψ_x θ_y − ψ_y θ_x. The product is taken on a grid with 3/2 as many points each way."""
        half = self.size // 2
        padded = 3 * half
        psi = self.from_own * theta + self.from_other * theta[::-1]

        def on_padded_grid(spectrum: Spectrum) -> Array:
            gap = jnp.zeros((2, padded - self.size, half + 1), spectrum.dtype)
            return jnp.fft.irfft2(
                jnp.concatenate([spectrum[:, :half], gap, spectrum[:, half:]], axis=1), (padded, padded)
            )

        psi_x, theta_x = (on_padded_grid(1j * self.along_x * field) for field in (psi, theta))
        psi_y, theta_y = (on_padded_grid(1j * self.along_y * field) for field in (psi, theta))
        product = jnp.fft.rfft2(psi_x * theta_y - psi_y * theta_x)[..., : half + 1]
        return (padded / self.size) ** 2 * self.kept * jnp.concatenate([product[:, :half], product[:, -half:]], axis=1)

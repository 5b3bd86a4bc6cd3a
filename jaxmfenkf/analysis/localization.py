"""Tapers that damp covariances with distance."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.numerics import safe_sqrt
from jaxmfenkf.geometry.base import Geometry


def gaussian(squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
    exponent = squared_distance / (-2 * radius**2)
    # Cut at e⁻⁴⁰: products of smaller numbers become subnormal, which some processors handle slowly.
    return jnp.where(exponent < -40, 0, jnp.exp(exponent))


def gaspari_cohn(squared_distance: Float[Array, "..."], radius: Scalar) -> Float[Array, "..."]:
    """Gaspari and Cohn (1999), with half-width 1.82 radii: close to the Gaussian, and zero past 3.64 radii."""
    r = safe_sqrt(squared_distance) / (1.82 * radius)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    s = jnp.clip(r, 1, 2)
    far = (2 - s) ** 4 * (2 * s**2 + 4 * s - 1) / (24 * s)
    return jnp.where(r <= 1, near, far)


TAPERS = {"gaussian": gaussian, "gaspari-cohn": gaspari_cohn}


class Localization(eqx.Module):
    """How far an observation reaches.

    Attributes:
        local: each patch solves its own problem with its `neighbours` nearest observations. Otherwise the
            covariances of one global problem are tapered.
        of_ensemble: the taper applies to the ensemble's covariance, and not to the climatology's alone.
    """

    radius: Scalar
    taper: str = eqx.field(static=True)
    local: bool = eqx.field(static=True, default=False)
    neighbours: int | None = eqx.field(static=True, default=None)
    patch: int = eqx.field(static=True, default=1)
    of_ensemble: bool = eqx.field(static=True, default=True)

    def between(self, grid: Geometry, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return TAPERS[self.taper](grid.squared_distances(a, b), self.radius)

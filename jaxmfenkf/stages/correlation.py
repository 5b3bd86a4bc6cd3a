"""Localization by sample correlation, for parameters and values that have no place."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.core.numerics import as_leaf, safe_sqrt
from jaxmfenkf.stages.tapers import Gaussian


class Correlation(Gaussian):
    """Damps the gain from an observation to a variable unless their correlation stands out from chance.

    With a `localization` radius too, variables that have a place are tapered by distance instead.

    Args:
        threshold: the correlation that gets half the weight, in standard errors of 1/√(members − 1).
    """

    threshold: Scalar = eqx.field(default=2.0, converter=as_leaf)

    def of_correlation(self, correlation: Float[Array, "..."], members: int | Array) -> Float[Array, "..."]:
        # Fisher's z, squared, so that a near-perfect correlation counts however few the members.
        squared = jnp.minimum(correlation**2, 1 - 1e-6)
        size = safe_sqrt(squared)
        z = jnp.log((1 + size) / (1 - size)) / 2  # Several times quicker than `arctanh`.
        surprise = (z**2 * (members - 1) / self.threshold**2) ** 2
        return surprise / (1 + surprise)

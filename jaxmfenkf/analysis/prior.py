"""The forecast covariance, as the observations see it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.observing_system import ObservingSystem
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import matmul, member_sum, ratio_or, safe_sqrt
from jaxmfenkf.observations.noise import Noise

_SAMPLES_AT_UNIT_RIDGE = 13


class Blend(NamedTuple):
    """The factors on the ensembles' covariance and on the climatology's, which is that of the snapshots."""

    ensemble: Scalar | float = 1.0
    climate: Scalar | None = None


class Prior(NamedTuple):
    """P = blend.ensemble · Gᵀ diag(signs) G + blend.climate · P_climate.

    Attributes:
        noise: R.
        observed: GHᵀ.
        blocks: the numbers of G's rows that each ensemble gives.
    """

    observing: ObservingSystem
    noise: Noise
    observed: Float[Array, "rows count"]
    blocks: tuple[int, ...]
    signs: Float[np.ndarray, " rows"] | None
    blend: Blend

    @property
    def weighted(self) -> Float[Array, "rows count"]:
        """The rows whose product with `observed` is the ensembles' part of HPHᵀ."""
        if self.signs is None:
            return self.blend.ensemble * self.observed
        return self.blend.ensemble * (self.signs[:, None] * self.observed)

    def variances(self) -> Float[Array, " count"]:
        """The diagonal of HPHᵀ."""
        variances = jnp.maximum(member_sum(self.weighted * self.observed), 0)
        if self.blend.climate is None or self.observing.observed_climate is None:
            return variances
        return variances + self.blend.climate * member_sum(self.observing.observed_climate**2)

    def relative_variances(self) -> Float[Array, " count"]:
        """Those over the error variances, and 0 where a value is not used."""
        return jnp.where(self.noise.used, self.variances() / self.noise.deviation**2, 0)

    def variance_over_ensembles(self) -> Scalar | float:
        """How many times larger the whole covariance is than the ensembles' own, at the observations."""
        if self.blend.climate is None:
            return 1.0
        own = self._replace(blend=Blend()).relative_variances().sum()
        return ratio_or(1, self.relative_variances().sum(), own)

    def stacked(self, rows: Float[Array, "rows size"], climate: Float[Array, "modes size"] | None) -> Array:
        """Rows whose Gram matrix is P, from the ensembles' and the climatology's in one space."""
        if self.blend.climate is None:
            return rows
        own = safe_sqrt(jnp.asarray(self.blend.ensemble, rows.dtype)) * rows
        if climate is None:
            return own
        return jnp.concatenate([own, safe_sqrt(self.blend.climate) * climate])

    @property
    def stacked_observed(self) -> Float[Array, "rows count"]:
        """Rows whose Gram matrix is HPHᵀ."""
        return self.stacked(self.observed, self.observing.observed_climate)

    def whitened(self, innovations: Innovations) -> Innovations:
        return innovations._replace(rows=self.noise.whiten(innovations.rows))


def shrinkage_blend(
    observed: Float[Array, "members count"], target: Float[Array, "count count"], noise: Noise
) -> Blend:
    """(1 − γ, γμ) of the Rao-Blackwellized Ledoit-Wolf estimator (Chen et al. 2010), in observation space.

    Both are measured in the norm of the target plus a ridge. With none, the target's least directions rule μ: that
    covers what a few members miss, but feeds noise to more members, whose spread then raises μ again.
    """
    samples = len(observed) - 1

    # As correlations, which have no units. A value that never varies in the snapshots says nothing of the scale.
    used = noise.used & (jnp.diagonal(target) > 0)
    scale = jnp.where(used, jnp.where(used, jnp.diagonal(target), 1) ** -0.5, 0)
    target = target * scale[:, None] * scale[None]

    rounding = 16 * jnp.finfo(target.dtype).eps * used.sum().astype(target.dtype)
    ridge = rounding + (samples / _SAMPLES_AT_UNIT_RIDGE) ** 4
    factor = whitener((target + ridge * jnp.eye(len(target), dtype=target.dtype)) / (1 + ridge))
    target = matmul(matmul(factor, target), factor.T)
    relative = matmul(factor, (observed * scale[None]).T)

    gram = matmul(relative.T, relative)
    trace = jnp.trace(gram)
    trace_of_square = jnp.sum(gram**2)
    mu = trace / jnp.where(used.any(), jnp.trace(target), 1)
    overlap = jnp.sum(relative * matmul(target, relative))
    distance = trace_of_square - 2 * mu * overlap + mu**2 * jnp.sum(target**2)

    # The numerator vanishes for two members; rounding must not make it negative.
    numerator = jnp.maximum((samples - 2) * trace_of_square / samples + trace**2, 0)
    denominator = (samples + 2) * distance
    is_partial = numerator < denominator
    gamma = jnp.where(is_partial, numerator / jnp.where(is_partial, denominator, 1), 1)
    return Blend(1 - gamma, gamma * mu)

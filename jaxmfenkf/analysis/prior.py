"""The forecast covariance, as the observations see it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.observing import ObservingSystem
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import matmul, member_sum, safe_sqrt
from jaxmfenkf.observations.noise import Noise

_SAMPLES_AT_UNIT_RIDGE = 13


class Prior(NamedTuple):
    """P = ensemble_share · Gᵀ diag(signs) G + climate_share · P_climate, and `observed` is G Hᵀ.

    `blocks` are the numbers of G's rows that each ensemble gives.
    """

    observing: ObservingSystem
    noise: Noise
    observed: Float[Array, "rows count"]
    blocks: tuple[int, ...]
    signs: Float[np.ndarray, " rows"] | None
    ensemble_share: Scalar | float
    climate_share: Scalar | None

    @property
    def weighted(self) -> Float[Array, "rows count"]:
        return self.ensemble_share * (self.observed if self.signs is None else self.signs[:, None] * self.observed)

    def variances(self) -> Float[Array, " count"]:
        """The diagonal of HPHᵀ."""
        variances = jnp.maximum(member_sum(self.weighted * self.observed), 0)
        if self.climate_share is None or self.observing.observed_climate is None:
            return variances
        return variances + self.climate_share * member_sum(self.observing.observed_climate**2)

    def relative_variances(self) -> Float[Array, " count"]:
        """Those over the error variances, and 0 where a value is not used."""
        return jnp.where(self.noise.used, self.variances() / self.noise.deviation**2, 0)

    def variance_over_ensembles(self) -> Scalar | float:
        """How many times larger the whole covariance is than the ensembles' own, at the observations."""
        if self.climate_share is None:
            return 1.0
        whole, own = (
            x.relative_variances().sum() for x in (self, self._replace(ensemble_share=1.0, climate_share=None))
        )
        return jnp.where(own > 0, whole / jnp.where(own > 0, own, 1), 1)

    def stacked(self, rows: Float[Array, "rows size"], climate: Float[Array, "modes size"] | None) -> Array:
        """Rows whose Gram matrix is P, from the ensembles' and the climatology's in one space."""
        if self.climate_share is None:
            return rows
        own = safe_sqrt(jnp.asarray(self.ensemble_share, rows.dtype)) * rows
        return own if climate is None else jnp.concatenate([own, safe_sqrt(self.climate_share) * climate])

    @property
    def localization(self) -> Localization:
        return self.observing.localization  # type: ignore[return-value]

    def whitened(self, innovations: Innovations) -> Innovations:
        return innovations._replace(rows=self.noise.whiten(innovations.rows))


def shrinkage_shares(
    observed: Float[Array, "members count"], target: Float[Array, "count count"], noise: Noise
) -> tuple[Scalar, Scalar]:
    """(1 − γ, γμ) of the Rao-Blackwellized Ledoit-Wolf estimator (Chen et al. 2010), in observation space.

    Both are measured in the norm of the target plus a ridge. With none, the target's least directions rule μ: that
    covers what a few members miss, but feeds noise to more members, whose spread then raises μ again.
    """
    samples, identity = len(observed) - 1, jnp.eye(len(target), dtype=target.dtype)
    # As correlations, which have no units. A value that never varies in the snapshots says nothing of the scale.
    used = noise.used & (jnp.diagonal(target) > 0)
    scale = jnp.where(used, jnp.where(used, jnp.diagonal(target), 1) ** -0.5, 0)
    target = target * scale[:, None] * scale[None]
    rounding = 16 * jnp.finfo(target.dtype).eps * used.sum().astype(target.dtype)
    ridge = rounding + (samples / _SAMPLES_AT_UNIT_RIDGE) ** 4
    factor = whitener((target + ridge * identity) / (1 + ridge))
    target = matmul(matmul(factor, target), factor.T)
    relative = matmul(factor, (observed * scale[None]).T)
    gram = matmul(relative.T, relative)
    first, second = jnp.trace(gram), jnp.sum(gram**2)
    mu = first / jnp.where(used.any(), jnp.trace(target), 1)
    distance = second - 2 * mu * jnp.sum(relative * matmul(target, relative)) + mu**2 * jnp.sum(target**2)
    # The numerator vanishes for two members; rounding must not make it negative.
    numerator = jnp.maximum((samples - 2) * second / samples + first**2, 0)
    denominator = (samples + 2) * distance
    partial = numerator < denominator
    intensity = jnp.where(partial, numerator / jnp.where(partial, denominator, 1), 1)
    return 1 - intensity, intensity * mu

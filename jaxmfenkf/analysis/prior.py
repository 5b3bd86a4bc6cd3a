"""The forecast covariance, as the observations see it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.network import Network
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.core.numerics import member_sum, safe_sqrt
from jaxmfenkf.observations.noise import Noise


class Prior(NamedTuple):
    """P = ensemble_share · Gᵀ diag(signs) G + climate_share · P_climate, and `observed` is G Hᵀ.

    `blocks` are the numbers of G's rows that each ensemble gives.
    """

    network: Network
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
        if self.climate_share is None or self.network.observed_climate is None:
            return variances
        return variances + self.climate_share * member_sum(self.network.observed_climate**2)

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

    def whitened(self, innovations: Innovations) -> Innovations:
        return innovations._replace(rows=self.noise.whiten(innovations.rows))

"""The forecast covariance, as the observations see it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.analysis.network import Network, tapered
from jaxmfenkf.analysis.solve import Innovations, System
from jaxmfenkf.core.numerics import matmul
from jaxmfenkf.observations.noise import Noise


class Prior(NamedTuple):
    """P = ensemble_share · Gᵀ diag(signs) G + climate_share · P_climate, and `observed` is G Hᵀ."""

    network: Network
    noise: Noise
    observed: Float[Array, "rows count"]
    signs: Float[np.ndarray, " rows"] | None
    ensemble_share: Scalar | float
    climate_share: Scalar | None

    @property
    def weighted(self) -> Float[Array, "rows count"]:
        return self.ensemble_share * (self.observed if self.signs is None else self.signs[:, None] * self.observed)

    def variances(self) -> Float[Array, " count"]:
        """The diagonal of HPHᵀ."""
        variances = jnp.maximum(jnp.sum(self.weighted * self.observed, axis=0), 0)
        if self.climate_share is None or self.network.observed_climate is None:
            return variances
        return variances + self.climate_share * jnp.sum(self.network.observed_climate**2, axis=0)

    def variance_over_ensembles(self) -> Scalar | float:
        """How many times larger the whole covariance is than the ensembles' own, at the observations."""
        if self.climate_share is None:
            return 1.0
        alone = self._replace(ensemble_share=1.0, climate_share=None)
        whole, own = (
            jnp.sum(jnp.where(self.noise.used, x.variances() / self.noise.deviation**2, 0)) for x in (self, alone)
        )
        return jnp.where(own > 0, whole / jnp.where(own > 0, own, 1), 1)

    def system(self, square_root: bool, of_ensemble: bool = True) -> System:
        """In observation space."""
        covariance = matmul(self.weighted.T, self.observed)
        if of_ensemble:
            covariance = tapered(covariance, self.network.taper)
        if self.climate_share is not None:
            covariance += self.climate_share * self.network.climate_covariance  # type: ignore[operator]
        whitened = self.noise.whiten_both_sides(covariance)
        return System.of(whitened, square_root=square_root, indefinite=self.signs is not None)

    def whitened(self, innovations: Innovations) -> Innovations:
        return innovations._replace(rows=self.noise.whiten(innovations.rows))

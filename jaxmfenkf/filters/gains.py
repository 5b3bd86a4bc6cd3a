"""Kalman gains for the whole domain at once. None is ever formed as a matrix."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxmfenkf.filters.network import SLAB_ENTRIES, Network, slab, tapered
from jaxmfenkf.filters.noise import Noise
from jaxmfenkf.filters.solve import EnsembleSystem, Innovations, System
from jaxmfenkf.filters.state import Setting
from jaxmfenkf.linalg import whitener
from jaxmfenkf.models.sharded import in_shares
from jaxmfenkf.numerics import matmul

if TYPE_CHECKING:
    from jaxmfenkf.filters.base import Filter


class Prior(NamedTuple):
    """The forecast covariance as the observations see it.

    P = ensemble_share · Gᵀ diag(signs) G + climate_share · P_climate, and `observed` is G Hᵀ.
    """

    filter: "Filter"
    setting: Setting
    network: Network
    noise: Noise
    observed: Float[Array, "rows count"]
    signs: Any
    ensemble_share: Any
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

    def system(self) -> System:
        """In observation space."""
        covariance = matmul(self.weighted.T, self.observed)
        if self.filter.tapers_ensemble:
            covariance = tapered(covariance, self.network.taper)
        if self.climate_share is not None:
            covariance += self.climate_share * self.network.climate_covariance  # type: ignore[operator]
        whitened = self.noise.whiten_both_sides(covariance)
        return System.of(whitened, square_root=self.square_root, indefinite=self.signs is not None)

    @property
    def square_root(self) -> bool:
        return self.filter.update == "transform"

    def whitened(self, innovations: Innovations) -> Innovations:
        return innovations._replace(rows=self.noise.whiten(innovations.rows))


class EnsembleGain:
    """With no localization or climatology, every increment is a weighted sum of the rows of G."""

    def __init__(self, prior: Prior):
        self.prior = prior
        self.system: System | EnsembleSystem = (
            EnsembleSystem.of(prior.noise.whiten(prior.observed), square_root=prior.square_root)
            if prior.signs is None
            else prior.system()
        )

    def weights(self, innovations: Innovations) -> tuple[Float[Array, "innovations k"], Float[Array, "k rows"] | None]:
        """On the rows of G. With far more rows than observations they come as two factors, which are smaller."""
        prior, whitened = self.prior, self.prior.whitened(innovations)
        many_rows = len(prior.observed) > 2 * prior.observed.shape[1]
        if isinstance(self.system, EnsembleSystem) and not many_rows:
            return self.system.weights(whitened), None
        system = self.system.system if isinstance(self.system, EnsembleSystem) else self.system
        solved, basis = system.divide(whitened), prior.noise.whiten(prior.weighted).T
        return (solved, basis) if many_rows else (matmul(solved, basis), None)

    def increments(self, innovations: Innovations, rows: Float[Array, "rows state"], current: bool) -> Array:
        weights, basis = self.weights(innovations)
        return matmul(weights, rows if basis is None else matmul(basis, rows))


class CovarianceGain:
    """PHᵀ(HPHᵀ + R)⁻¹ with both covariances tapered, solved in observation space."""

    def __init__(self, prior: Prior):
        self.prior, self.system = prior, prior.system()

    def increments(self, innovations: Innovations, rows: Float[Array, "rows state"], current: bool) -> Array:
        """The increment for each innovation. The climatology only correlates with the `current` state."""
        prior, network = self.prior, self.prior.network
        solved = prior.noise.whiten_transposed(self.system.divide(prior.whitened(innovations)))
        weighted = jnp.where(prior.noise.used[None], prior.weighted, 0)

        def on_slab(rows: Array, taper: Array | None, climate: Array | None) -> Array:
            cross = tapered(matmul(weighted.T, rows), taper if prior.filter.tapers_ensemble else None)
            if current and climate is not None and prior.climate_share is not None:
                cross += prior.climate_share * climate
            return matmul(solved, cross)

        if network.slab is not None:
            return in_shares(prior.setting.model, on_slab, rows, *network.slab, axis=1)

        size = rows.shape[1]
        width = max(1, SLAB_ENTRIES // solved.shape[1])

        def split(array: Array) -> Array:
            return jnp.pad(array, ((0, 0), (0, -size % width))).reshape(len(array), -1, width).swapaxes(0, 1)

        @jax.checkpoint
        def compute_slab(pieces: Any) -> Array:
            rows, nodes, climate = pieces
            return on_slab(rows, *slab(prior.filter, prior.setting, network, nodes.T, climate))

        nodes = prior.setting.model.grid.nodes().astype(rows.dtype).T
        pieces = lax.map(compute_slab, jax.tree.map(split, (rows, nodes, network.climate)))
        return pieces.swapaxes(0, 1).reshape(len(solved), -1)[:, :size]


def shrinkage_shares(
    observed: Float[Array, "members count"], target: Float[Array, "count count"], noise: Noise
) -> tuple[Scalar, Scalar]:
    """(1 − γ, γμ) of the Rao-Blackwellized Ledoit-Wolf estimator (Chen et al. 2010), in observation space."""
    identity = jnp.eye(len(target), dtype=target.dtype)
    ridge = 16 * jnp.finfo(target.dtype).eps * jnp.trace(target)
    target = jnp.where(noise.used[:, None] & noise.used[None], target + ridge * identity, identity)
    relative = matmul(whitener(target), jnp.where(noise.used[None], observed, 0).T)
    gram = matmul(relative.T, relative)
    first, second = jnp.trace(gram), jnp.sum(gram**2)
    size, samples = jnp.maximum(noise.used.sum(), 1).astype(target.dtype), len(observed) - 1
    # The numerator vanishes for two members; rounding must not make it negative.
    numerator = jnp.maximum((samples - 2) * second / samples + first**2, 0)
    denominator = (samples + 2) * (second - first**2 / size)
    partial = numerator < denominator
    intensity = jnp.where(partial, numerator / jnp.where(partial, denominator, 1), 1)
    return 1 - intensity, intensity * first / size

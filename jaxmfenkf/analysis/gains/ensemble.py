"""The gain of a covariance that is not localized."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Rows, Visit
from jaxmfenkf.analysis.gains.tapered import ObservedSystem
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations, ensemble_evidence, ensemble_system, solves_by_rows
from jaxmfenkf.core.numerics import matmul


class EnsembleGain:
    """Every increment is a weighted sum of the rows of G, and of the climatology's."""

    def __init__(self, prior: Prior, square_root: bool):
        self.prior, self.indefinite = prior, None
        if prior.signs is None:
            self.observed = prior.noise.whiten(prior.stacked(prior.observed, prior.network.observed_climate))
            self.system = ensemble_system(self.observed, prior.blocks, square_root)
        else:
            self.observed = prior.noise.whiten(prior.weighted)
            self.indefinite = ObservedSystem(prior, matmul(prior.weighted.T, prior.observed), square_root)

    def weights(self, innovations: Innovations) -> tuple[Float[Array, "innovations k"], Float[Array, "k rows"] | None]:
        """On those rows. With far more rows than observations they come as two factors, which are smaller."""
        whitened = self.prior.whitened(innovations)
        if self.indefinite:
            first, second = self.indefinite.solve(whitened), self.observed.T
        else:
            first, second = self.system.halfway(whitened), self.system.right.T
        return (first, second) if second.shape[1] > 2 * len(second) else (matmul(first, second), None)

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        (weights, basis), rows = self.weights(innovations), self.prior.stacked(rows, climate)
        if basis is None:
            return matmul(weights[:, : len(rows)], rows)
        return matmul(weights, matmul(basis[:, : len(rows)], rows))

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        if self.indefinite:
            return self.indefinite.evidence(innovation)
        whitened = self.prior.noise.whiten(innovation[None])[0]
        return ensemble_evidence(self.system, whitened, solves_by_rows(self.observed, self.prior.blocks))

    def visit(self, function: Visit, rows: Rows) -> Array:
        return function(lambda columns: columns, jnp.ones((1, 1), rows.dtype), rows)

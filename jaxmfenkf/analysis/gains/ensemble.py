"""The gain of a covariance that is not localized by distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain, Increments, Rows, Visitor, every_column
from jaxmfenkf.analysis.gains.tapered import ObservedSystem
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.slabs import over_slabs
from jaxmfenkf.analysis.solve import Evidence, Innovations, System, ensemble_evidence, ensemble_system, solves_by_rows
from jaxmfenkf.core.numerics import matmul, unit_columns
from jaxmfenkf.stages.tapers import Taper


class Weights(NamedTuple):
    """On the rows of G, for each innovation: `coefficients`, times `basis` if there is one."""

    coefficients: Float[Array, "innovations k"]
    basis: Float[Array, "k rows"] | None

    def whole(self) -> Float[Array, "innovations rows"]:
        if self.basis is None:
            return self.coefficients
        return matmul(self.coefficients, self.basis)


class EnsembleGain(Gain):
    """Kᵀ = (HGᵀGHᵀ + R)⁻¹HGᵀ · G. So every increment is a weighted sum of the rows of G, and of the climatology's.

    Attributes:
        observed: GHᵀ, whitened.
        system: an `ObservedSystem` if the prior has signs, and so may be indefinite.
    """

    observed: Float[Array, "rows count"]
    system: System | ObservedSystem

    def __init__(self, prior: Prior, square_root: bool):
        self.prior = prior
        if prior.signs is None:
            self.observed = prior.noise.whiten(prior.stacked_observed)
            self.system = ensemble_system(self.observed, prior.blocks, square_root)
        else:
            self.observed = prior.noise.whiten(prior.weighted)
            self.system = ObservedSystem(prior, matmul(prior.weighted.T, prior.observed), square_root)

    def weights(self, innovations: Innovations) -> Weights:
        return self.weights_of_whitened(self.prior.whitened(innovations))

    def weights_of_whitened(self, innovations: Innovations) -> Weights:
        if isinstance(self.system, ObservedSystem):
            coefficients = self.system.solve(innovations)
            basis = self.observed.T
        else:
            coefficients = self.system.halfway(innovations)
            basis = self.system.right.T
        rank, rows = basis.shape
        if rows > 2 * rank:  # With many members and few observations, the two factors are smaller than their product.
            return Weights(coefficients, basis)
        return Weights(matmul(coefficients, basis), None)

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        coefficients, basis = self.weights(innovations)
        rows = self.prior.stacked(rows, climate)
        if basis is None:
            return matmul(coefficients[:, : len(rows)], rows)
        return matmul(coefficients, matmul(basis[:, : len(rows)], rows))

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        if isinstance(self.system, ObservedSystem):
            return self.system.evidence(innovation)
        whitened = self.prior.noise.whiten(innovation[None])[0]
        return ensemble_evidence(self.system, whitened, solves_by_rows(self.observed, self.prior.blocks))

    def visit(self, visitor: Visitor, rows: Rows) -> Array:
        return visitor(every_column, jnp.ones((1, 1), rows.dtype), rows)


class CorrelationGain(Gain):
    """That gain, with each entry damped by the sample correlation of its variable and its observation."""

    undamped: EnsembleGain
    taper: Taper

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        whitened = self.prior.whitened(innovations).rows
        groups = [(whitened, self._weights(for_means=True))]
        if self.undamped.system.is_reduced:
            of_means, of_anomalies = jnp.split(whitened, [innovations.means])
            groups = [(of_means, self._weights(for_means=True)), (of_anomalies, self._weights(for_means=False))]

        def on_slab(rows: Rows) -> Increments:
            damping = self._damping(rows)
            increments = []
            for group, weights in groups:
                gain = matmul(weights[:, : len(rows)], rows)
                increments.append(matmul(group, damping * gain))
            return jnp.concatenate(increments)

        return over_slabs(self.model, on_slab, (self.prior.stacked(rows, climate),), self.prior.observed.shape[1])

    def _weights(self, for_means: bool) -> Float[Array, "count rows"]:
        """On the rows, for each whitened observation."""
        system = self.undamped.system
        if isinstance(system, ObservedSystem):
            count = self.prior.observed.shape[1]
            identity = jnp.eye(count, dtype=self.prior.observed.dtype)
            return self.undamped.weights_of_whitened(Innovations(identity, count if for_means else 0)).whole()
        left = system.left if for_means else system.reduced(system.left)
        return matmul(left, system.right.T)

    def _damping(self, rows: Rows) -> Float[Array, "count nodes"]:
        observed = unit_columns(self.prior.noise.whiten(self.prior.observed))
        correlation = matmul(observed.T, unit_columns(rows[: len(observed)]))
        members = len(observed) - len(self.prior.blocks) + 1
        return self.taper.damping(correlation, members)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.undamped.evidence(innovation)

    def visit(self, visitor: Visitor, rows: Rows) -> Array:
        def on_slab(rows: Rows) -> Array:
            return visitor(every_column, self._damping(rows), rows)

        return over_slabs(self.model, on_slab, (rows,), self.prior.observed.shape[1])

"""The gain of a covariance that is not localized by distance."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain, Rows, Visit
from jaxmfenkf.analysis.gains.tapered import ObservedSystem
from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.slabs import over_slabs
from jaxmfenkf.analysis.solve import Evidence, Innovations, ensemble_evidence, ensemble_system, solves_by_rows
from jaxmfenkf.core.numerics import matmul, replace, unit_columns
from jaxmfenkf.models.base import Model
from jaxmfenkf.stages.tapers import Taper


class EnsembleGain(Gain):
    """Every increment is a weighted sum of the rows of G, and of the climatology's."""

    observed: Float[Array, "rows count"]
    system: Any = None
    indefinite: ObservedSystem | None = None

    def __init__(self, prior: Prior, square_root: bool):
        self.prior = prior
        if prior.signs is None:
            self.observed = prior.noise.whiten(prior.stacked(prior.observed, prior.observing.observed_climate))
            self.system = ensemble_system(self.observed, prior.blocks, square_root)
        else:
            self.observed = prior.noise.whiten(prior.weighted)
            self.indefinite = ObservedSystem(prior, matmul(prior.weighted.T, prior.observed), square_root)

    def weights(self, innovations: Innovations) -> tuple[Float[Array, "innovations k"], Float[Array, "k rows"] | None]:
        """On those rows. With far more rows than observations they come as two factors, which are smaller."""
        return self.whitened_weights(self.prior.whitened(innovations))

    def whitened_weights(self, whitened: Innovations) -> tuple[Array, Array | None]:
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


class CorrelationGain(Gain):
    """That gain, with each entry damped by the sample correlation of its variable and its observation."""

    whole: EnsembleGain
    taper: Taper
    model: Any = None

    def on(self, model: Model, columns: Columns) -> Self:
        return replace(self, model=model)

    def _weights(self, for_means: bool) -> Float[Array, "count rows"]:
        """On the rows, for each whitened observation."""
        if self.whole.indefinite is None:
            system = self.whole.system
            reduce = not for_means and system.reducer is not None
            left = matmul(matmul(system.left, system.reducer.T), system.reducer) if reduce else system.left
            return matmul(left, system.right.T)
        identity = jnp.eye(self.whole.observed.shape[1], dtype=self.whole.observed.dtype)
        weights, basis = self.whole.whitened_weights(Innovations(identity, for_means * len(identity)))
        return weights if basis is None else matmul(weights, basis)

    def _damping(self, rows: Rows) -> Float[Array, "count nodes"]:
        observed = unit_columns(self.prior.noise.whiten(self.prior.observed))
        correlation = matmul(observed.T, unit_columns(rows[: len(observed)]))
        members = len(observed) - len(self.prior.blocks) + 1
        return self.taper.checked("taper", self.taper.of_correlation(correlation, members), correlation)  # type: ignore[misc]

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        rows = self.prior.stacked(rows, climate)
        groups = [(self.prior.whitened(innovations).rows, self._weights(True))]
        if getattr((self.whole.indefinite or self.whole).system, "reducer", None) is not None:
            means, others = jnp.split(groups[0][0], [innovations.means])
            groups = [(means, groups[0][1]), (others, self._weights(False))]

        def on_slab(rows: Rows) -> Array:
            damping = self._damping(rows)
            return jnp.concatenate(
                [matmul(x, damping * matmul(weights[:, : len(rows)], rows)) for x, weights in groups]
            )

        return over_slabs(self.model, on_slab, (rows,), self.prior.observed.shape[1])

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.whole.evidence(innovation)

    def visit(self, function: Visit, rows: Rows) -> Array:
        count = self.prior.observed.shape[1]
        return over_slabs(
            self.model, lambda rows: function(lambda columns: columns, self._damping(rows), rows), (rows,), count
        )

"""The gain of a covariance that is multiplied by a taper."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain, Rows, Visit, over_slabs
from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import (
    Evidence,
    Innovations,
    System,
    covariance_evidence,
    covariance_system,
    positive_part,
)
from jaxmfenkf.core.linalg import Square, symmetric
from jaxmfenkf.core.numerics import Frozen, matmul, member_sum, replace
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares
from jaxmfenkf.observations.noise import Noise


class ObservedSystem(Frozen):
    """HPHᵀ + R, factorized. If the prior has signs, the negative directions of HPHᵀ get no gain."""

    noise: Noise
    projector: Square | None
    system: System

    def __init__(self, prior: Prior, covariance: Square, square_root: bool):
        self.noise, self.projector = prior.noise, None
        whitened = prior.noise.whiten_both_sides(covariance)
        if prior.signs is not None:
            sizes = lax.stop_gradient(member_sum(prior.noise.whiten(prior.observed) ** 2))
            whitened, self.projector = positive_part(symmetric(whitened), sizes)
        self.system = covariance_system(whitened, square_root)

    def solve(self, whitened: Innovations) -> Float[Array, "rows count"]:
        if self.projector is None:
            return self.system.solve(whitened)
        return matmul(self.system.solve(whitened._replace(rows=matmul(whitened.rows, self.projector))), self.projector)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return covariance_evidence(self.system, self.noise.whiten(innovation[None])[0])


class TaperedGain(Gain):
    """PHᵀ(HPHᵀ + R)⁻¹ with both covariances tapered, solved in observation space."""

    weighted: Float[Array, "rows count"]
    system: Any
    model: Any = None
    slab: tuple[Array, Array | None] | None = None

    def __init__(self, prior: Prior, square_root: bool):
        self.prior = prior
        self.weighted = jnp.where(prior.noise.used[None], prior.weighted, 0)
        covariance = self._with_ensemble(prior.observed, prior.observing.taper, prior.observing.climate_covariance)
        self.system = ObservedSystem(prior, covariance, square_root)

    def on(self, model: Model, columns: Columns) -> Self:
        return replace(self, model=model, slab=columns.slab)

    def _with_ensemble(self, rows: Array, taper: Array | None, climate: Array | None) -> Float[Array, "count size"]:
        own = self.prior.observing.covariance(
            self.weighted, rows, taper if self.prior.localization.of_ensemble else None
        )
        return own if climate is None or self.prior.climate_share is None else own + self.prior.climate_share * climate

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        solved = self.prior.noise.whiten_transposed(self.system.solve(self.prior.whitened(innovations)))
        return self._in_slabs(lambda *slab: matmul(solved, self._with_ensemble(*slab)), rows, climate)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.system.evidence(innovation)

    def visit(self, function: Visit, rows: Rows) -> Array:
        return self._in_slabs(lambda rows, taper, _: function(lambda columns: columns, taper, rows), rows, None)

    def _in_slabs(
        self, on_slab: Callable[[Array, Array, Array | None], Array], rows: Rows, climate: Rows | None
    ) -> Array:
        grid = self.model.grid
        if self.slab is not None:
            taper, tapered_climate = self.slab
            return in_shares(self.model, on_slab, rows, taper, None if climate is None else tapered_climate, axis=1)

        def with_taper(rows: Array, nodes: Array, climate: Array | None) -> Array:
            return on_slab(rows, *self.prior.observing.slab_at(grid.metric, nodes.T, climate))

        return over_slabs(
            self.model, with_taper, (rows, grid.nodes().astype(rows.dtype).T, climate), self.prior.observed.shape[1]
        )

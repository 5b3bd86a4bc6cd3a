"""The gain of a covariance that is multiplied by a taper."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain, Rows, Visit
from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.slabs import Slabs, in_slabs, joined, map_slabs, over_slabs
from jaxmfenkf.analysis.solve import (
    CholeskySystem,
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
    system: System | CholeskySystem

    def __init__(self, prior: Prior, covariance: Square, square_root: bool, few_solves: bool = False):
        self.noise, self.projector = prior.noise, None
        whitened = prior.noise.whiten_both_sides(covariance)
        if prior.signs is not None:
            sizes = lax.stop_gradient(member_sum(prior.noise.whiten(prior.observed) ** 2))
            whitened, self.projector = positive_part(symmetric(whitened), sizes)
        if few_solves and not square_root:
            self.system = CholeskySystem.of(whitened)
        else:
            self.system = covariance_system(whitened, square_root)

    def solve(self, whitened: Innovations) -> Float[Array, "rows count"]:
        if self.projector is None:
            return self.system.solve(whitened)
        return matmul(self.system.solve(whitened._replace(rows=matmul(whitened.rows, self.projector))), self.projector)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        whitened = self.noise.whiten(innovation[None])[0]
        if isinstance(self.system, CholeskySystem):
            return self.system.evidence(whitened)
        return covariance_evidence(self.system, whitened)


class TaperedGain(Gain):
    """PHᵀ(HPHᵀ + R)⁻¹ with both covariances tapered, solved in observation space."""

    weighted: Float[Array, "rows count"]
    system: Any
    model: Any = None
    slabs: tuple[Slabs, Slabs | None] | None = None

    def __init__(self, prior: Prior, square_root: bool):
        self.prior = prior
        self.weighted = jnp.where(prior.noise.used[None], prior.weighted, 0)
        covariance = self._with_ensemble(prior.observed, prior.observing.taper, prior.observing.climate_covariance)
        rows, count = prior.observed.shape
        self.system = ObservedSystem(prior, covariance, square_root, few_solves=count > max(64, 4 * rows))

    def on(self, model: Model, columns: Columns) -> Self:
        return replace(self, model=model, slabs=columns.slabs)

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
        count = self.prior.observed.shape[1]
        if self.slabs is not None:
            taper, tapered_climate = self.slabs
            slabs = (in_slabs(rows, count), taper, None if climate is None else tapered_climate)
            return joined(in_shares(self.model, functools.partial(map_slabs, on_slab), *slabs), rows.shape[1])

        def with_taper(rows: Array, nodes: Array, climate: Array | None) -> Array:
            return on_slab(rows, *self.prior.observing.slab_at(grid.metric, nodes.T, climate))

        return over_slabs(self.model, with_taper, (rows, grid.nodes().astype(rows.dtype).T, climate), count)

"""The gain of a covariance that is multiplied by a taper."""

import functools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain, Increments, Rows, Visitor, every_column
from jaxmfenkf.analysis.observing_system import Columns, StateTaper
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.slabs import in_slabs, joined, map_slabs, over_slabs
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
from jaxmfenkf.models.sharded import across_devices
from jaxmfenkf.observations.noise import Noise

_MANY_OBSERVATIONS = 64


class ObservedSystem(Frozen):
    """HPHᵀ + R, factorized.

    Attributes:
        projector: if the prior has signs, onto the positive directions of HPHᵀ. The others get no gain.
    """

    noise: Noise
    projector: Square | None
    system: System | CholeskySystem

    def __init__(self, prior: Prior, covariance: Square, square_root: bool, has_few_solves: bool = False):
        self.noise = prior.noise
        self.projector = None
        whitened = prior.noise.whiten_both_sides(covariance)
        if prior.signs is not None:
            sizes = lax.stop_gradient(member_sum(prior.noise.whiten(prior.observed) ** 2))
            whitened, self.projector = positive_part(symmetric(whitened), sizes)
        if has_few_solves and not square_root:
            self.system = CholeskySystem.of(whitened)
        else:
            self.system = covariance_system(whitened, square_root)

    @property
    def is_reduced(self) -> bool:
        return isinstance(self.system, System) and self.system.is_reduced

    def solve(self, whitened: Innovations) -> Float[Array, "rows count"]:
        if self.projector is None:
            return self.system.solve(whitened)
        projected = whitened._replace(rows=matmul(whitened.rows, self.projector))
        return matmul(self.system.solve(projected), self.projector)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        whitened = self.noise.whiten(innovation[None])[0]
        if isinstance(self.system, CholeskySystem):
            return self.system.evidence(whitened)
        return covariance_evidence(self.system, whitened)


class GainWithTaper(Gain):
    """One that goes through the state in slabs, each with its taper to the observations."""

    stored_taper: StateTaper | None = eqx.field(default=None, kw_only=True)

    def on(self, model: Model, columns: Columns) -> Self:
        return replace(self, model=model, stored_taper=columns.taper)

    def visit(self, visitor: Visitor, rows: Rows) -> Array:
        return self.by_slab(lambda rows, taper: visitor(every_column, taper.weights, rows), rows, None)

    def by_slab(self, function: Callable[[Rows, StateTaper], Array], rows: Rows, climate: Rows | None) -> Array:
        count = self.prior.observed.shape[1]
        if (taper := self.stored_taper) is not None:
            if climate is None:
                taper = taper._replace(climate=None)
            results = across_devices(self.model, functools.partial(map_slabs, function), in_slabs(rows, count), taper)
            return joined(results, rows.shape[1])

        metric = self.grid.metric

        def with_taper(rows: Rows, nodes: Array, climate: Rows | None) -> Array:
            return function(rows, self.prior.observing.taper_at(metric, nodes.T, climate))

        nodes = self.grid.nodes().astype(rows.dtype)
        return over_slabs(self.model, with_taper, (rows, nodes.T, climate), count)


class TaperedGain(GainWithTaper):
    """(ρ∘PHᵀ)(ρ∘HPHᵀ + R)⁻¹, solved in observation space. `weighted` is the prior's, for the values that are used."""

    weighted: Float[Array, "rows count"]
    system: ObservedSystem

    def __init__(self, prior: Prior, square_root: bool):
        self.prior = prior
        self.weighted = jnp.where(prior.noise.used[None], prior.weighted, 0)
        observing = prior.observing
        assert observing.taper is not None
        covariance = self._covariance(prior.observed, StateTaper(observing.taper, observing.climate_covariance))
        rows, count = prior.observed.shape
        has_few_solves = count > max(_MANY_OBSERVATIONS, 4 * rows)
        self.system = ObservedSystem(prior, covariance, square_root, has_few_solves)

    def _covariance(self, rows: Rows, taper: StateTaper) -> Float[Array, "count size"]:
        """Between the observations and whatever has these rows of G."""
        weights = taper.weights if self.places.localization.of_ensemble else None
        covariance = self.prior.observing.covariance(self.weighted, rows, weights)
        if taper.climate is None or self.prior.blend.climate is None:
            return covariance
        return covariance + self.prior.blend.climate * taper.climate

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        solved = self.prior.noise.whiten_transposed(self.system.solve(self.prior.whitened(innovations)))
        return self.by_slab(lambda rows, taper: matmul(solved, self._covariance(rows, taper)), rows, climate)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.system.evidence(innovation)

"""What an analysis needs that depends only on where the observations are. While they stay put, it is found once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmfenkf.analysis.localization import Localization, shared_part
from jaxmfenkf.core.linalg import eigh
from jaxmfenkf.core.numerics import flatten, matmul, member_sum, scaled_anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.levels.level import Level, is_linear, move
from jaxmfenkf.observations.angles import Angles, centre, near, unwrapped
from jaxmfenkf.observations.records import Observation

# No state-by-observation array has more entries than this. Larger ones are worked through in slabs.
SLAB_ENTRIES = 2**22
_LARGEST_BASIS = 256
_LOCAL_CLIMATE_MODES = 24


class ObservingSystem(NamedTuple):
    """
    Attributes:
        placeless: which observations have no place; None if all have one.
        taper: between observations.
        modes: the combinations of the snapshots that a local analysis keeps, if not all.
        observed_climate: rows whose Gram matrix is the snapshots' covariance at the observations.
        climate_covariance: that matrix, localized.
    """

    localization: Localization | None = None
    positions: Float[Array, "count axes"] | None = None
    placeless: Bool[Array, " count"] | None = None
    taper: Float[Array, "count count"] | None = None
    modes: Float[Array, "modes snapshots"] | None = None
    observed_climate: Float[Array, "modes count"] | None = None
    climate_covariance: Float[Array, "count count"] | None = None

    def covariance(
        self, observed: Float[Array, "rows count"], others: Float[Array, "rows size"], taper: Array | None
    ) -> Float[Array, "count size"]:
        """observedᵀ · others, localized."""
        if taper is None or self.placeless is None:
            return matmul(observed.T, others) if taper is None else matmul(observed.T, others) * taper
        shared = shared_part(observed, self.placeless)
        return matmul(shared.T, others) + matmul((observed - shared).T, others) * taper

    def slab_at(
        self, metric: Metric, nodes: Float[Array, "nodes axes"], climate: Array | None
    ) -> tuple[Float[Array, "count nodes"], Float[Array, "count nodes"] | None]:
        taper = self.localization.between(metric, self.positions, nodes)  # type: ignore[arg-type,union-attr]
        if climate is None or self.observed_climate is None:
            return taper, None
        return taper, self.covariance(self.observed_climate, climate, taper)


class Columns(NamedTuple):
    """The variables that a gain is applied to: a whole state, or any part of one.

    Attributes:
        climate: rows whose Gram matrix is the snapshots' covariance.
        slab: the observation-by-state taper and localized H P_climate, if they are small enough to keep.
        bases: for each level, H of its lifted basis vectors, if that is linear and small.
    """

    climate: Float[Array, "modes state"] | None = None
    slab: tuple[Float[Array, "count state"], Float[Array, "count state"] | None] | None = None
    bases: tuple[Float[Array, "rank count"] | None, ...] = ()


def climate_rows(snapshots: Float[Array, "count ..."], grid: Geometry, angles: Angles) -> Float[Array, "count state"]:
    return flatten(scaled_anomalies(unwrapped(grid.transformed(snapshots), angles)))


def climate_gram(climate: Float[Array, "count state"]) -> Float[Array, "count count"]:
    """A sum over the variables. Its leading modes are those of the correlations, which do not depend on units."""
    variances = member_sum(climate**2)[None]
    return lax.stop_gradient(matmul(climate / jnp.where(variances > 0, variances, 1), climate.T))


def observing_system(
    observation: Observation,
    grid: Geometry,
    localization: Localization | None,
    predicted: Float[Array, "snapshots count"] | None = None,
    gram: Float[Array, "snapshots snapshots"] | None = None,
) -> ObservingSystem:
    """`predicted` is H of the snapshots, and `gram` their `climate_gram`. Of `grid`, only the metric counts."""
    system = ObservingSystem(localization)
    local = localization is not None and localization.local
    if localization is not None:
        system = system._replace(positions=observation.positions(grid), placeless=observation.placeless)
    if predicted is not None:
        if observation.period is not None:
            predicted = near(predicted, centre(predicted, observation.period[None]), observation.period[None])
        observed = scaled_anomalies(jnp.where(jnp.isfinite(predicted).all(axis=0, keepdims=True), predicted, 0))
        if local and gram is not None and len(gram) > _LOCAL_CLIMATE_MODES:
            modes = eigh(gram)[1][:, -_LOCAL_CLIMATE_MODES:].T
            system, observed = system._replace(modes=modes), matmul(modes, observed)
        system = system._replace(observed_climate=observed)
    if localization is not None and (local or localization.band):
        return system
    if localization is not None and system.positions is not None:
        system = system._replace(taper=localization.between(grid.metric, system.positions, system.positions))
    if predicted is not None:
        system = system._replace(climate_covariance=system.covariance(observed, observed, system.taper))
    return system


def columns_of(system: ObservingSystem, grid: Geometry, climate: Float[Array, "snapshots state"] | None) -> Columns:
    if climate is not None and system.modes is not None:
        climate = matmul(system.modes, climate)
    if system.taper is None or grid.size * len(system.taper) > SLAB_ENTRIES:
        return Columns(climate)
    return Columns(climate, system.slab_at(grid.metric, grid.nodes().astype(system.taper.dtype), climate))


def survey(
    observation: Observation,
    grid: Geometry,
    levels: Sequence[Level],
    localization: Localization | None,
    snapshots: Float[Array, "count ..."] | None,
) -> tuple[ObservingSystem, Columns]:
    """Both, for a state that is held whole."""
    if snapshots is None:
        climate, system = None, observing_system(observation, grid, localization)
    else:
        climate = climate_rows(snapshots, grid, observation.angles)
        predicted = observation.predict(unwrapped(snapshots, observation.angles), grid)
        system = observing_system(observation, grid, localization, predicted, climate_gram(climate))
    bases = tuple(_observed_basis(observation, grid, levels, depth + 1) for depth in range(len(levels)))
    return system, columns_of(system, grid, climate)._replace(bases=bases)


def _observed_basis(
    observation: Observation, grid: Geometry, levels: Sequence[Level], depth: int
) -> Float[Array, "rank count"] | None:
    shape = levels[depth - 1].model.shape
    if grid.transforms or not (observation.linear and is_linear(levels) and math.prod(shape) <= _LARGEST_BASIS):
        return None
    identity = jnp.eye(math.prod(shape), dtype=observation.values.dtype).reshape(-1, *shape)
    return observation.predict(move(levels, identity, depth, 0), grid)

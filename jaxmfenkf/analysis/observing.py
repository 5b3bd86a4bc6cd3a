"""What an analysis needs that depends only on where the observations are. While they stay put, it is found once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmfenkf.analysis.localization import Localization, shared_part
from jaxmfenkf.analysis.neighbourhoods import StoredNeighbours, needs_search
from jaxmfenkf.analysis.slabs import SLAB_ENTRIES, Slabs, in_slabs, map_slabs
from jaxmfenkf.core.linalg import eigh
from jaxmfenkf.core.numerics import flatten, materialize, matmul, member_sum, scaled_anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.levels.level import Level, is_linear, move
from jaxmfenkf.models.base import Model
from jaxmfenkf.observations.angles import Angles, centre, near, unwrapped
from jaxmfenkf.observations.records import Observation

# The taper between a fixed network and the state is kept if it has no more entries than this.
STORED_ENTRIES = 2**25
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
        # Cut from a larger array in the same kernel, the nodes would keep XLA from using the processor's vectors.
        nodes = materialize(nodes.T).T
        taper = self.localization.between(metric, self.positions, nodes)  # type: ignore[arg-type,union-attr]
        if climate is None or self.observed_climate is None:
            return taper, None
        return taper, self.covariance(self.observed_climate, climate, taper)


class Columns(NamedTuple):
    """The variables that a gain is applied to: a whole state, or any part of one.

    Attributes:
        climate: rows whose Gram matrix is the snapshots' covariance.
        slabs: the observation-by-state taper and localized H P_climate, if they are kept from cycle to cycle.
        bases: for each level, H of its lifted basis vectors, if that is linear and small.
        neighbours: in a local analysis of a fixed network, the observations that each patch sees.
    """

    climate: Float[Array, "modes state"] | None = None
    slabs: tuple[Slabs, Slabs | None] | None = None
    bases: tuple[Float[Array, "rank count"] | None, ...] = ()
    neighbours: StoredNeighbours | None = None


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
        system = system._replace(
            positions=materialize(observation.positions(grid).T).T, placeless=observation.placeless
        )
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


def columns_of(system: ObservingSystem, climate: Float[Array, "snapshots state"] | None) -> Columns:
    if climate is not None and system.modes is not None:
        climate = matmul(system.modes, climate)
    return Columns(climate)


def for_fixed_network(
    columns: Columns, system: ObservingSystem, model: Model, usable: Bool[Array, " count"]
) -> Columns:
    """With the neighbours or the taper kept, so that no cycle works them out again.

    `usable` are the observations that have a value in some cycle.
    """
    grid, localization, positions = model.grid, system.localization, system.positions
    if localization is not None and positions is not None and needs_search(localization, len(usable)):
        return columns._replace(
            neighbours=StoredNeighbours.of(model, localization, positions, system.placeless, usable)
        )
    if columns.slabs is not None or system.taper is None or grid.size * len(system.taper) > STORED_ENTRIES:
        return columns
    count = len(system.taper)
    nodes = in_slabs(grid.nodes().astype(system.taper.dtype).T, count)
    climate = None if columns.climate is None else in_slabs(columns.climate, count)
    slabs = map_slabs(lambda nodes, climate: system.slab_at(grid.metric, nodes.T, climate), nodes, climate)
    return columns._replace(slabs=slabs)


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
    columns = columns_of(system, climate)._replace(bases=bases)
    if system.taper is None or grid.size * len(system.taper) > SLAB_ENTRIES:
        return system, columns
    # Worked out in one piece, a small taper is moved out of a user's own loop over cycles by the compiler.
    whole = system.slab_at(grid.metric, grid.nodes().astype(system.taper.dtype), columns.climate)
    return system, columns._replace(slabs=jax.tree.map(lambda x: in_slabs(x, observation.count), whole))


def _observed_basis(
    observation: Observation, grid: Geometry, levels: Sequence[Level], depth: int
) -> Float[Array, "rank count"] | None:
    shape = levels[depth - 1].model.shape
    if grid.transforms or not (observation.linear and is_linear(levels) and math.prod(shape) <= _LARGEST_BASIS):
        return None
    identity = jnp.eye(math.prod(shape), dtype=observation.values.dtype).reshape(-1, *shape)
    return observation.predict(move(levels, identity, depth, 0), grid)

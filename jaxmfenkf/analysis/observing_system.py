"""What an analysis needs that depends only on where the observations are. While they stay put, it is found once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmfenkf.analysis.localization import Localization, placeless_part
from jaxmfenkf.analysis.patches import Places, StoredNeighbours, needs_search
from jaxmfenkf.analysis.slabs import SLAB_ENTRIES, in_slabs, map_slabs
from jaxmfenkf.core.linalg import eigh
from jaxmfenkf.core.numerics import flatten, materialize, matmul, member_sum, replace, scaled_anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.levels.hierarchy import is_linear, move
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.positions import placed_level
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.functions import no_model
from jaxmfenkf.models.sharded import Sharded
from jaxmfenkf.observations.angles import Angles, circular_mean, near, unwrapped
from jaxmfenkf.observations.records import Observation

# The taper between a fixed network and the state is kept if it has no more entries than this.
STORED_ENTRIES = 2**25
_LARGEST_BASIS = 256
_LOCAL_CLIMATE_MODES = 24


class StateTaper(NamedTuple):
    """The taper between the observations and some variables, and the climatology's H·P there, tapered."""

    weights: Float[Array, "*slabs count nodes"]
    climate: Float[Array, "*slabs count nodes"] | None


class ObservingSystem(NamedTuple):
    """
    Attributes:
        places: None with no localization.
        taper: between observations, if the analysis tapers their covariance as a whole.
        observed_snapshots: H of the snapshots' anomalies, over √(N − 1).
        modes: the combinations of those that a local analysis keeps, if not all.
        observed_climate: the rows that are kept. Their Gram matrix is the climatology's HPHᵀ.
        climate_covariance: that matrix, tapered.
    """

    places: Places | None = None
    taper: Float[Array, "count count"] | None = None
    observed_snapshots: Float[Array, "snapshots count"] | None = None
    modes: Float[Array, "modes snapshots"] | None = None
    observed_climate: Float[Array, "modes count"] | None = None
    climate_covariance: Float[Array, "count count"] | None = None

    def covariance(
        self, observed: Float[Array, "rows count"], others: Float[Array, "rows size"], taper: Array | None
    ) -> Float[Array, "count size"]:
        """observedᵀ · others, times the taper."""
        if taper is None or self.places is None:
            return matmul(observed.T, others)
        if self.places.placeless is None:
            return matmul(observed.T, others) * taper
        whole = placeless_part(observed, self.places.placeless)
        return matmul(whole.T, others) + matmul((observed - whole).T, others) * taper

    def taper_at(
        self, metric: Metric, nodes: Float[Array, "nodes axes"], climate: Float[Array, "modes nodes"] | None
    ) -> StateTaper:
        assert self.places is not None
        weights = self.places.localization.between(metric, self.places.positions, _by_axis(nodes))
        if climate is None or self.observed_climate is None:
            return StateTaper(weights, None)
        return StateTaper(weights, self.covariance(self.observed_climate, climate, weights))


def _by_axis(positions: Float[Array, "count axes"]) -> Float[Array, "count axes"]:
    """Stored an axis at a time. Cut from a larger array instead, they keep XLA from using the processor's vectors."""
    return materialize(positions.T).T


class Columns(NamedTuple):
    """What is known beforehand of the variables that a gain is applied to: a whole state, or any part of one.

    Attributes:
        climate: rows whose Gram matrix is the snapshots' covariance.
        taper: in slabs, if it is kept from cycle to cycle.
        observed_bases: for each level, H of its lifted basis vectors, if that is linear and small.
        neighbours: in a local analysis of a fixed network, the observations that each patch sees.
        level: if the variables are a level's, and not the full model's: a model of where they lie, which does nothing.
    """

    climate: Float[Array, "modes state"] | None = None
    taper: StateTaper | None = None
    observed_bases: tuple[Float[Array, "rank count"] | None, ...] = ()
    neighbours: StoredNeighbours | None = None
    level: Model | None = None


class Precomputed(NamedTuple):
    observing: ObservingSystem
    columns: Columns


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
    system = ObservingSystem()
    is_local = localization is not None and localization.local
    is_solved_whole = localization is None or not (localization.local or localization.band)
    if localization is not None:
        positions = _by_axis(observation.positions(grid))
        system = system._replace(places=Places(localization, positions, observation.placeless))
        if is_solved_whole:
            system = system._replace(taper=localization.between(grid.metric, positions, positions))
    if predicted is None:
        return system

    if observation.period is not None:
        period = observation.period[None]
        predicted = near(predicted, circular_mean(predicted, period), period)
    is_defined = jnp.isfinite(predicted).all(axis=0, keepdims=True)
    observed = scaled_anomalies(jnp.where(is_defined, predicted, 0))
    system = system._replace(observed_snapshots=observed, observed_climate=observed)
    if is_local and gram is not None and len(gram) > _LOCAL_CLIMATE_MODES:
        modes = eigh(gram)[1][:, -_LOCAL_CLIMATE_MODES:].T
        return system._replace(modes=modes, observed_climate=matmul(modes, observed))
    if is_solved_whole:
        return system._replace(climate_covariance=system.covariance(observed, observed, system.taper))
    return system


def columns_of(
    system: ObservingSystem, climate: Float[Array, "snapshots state"] | None, grid: Geometry, updated: Level | None
) -> Columns:
    """`updated` is the level on whose grid a localized gain is to work, if it can."""
    if climate is not None and system.modes is not None:
        climate = matmul(system.modes, climate)
    if updated is None or system.places is None or (placed := placed_level(updated, grid)) is None:
        return Columns(climate)
    if climate is not None:
        climate = flatten(updated.project(climate.reshape(-1, *grid.shape)))
    model: Model = no_model(placed)
    if isinstance(updated.model, Sharded):
        model = replace(updated.model, model=model)
    return Columns(climate, level=model)


def precompute(
    observation: Observation,
    grid: Geometry,
    levels: Sequence[Level],
    localization: Localization | None,
    snapshots: Float[Array, "count ..."] | None,
    updated: Level | None,
) -> Precomputed:
    """For one record, and a state that is held whole in memory."""
    if snapshots is None:
        climate = None
        system = observing_system(observation, grid, localization)
    else:
        climate = climate_rows(snapshots, grid, observation.angles)
        predicted = observation.predict(unwrapped(snapshots, observation.angles), grid)
        system = observing_system(observation, grid, localization, predicted, climate_gram(climate))

    bases = tuple(_observed_basis(observation, grid, levels, depth + 1) for depth in range(len(levels)))
    columns = columns_of(system, climate, grid, updated)._replace(observed_bases=bases)
    if columns.level is not None:
        grid = columns.level.grid
    if system.taper is not None and grid.size * observation.count <= SLAB_ENTRIES:
        # Worked out in one piece, a small taper is moved out of a user's own loop over cycles by the compiler.
        columns = columns._replace(taper=_taper_in_slabs(system, grid, columns.climate, at_once=True))
    return Precomputed(system, columns)


def for_fixed_network(precomputed: Precomputed, model: Model, usable: Bool[Array, " count"]) -> Precomputed:
    """With the neighbours or the taper kept, so that no cycle works them out again.

    Args:
        usable: the observations that have a value in some cycle.
    """
    system, columns = precomputed
    model = columns.level or model
    grid = model.grid
    count = len(usable)
    if system.places is not None and needs_search(system.places.localization, count):
        return Precomputed(system, columns._replace(neighbours=StoredNeighbours.of(model, system.places, usable)))
    if columns.taper is not None or system.taper is None or grid.size * count > STORED_ENTRIES:
        return precomputed
    return Precomputed(system, columns._replace(taper=_taper_in_slabs(system, grid, columns.climate, at_once=False)))


def _taper_in_slabs(
    system: ObservingSystem, grid: Geometry, climate: Float[Array, "modes state"] | None, at_once: bool
) -> StateTaper:
    """The nodes are cut into slabs first: to cut the taper itself would take several times as long."""
    assert system.taper is not None
    count = len(system.taper)
    nodes = in_slabs(grid.nodes().astype(system.taper.dtype).T, count)
    climate = None if climate is None else in_slabs(climate, count)

    def of_slab(nodes: Float[Array, "axes width"], climate: Float[Array, "modes width"] | None) -> StateTaper:
        return system.taper_at(grid.metric, nodes.T, climate)

    return jax.vmap(of_slab)(nodes, climate) if at_once else map_slabs(of_slab, nodes, climate)


def _observed_basis(
    observation: Observation, grid: Geometry, levels: Sequence[Level], depth: int
) -> Float[Array, "rank count"] | None:
    """HΦ. With it, a reduced model's members are observed without being lifted to the full grid."""
    shape = levels[depth - 1].model.shape
    rank = math.prod(shape)
    if grid.transforms or not observation.linear or not is_linear(levels) or rank > _LARGEST_BASIS:
        return None
    identity = jnp.eye(rank, dtype=observation.values.dtype).reshape(-1, *shape)
    return observation.predict(move(levels, identity, depth, 0), grid)

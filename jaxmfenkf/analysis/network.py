"""What an analysis needs that depends only on where the observations are. A fixed network computes it once."""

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
from jaxmfenkf.observations.angles import centre, near, unwrapped
from jaxmfenkf.observations.records import Observation

# No state-by-observation array has more entries than this. Larger ones are worked through in slabs.
SLAB_ENTRIES = 2**22
_LARGEST_BASIS = 256
_LOCAL_CLIMATE_MODES = 24


class Network(NamedTuple):
    """
    Attributes:
        bases: for each level, H of its lifted basis vectors, if that is linear and small.
        placeless: which observations have no place; None if all have one.
        taper: between observations.
        climate, observed_climate: rows whose Gram matrices are the snapshots' covariances.
        climate_covariance: the localized H P_climate Hᵀ.
        slab: the observation-by-state taper and localized H P_climate, if they are small enough to keep.
    """

    bases: tuple[Float[Array, "rank count"] | None, ...]
    positions: Float[Array, "count axes"] | None = None
    placeless: Bool[Array, " count"] | None = None
    taper: Float[Array, "count count"] | None = None
    climate: Float[Array, "modes state"] | None = None
    observed_climate: Float[Array, "modes count"] | None = None
    climate_covariance: Float[Array, "count count"] | None = None
    slab: tuple[Float[Array, "count state"], Float[Array, "count state"] | None] | None = None

    def covariance(
        self, observed: Float[Array, "rows count"], others: Float[Array, "rows size"], taper: Array | None
    ) -> Float[Array, "count size"]:
        """observedᵀ · others, localized."""
        if taper is None or self.placeless is None:
            return matmul(observed.T, others) if taper is None else matmul(observed.T, others) * taper
        shared = shared_part(observed, self.placeless)
        return matmul(shared.T, others) + matmul((observed - shared).T, others) * taper

    def slab_at(
        self, metric: Metric, localization: Localization, nodes: Float[Array, "nodes axes"], climate: Array | None
    ) -> tuple[Float[Array, "count nodes"], Float[Array, "count nodes"] | None]:
        taper = localization.between(metric, self.positions, nodes)  # type: ignore[arg-type]
        if climate is None or self.observed_climate is None:
            return taper, None
        return taper, self.covariance(self.observed_climate, climate, taper)


def survey(
    observation: Observation,
    grid: Geometry,
    levels: Sequence[Level],
    localization: Localization | None,
    snapshots: Float[Array, "count ..."] | None,
) -> Network:
    network = Network(tuple(_observed_basis(observation, grid, levels, depth + 1) for depth in range(len(levels))))
    local = localization is not None and localization.local
    if localization is not None:
        network = network._replace(positions=observation.positions(grid), placeless=observation.placeless)
    if snapshots is not None:
        climate, observed = _climate(observation, grid, snapshots, _LOCAL_CLIMATE_MODES if local else len(snapshots))
        network = network._replace(climate=climate, observed_climate=observed)
    if localization is not None and (local or localization.band):
        return network

    if localization is not None and network.positions is not None:
        network = network._replace(taper=localization.between(grid.metric, network.positions, network.positions))
        if grid.size * observation.count <= SLAB_ENTRIES:
            nodes = grid.nodes().astype(observation.values.dtype)
            network = network._replace(slab=network.slab_at(grid.metric, localization, nodes, network.climate))
    if snapshots is not None:
        network = network._replace(climate_covariance=network.covariance(observed, observed, network.taper))
    return network


def _climate(
    observation: Observation, grid: Geometry, snapshots: Float[Array, "count ..."], modes: int
) -> tuple[Float[Array, "modes state"], Float[Array, "modes count"]]:
    snapshots = unwrapped(snapshots, observation.angles)
    climate, predicted = flatten(scaled_anomalies(snapshots)), observation.predict(snapshots, grid)
    if observation.period is not None:
        predicted = near(predicted, centre(predicted, observation.period[None]), observation.period[None])
    observed = scaled_anomalies(jnp.where(jnp.isfinite(predicted).all(axis=0, keepdims=True), predicted, 0))
    if len(climate) <= modes:
        return climate, observed
    # The leading modes of the correlations, which do not depend on units.
    variances = lax.stop_gradient(member_sum(climate**2))[None]
    leading = eigh(lax.stop_gradient(matmul(climate / jnp.where(variances > 0, variances, 1), climate.T)))[1][
        :, -modes:
    ].T
    return matmul(leading, climate), matmul(leading, observed)


def _observed_basis(
    observation: Observation, grid: Geometry, levels: Sequence[Level], depth: int
) -> Float[Array, "rank count"] | None:
    shape = levels[depth - 1].model.shape
    if not (observation.linear and is_linear(levels) and math.prod(shape) <= _LARGEST_BASIS):
        return None
    identity = jnp.eye(math.prod(shape), dtype=observation.values.dtype).reshape(-1, *shape)
    return observation.predict(move(levels, identity, depth, 0), grid)

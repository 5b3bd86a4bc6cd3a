"""What an analysis needs that depends only on where the observations are. A fixed network computes it once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.core.linalg import eigh
from jaxmfenkf.core.numerics import flatten, matmul, scaled_anomalies
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.levels.level import Level, is_linear, move
from jaxmfenkf.observations.records import Observation

# No state-by-observation array has more entries than this. Larger ones are worked through in slabs.
SLAB_ENTRIES = 2**22
_LARGEST_BASIS = 256
_LOCAL_CLIMATE_MODES = 24


class Network(NamedTuple):
    """
    Attributes:
        bases: for each level, H of its lifted basis vectors, if that is linear and small.
        taper: between observations.
        climate, observed_climate: rows whose Gram matrices are the snapshots' covariances.
        climate_covariance: the localized H P_climate Hᵀ.
        slab: the state-by-observation taper and localized H P_climate, if they are small enough to keep.
    """

    bases: tuple[Float[Array, "rank count"] | None, ...]
    positions: Float[Array, "count axes"] | None = None
    taper: Float[Array, "count count"] | None = None
    climate: Float[Array, "modes state"] | None = None
    observed_climate: Float[Array, "modes count"] | None = None
    climate_covariance: Float[Array, "count count"] | None = None
    slab: tuple[Float[Array, "count state"] | None, Float[Array, "count state"] | None] | None = None


def survey(
    observation: Observation,
    grid: Geometry,
    levels: Sequence[Level],
    localization: Localization | None,
    snapshots: Float[Array, "count ..."] | None,
) -> Network:
    local = localization is not None and localization.local
    bases = tuple(_observed_basis(observation, grid, levels, depth) for depth in range(1, len(levels) + 1))
    network = Network(bases, None if localization is None else observation.positions(grid))
    if snapshots is not None:
        climate = flatten(scaled_anomalies(snapshots))
        observed = scaled_anomalies(observation.predict(snapshots, grid))
        if local and len(climate) > _LOCAL_CLIMATE_MODES:
            leading = eigh(lax.stop_gradient(matmul(climate, climate.T)))[1][:, -_LOCAL_CLIMATE_MODES:].T
            climate, observed = matmul(leading, climate), matmul(leading, observed)
        network = network._replace(climate=climate, observed_climate=observed)
    if local:
        return network

    if localization is not None and network.positions is not None:
        network = network._replace(taper=localization.between(grid, network.positions, network.positions))
    if network.observed_climate is not None:
        covariance = matmul(network.observed_climate.T, network.observed_climate)
        network = network._replace(climate_covariance=tapered(covariance, network.taper))
    if grid.size * observation.count <= SLAB_ENTRIES:
        nodes = grid.nodes().astype(observation.values.dtype)
        network = network._replace(slab=slab(network, grid, localization, nodes, network.climate))
    return network


def _observed_basis(
    observation: Observation, grid: Geometry, levels: Sequence[Level], depth: int
) -> Float[Array, "rank count"] | None:
    shape = levels[depth - 1].model.shape
    if not (observation.linear and is_linear(levels) and math.prod(shape) <= _LARGEST_BASIS):
        return None
    identity = jnp.eye(math.prod(shape), dtype=observation.values.dtype).reshape(-1, *shape)
    return observation.predict(move(levels, identity, depth, 0), grid)


def tapered(covariance: Float[Array, "count size"], taper: Float[Array, "count size"] | None) -> Array:
    return covariance if taper is None else covariance * taper


def slab(
    network: Network,
    grid: Geometry,
    localization: Localization | None,
    nodes: Float[Array, "nodes axes"],
    climate: Float[Array, "modes nodes"] | None,
) -> tuple[Float[Array, "count nodes"] | None, Float[Array, "count nodes"] | None]:
    """The taper, and the localized H P_climate, at some of the nodes."""
    taper = None
    if localization is not None and network.positions is not None:
        taper = localization.between(grid, network.positions, nodes)
    if climate is None or network.observed_climate is None:
        return taper, None
    return taper, tapered(matmul(network.observed_climate.T, climate), taper)

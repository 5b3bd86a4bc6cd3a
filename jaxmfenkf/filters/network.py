"""What an analysis needs that depends only on where the observations are. A fixed network computes it once."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.filters.localization import TAPERS
from jaxmfenkf.filters.state import Setting
from jaxmfenkf.linalg import eigh
from jaxmfenkf.numerics import flatten, matmul, scaled_anomalies
from jaxmfenkf.observations import Observation
from jaxmfenkf.reduction.levels import is_linear, move

if TYPE_CHECKING:
    from jaxmfenkf.filters.base import Filter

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


def survey(filter: "Filter", setting: Setting, observation: Observation) -> Network:
    grid, dtype = setting.model.grid, observation.values.dtype
    bases: list[Array | None] = []
    for depth, level in enumerate(filter.hierarchy, start=1):
        size = math.prod(level.model.shape)
        small = observation.linear and is_linear(filter.hierarchy) and size <= _LARGEST_BASIS
        identity = jnp.eye(size, dtype=dtype).reshape(size, *level.model.shape) if small else None
        bases.append(
            None if identity is None else observation.predict(move(filter.hierarchy, identity, depth, 0), grid)
        )
    network = Network(tuple(bases), None if filter.localization is None else observation.positions(grid))

    if setting.snapshots is not None:
        climate = flatten(scaled_anomalies(setting.snapshots))
        observed = scaled_anomalies(observation.predict(setting.snapshots, grid))
        if filter.analyses_locally and len(climate) > _LOCAL_CLIMATE_MODES:
            leading = eigh(lax.stop_gradient(matmul(climate, climate.T)))[1][:, -_LOCAL_CLIMATE_MODES:].T
            climate, observed = matmul(leading, climate), matmul(leading, observed)
        network = network._replace(climate=climate, observed_climate=observed)
    if filter.analyses_locally:
        return network

    if network.positions is not None:
        network = network._replace(taper=taper_to(filter, setting, network, network.positions))
    if network.observed_climate is not None:
        covariance = matmul(network.observed_climate.T, network.observed_climate)
        network = network._replace(climate_covariance=tapered(covariance, network.taper))
    if grid.size * observation.count <= SLAB_ENTRIES:
        network = network._replace(slab=slab(filter, setting, network, grid.nodes().astype(dtype), network.climate))
    return network


def taper_to(
    filter: "Filter", setting: Setting, network: Network, places: Float[Array, "places axes"]
) -> Float[Array, "count places"] | None:
    if network.positions is None:
        return None
    distances = setting.model.grid.squared_distances(network.positions, places)
    return TAPERS[filter.taper](distances, filter.localization)


def tapered(covariance: Float[Array, "count size"], taper: Float[Array, "count size"] | None) -> Array:
    return covariance if taper is None else covariance * taper


def slab(
    filter: "Filter", setting: Setting, network: Network, nodes: Float[Array, "nodes axes"], climate: Array | None
) -> tuple[Float[Array, "count nodes"] | None, Float[Array, "count nodes"] | None]:
    """The taper, and the localized H P_climate, at some of the nodes."""
    taper = taper_to(filter, setting, network, nodes)
    if climate is None or network.observed_climate is None:
        return taper, None
    return taper, tapered(matmul(network.observed_climate.T, climate), taper)

"""The patches of a local analysis, and the observations that each of them sees."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.core.numerics import replace
from jaxmfenkf.geometry.base import Geometry, Patches
from jaxmfenkf.geometry.metric import Metric, Positions
from jaxmfenkf.geometry.neighbours import nearest
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import across_devices

# For each patch, the numbers of the observations that it sees, and then −1.
Neighbours = Int[Array, "patches few"]


class Places(NamedTuple):
    """Where one record's observations are, and how far they reach.

    Attributes:
        placeless: which have no place, and so reach everywhere. None if all have one.
    """

    localization: Localization
    positions: Float[Array, "count axes"]
    placeless: Bool[Array, " count"] | None

    def picked(self, numbers: Int[Array, "..."]) -> "Places":
        """Of some of the observations."""
        localization = self.localization
        if localization.radius is not None and localization.radius.ndim:
            localization = replace(localization, radius=jnp.asarray(localization.radius)[numbers])
        placeless = None if self.placeless is None else jnp.asarray(self.placeless)[numbers]
        return Places(localization, self.positions[numbers], placeless)

    def weights_at(self, metric: Metric, points: Positions) -> Float[Array, "..."]:
        """Of the observations at `points`, which broadcast with their positions."""
        weights = self.localization.weights(metric, self.positions, points)
        if self.placeless is None:
            return weights
        return jnp.where(self.placeless, 1, weights)


def patches_of(grid: Geometry, localization: Localization) -> Patches:
    return grid.patches(localization.patch, by_level=localization.vertical is not None)


def patch_centres(grid: Geometry, places: Places) -> Float[Array, "patches axes"]:
    # The compiler would otherwise sort the constant nodes itself, which takes it far longer.
    nodes = lax.optimization_barrier(grid.nodes().astype(places.positions.dtype))
    return nodes[patches_of(grid, places.localization).members].mean(axis=1)


def needs_search(localization: Localization, count: int) -> bool:
    """Whether a patch sees only some of `count` observations."""
    return localization.local and localization.neighbours is not None and localization.neighbours < count


def search(
    model: Model, places: Places, usable: Bool[Array, " count"], tie_breaks: Sequence[Float[Array, " count"]]
) -> Neighbours:
    """Each patch's nearest usable observations. `tie_breaks` settle which of two at one place is the nearer."""
    localization = places.localization
    tapers = 1 if localization.vertical is None else 2
    of_centres = Partial(
        nearest,
        localization.reach(model.grid.metric, len(usable), places.placeless),
        locations=places.positions,
        usable=usable,
        tie_breaks=list(tie_breaks),
        count=localization.neighbours,
        limit=1.001 * localization.taper.reach**2 * tapers,
    )
    return across_devices(model, of_centres, patch_centres(model.grid, places))


class StoredNeighbours(NamedTuple):
    """A search of a fixed network, made once. In a cycle that it does not serve, the search is made again.

    Attributes:
        usable: the observations that were searched.
        are_distinct: no two of them lie at one place, so that no tie had to be broken.
    """

    neighbours: Neighbours
    usable: Bool[Array, " count"]
    are_distinct: Bool[Array, ""]

    @classmethod
    def of(cls, model: Model, places: Places, usable: Bool[Array, " count"]) -> "StoredNeighbours":
        order = jnp.lexsort([*places.positions.T, usable])
        in_order = places.positions[order]
        is_repeated = jnp.all(in_order[1:] == in_order[:-1], axis=1) & usable[order[:-1]]
        return cls(search(model, places, usable, []), usable, ~is_repeated.any())

    def serve(self, used: Bool[Array, " count"]) -> Bool[Array, ""]:
        """Whether a search among the `used` observations would give the same analysis."""
        is_same_search = self.are_distinct & jnp.all(used == self.usable)
        # A patch with a place to spare sees all within its reach, and those that are not used weigh nothing.
        none_cut_off = jnp.all(jnp.any(self.neighbours < 0, axis=1))
        return is_same_search | (none_cut_off & jnp.all(self.usable | ~used))

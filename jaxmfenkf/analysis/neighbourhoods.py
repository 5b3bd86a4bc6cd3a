"""The patches of a local analysis, and the observations that each of them sees."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.geometry.base import Geometry, Patches
from jaxmfenkf.geometry.metric import Positions
from jaxmfenkf.geometry.neighbours import nearest
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares

# For each patch, the numbers of the observations that it sees, and then −1.
Neighbours = Int[Array, "patches few"]


def patches_of(grid: Geometry, localization: Localization) -> Patches:
    return grid.patches(localization.patch, by_level=localization.vertical is not None)


def patch_centres(grid: Geometry, localization: Localization, like: Array) -> Float[Array, "patches axes"]:
    # The compiler would otherwise sort the constant nodes itself, which takes it far longer.
    nodes = lax.optimization_barrier(grid.nodes().astype(like.dtype))
    return nodes[patches_of(grid, localization).members].mean(axis=1)


def needs_search(localization: Localization | None, count: int) -> bool:
    """Whether a patch sees only some of `count` observations."""
    if localization is None or not localization.local or localization.neighbours is None:
        return False
    return localization.neighbours < count


def search(
    model: Model,
    localization: Localization,
    positions: Positions,
    placeless: Bool[Array, " count"] | None,
    usable: Bool[Array, " count"],
    tie_breaks: Sequence[Float[Array, " count"]],
) -> Neighbours:
    """Each patch's nearest usable observations. `tie_breaks` settle which of two at one place is the nearer."""
    tapers = 1 if localization.vertical is None else 2
    of_centres = Partial(
        nearest,
        localization.reach(model.grid.metric, len(positions), placeless),
        locations=positions,
        usable=usable,
        tie_breaks=list(tie_breaks),
        count=localization.neighbours,
        limit=1.001 * localization.taper.reach**2 * tapers,
    )
    return in_shares(model, of_centres, patch_centres(model.grid, localization, positions))


class StoredNeighbours(NamedTuple):
    """A search of a fixed network, made once. In a cycle that it does not serve, the search is made again.

    Attributes:
        usable: the observations that were searched.
        distinct: no two of them lie at one place, so that no tie had to be broken.
    """

    neighbours: Neighbours
    usable: Bool[Array, " count"]
    distinct: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        model: Model,
        localization: Localization,
        positions: Positions,
        placeless: Bool[Array, " count"] | None,
        usable: Bool[Array, " count"],
    ) -> "StoredNeighbours":
        order = jnp.lexsort([*positions.T, usable])
        repeated = jnp.all(positions[order[1:]] == positions[order[:-1]], axis=1) & usable[order[:-1]]
        return cls(search(model, localization, positions, placeless, usable, []), usable, ~repeated.any())

    def serve(self, used: Bool[Array, " count"]) -> Bool[Array, ""]:
        """Whether a search among the `used` observations would give the same analysis."""
        same_search = self.distinct & jnp.all(used == self.usable)
        # A patch with a place to spare sees all within its reach, and those that are not used weigh nothing.
        none_cut_off = jnp.all(jnp.any(self.neighbours < 0, axis=1))
        return same_search | (none_cut_off & jnp.all(self.usable | ~used))

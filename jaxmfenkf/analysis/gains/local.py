"""Local analysis (Hunt, Kostelich and Szunyogh 2007): each patch of the grid solves its own small problem."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxmfenkf.analysis import polynomial
from jaxmfenkf.analysis.adaptive import marginal_evidence
from jaxmfenkf.analysis.gains.base import Gain, Rows, Visit
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.neighbourhoods import Neighbours, needs_search, patch_centres, patches_of, search
from jaxmfenkf.analysis.observing import Columns
from jaxmfenkf.analysis.slabs import SLAB_ENTRIES
from jaxmfenkf.analysis.solve import Evidence, Innovations, ensemble_system
from jaxmfenkf.core.loops import branch, in_groups
from jaxmfenkf.core.numerics import materialize, matmul, replace, safe_sqrt
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares, picked, stays_divided
from jaxmfenkf.observations.noise import Noise

# From each patch's neighbours, its taper to them, and its variables' columns.
OnPatches = Callable[
    [Int[Array, "patches few"] | None, Float[Array, "patches few"], Float[Array, "patches nodes rows"]],
    Float[Array, "patches results nodes"],
]

_FEW_VARIABLES, _MANY, _CACHED_ENTRIES = 6, 32, 2**18


class LocalGain(Gain):
    """An observation's error variance is divided by its taper, so that distant ones count for little.

    `values` only settle which of two observations at one place is the nearer.
    """

    square_root: bool
    values: Float[Array, " count"]
    model: Any = None
    patches: Any = None
    centres: Any = None
    neighbours: Neighbours | None = None

    def on(self, model: Model, columns: Columns) -> Self:
        localization, noise = self.prior.localization, self.prior.noise
        observing: Any = self.prior.observing

        def searched(used: Array, *tie_breaks: Array) -> Neighbours:
            return search(model, localization, observing.positions, observing.placeless, used, tie_breaks)

        record = (noise.used, noise.deviation, self.values)
        if not needs_search(localization, len(self.values)):
            neighbours = None
        elif (stored := columns.neighbours) is None:
            neighbours = searched(*record)
        else:
            neighbours = branch(~stored.serve(noise.used), searched, lambda *_: stored.neighbours, *record)
        patches = patches_of(model.grid, localization)
        centres = patch_centres(model.grid, localization, self.values)
        return replace(self, model=model, patches=patches, centres=centres, neighbours=neighbours)

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        prior, means, square_root = self.prior, innovations.means, self.square_root
        noise, blocks, rows = prior.noise, prior.blocks, prior.stacked(rows, climate)
        # With an observation to a row, each neighbour is one stretch of memory.
        seen = [prior.stacked(prior.observed, prior.observing.observed_climate), innovations.rows]
        seen = [(noise.standardize(x) if noise.correlation is None else x).T for x in seen]

        def whitened(seen: list[Array], noise: Noise, near: Array | None, taper: Array) -> list[Array]:
            own = [x if near is None else x[near] for x in seen]
            if noise.correlation is None:
                return [x * materialize(safe_sqrt(taper))[:, None] for x in own]
            local = noise if near is None else noise.subset(near)
            return jnp.split(local.whiten_tapered(jnp.hstack(own).T, taper).T, [seen[0].shape[1]], axis=1)

        @jax.vmap
        def by_factors(observed: Array, innovations: Array, own: Array) -> Array:
            system = ensemble_system(observed.T, blocks, square_root)
            return matmul(system.halfway(Innovations(innovations.T, means)), matmul(own, system.right).T)

        members = self.patches.members
        # A GPU is quicker with a few batched factorizations than with many small products.
        by_series = members.shape[1] <= _FEW_VARIABLES and len(members) >= _MANY and jax.default_backend() == "cpu"

        def on_patches(whiten: Callable, near: Array | None, taper: Array, own: Array) -> Array:
            observed, innovations = jax.vmap(whiten)(near, taper)
            own = jnp.pad(own, ((0, 0), (0, 0), (0, observed.shape[2] - len(rows))))
            if by_series:
                return polynomial.increments(observed, innovations, own, means, square_root, by_factors)
            return by_factors(observed, innovations, own)

        height, entries = sum(x.shape[1] for x in seen), _CACHED_ENTRIES if by_series else SLAB_ENTRIES
        return self._over_patches(Partial(on_patches, Partial(whitened, seen, noise)), rows, height, entries)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        """Local analyses imply no covariance for the whole domain, and the ensemble's own has too few directions.

        So each observation speaks for itself on the size of the spread.
        """
        score, information = marginal_evidence(self.prior, innovation).sum(axis=1)
        return Evidence(EnsembleGain(self.prior, False).evidence(innovation).deviance, score, information)

    def visit(self, function: Visit, rows: Rows) -> Array:
        def on_patch(function: Visit, near: Array | None, taper: Array, rows: Array) -> Array:
            return function(lambda columns: columns if near is None else columns[:, near], taper[:, None], rows.T)

        def on_patches(function: Visit, *patches: Array | None) -> Array:
            return jax.vmap(Partial(on_patch, function))(*patches)

        return self._over_patches(Partial(on_patches, function), rows, len(rows), SLAB_ENTRIES)

    def _over_patches(
        self, on_patches: OnPatches, rows: Rows, height: int, entries: int
    ) -> Float[Array, "results state"]:
        """In batches of about `entries` numbers, for a function that reads `height` of them for each observation."""
        members, order = self.patches
        observing = self.prior.observing

        count = len(self.values) if self.neighbours is None else self.neighbours.shape[1]
        correlated = 0 if self.prior.noise.correlation is None else count**2
        footprint = correlated + height * (count + len(rows) + members.shape[1])

        def on_share(on_patches: OnPatches, taper: Callable, patches: tuple[Array, Array | None, Array]) -> Array:
            @jax.checkpoint
            def on_batch(patches: tuple[Array, Array | None, Array]) -> Array:
                centres, near, own = patches
                return on_patches(near, jax.vmap(taper)(centres, near), own)

            size = len(patches[0])
            if (batches := -(-size // max(1, entries // footprint))) == 1:
                return on_batch(patches)
            patches = jax.tree.map(lambda x: in_groups(x, -(-size // batches)), patches)
            return lax.collapse(lax.map(on_batch, patches), 0, 2)[:size]

        taper = Partial(
            _taper, observing.localization, self.model.grid.metric, observing.positions, observing.placeless
        )
        patches = (self.centres, self.neighbours, self._reordered(rows, members.ravel()).reshape(*members.shape, -1))
        results = in_shares(self.model, Partial(on_share, on_patches, taper), patches)
        return self._reordered(results.swapaxes(1, 2).reshape(-1, results.shape[1]).T, order).T

    def _reordered(self, rows: Rows, columns: Any) -> Float[Array, "columns rows"]:
        if isinstance(self.patches.order, slice):
            return rows.T
        return picked(self.model, rows, columns).T if stays_divided(self.model) else rows.T[columns]


def _taper(
    localization: Localization,
    metric: Metric,
    positions: Float[Array, "count axes"],
    placeless: Bool[Array, " count"] | None,
    centre: Float[Array, " axes"],
    near: Int[Array, " few"] | None,
) -> Float[Array, " few"]:
    def pick(array: Array) -> Array:
        return array if near is None or array.ndim == 0 else array[near]

    radius, placeless = jax.tree.map(pick, (localization.radius, placeless))
    taper = localization.weights(metric, pick(positions), centre[None], radius)
    taper = taper if placeless is None else jnp.where(placeless, 1, taper)
    return taper if near is None else jnp.where(near >= 0, taper, 0)

"""Local analysis (Hunt, Kostelich and Szunyogh 2007): each patch of the grid solves its own small problem."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxmfenkf.analysis.adaptive import marginal_evidence
from jaxmfenkf.analysis.gains import chebyshev
from jaxmfenkf.analysis.gains.base import Gain, Increments, Rows, Visitor, every_column
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.observing_system import Columns
from jaxmfenkf.analysis.patches import Neighbours, Places, needs_search, patch_centres, patches_of, search
from jaxmfenkf.analysis.slabs import SLAB_ENTRIES
from jaxmfenkf.analysis.solve import Evidence, Innovations, ensemble_system
from jaxmfenkf.core.loops import branch, in_groups
from jaxmfenkf.core.numerics import materialize, matmul, replace, safe_sqrt
from jaxmfenkf.geometry.base import Patches
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import across_devices, picked, stays_divided
from jaxmfenkf.observations.noise import Noise

# The numbers of the observations that one patch sees, or None if it sees all.
Near = Int[Array, "*patches few"] | None
# From each patch's neighbours, its taper to them, and its variables' columns of G.
OnPatches = Callable[[Near, Float[Array, "patches few"], Float[Array, "patches nodes rows"]], Array]

# On a CPU, a series is quicker than a factorization for this many patches or more, of at most so many variables.
_SERIES_PATCHES = 32
_SERIES_VARIABLES = 6
# Its batches stay in the core's own cache.
_SERIES_ENTRIES = 2**18


class _Batch(NamedTuple):
    """Some patches."""

    centres: Float[Array, "patches axes"]
    neighbours: Neighbours | None
    columns: Float[Array, "patches nodes rows"]


class LocalGain(Gain):
    """An observation's error variance is divided by its taper, so that distant ones count for little.

    Attributes:
        values: they only settle which of two observations at one place is the nearer.
        neighbours: None if each patch sees every observation.
    """

    square_root: bool
    values: Float[Array, " count"]
    neighbours: Neighbours | None = eqx.field(default=None, kw_only=True)

    def on(self, model: Model, columns: Columns) -> Self:
        if not needs_search(self.places.localization, len(self.values)):
            return replace(self, model=model, neighbours=None)

        def searched(used: Array, *tie_breaks: Array) -> Neighbours:
            return search(model, self.places, used, tie_breaks)

        noise = self.prior.noise
        record = (noise.used, noise.deviation, self.values)
        if (stored := columns.neighbours) is None:
            neighbours = searched(*record)
        else:
            neighbours = branch(~stored.serve(noise.used), searched, lambda *_: stored.neighbours, *record)
        return replace(self, model=model, neighbours=neighbours)

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        prior = self.prior
        rows = prior.stacked(rows, climate)
        means = innovations.means
        patches = patches_of(self.grid, self.places.localization)
        count, width = patches.members.shape
        # A GPU is quicker with a few batched factorizations than with many small products.
        by_series = width <= _SERIES_VARIABLES and count >= _SERIES_PATCHES and jax.default_backend() == "cpu"

        @jax.vmap
        def by_factorizing(observed: Array, innovations: Array, columns: Array) -> Array:
            system = ensemble_system(observed.T, prior.blocks, self.square_root)
            return matmul(system.halfway(Innovations(innovations.T, means)), matmul(columns, system.right).T)

        def on_patches(whiten: Callable, near: Near, taper: Array, columns: Array) -> Array:
            observed, innovations = jax.vmap(whiten)(near, taper)
            # The smoother's past has no climatology, whose rows are then zero.
            columns = jnp.pad(columns, ((0, 0), (0, 0), (0, observed.shape[2] - len(rows))))
            if by_series:
                return chebyshev.increments(observed, innovations, columns, means, self.square_root, by_factorizing)
            return by_factorizing(observed, innovations, columns)

        tables = [prior.stacked_observed, innovations.rows]
        if prior.noise.correlation is None:
            tables = [prior.noise.standardize(table) for table in tables]
        # With an observation to a row, each neighbour is one stretch of memory.
        whiten = Partial(_whitened_nearby, [table.T for table in tables], prior.noise)
        height = sum(map(len, tables))
        entries = _SERIES_ENTRIES if by_series else SLAB_ENTRIES
        return self._over_patches(Partial(on_patches, whiten), patches, rows, height, entries)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        """Local analyses imply no covariance for the whole domain, and the ensemble's own has too few directions.

        So each observation speaks for itself on the size of the spread.
        """
        score, information = marginal_evidence(self.prior, innovation).sum(axis=1)
        deviance = EnsembleGain(self.prior, square_root=False).evidence(innovation).deviance
        return Evidence(deviance, score, information)

    def visit(self, visitor: Visitor, rows: Rows) -> Array:
        def on_patch(visitor: Visitor, near: Near, taper: Array, columns: Array) -> Array:
            if near is None:
                return visitor(every_column, taper[:, None], columns.T)
            return visitor(lambda table: table[:, near], taper[:, None], columns.T)

        def on_patches(visitor: Visitor, near: Near, taper: Array, columns: Array) -> Array:
            return jax.vmap(Partial(on_patch, visitor))(near, taper, columns)

        patches = patches_of(self.grid, self.places.localization)
        return self._over_patches(Partial(on_patches, visitor), patches, rows, len(rows), SLAB_ENTRIES)

    def _over_patches(
        self, on_patches: OnPatches, patches: Patches, rows: Rows, height: int, entries: int
    ) -> Float[Array, "results state"]:
        """In batches of about `entries` numbers, for a function that reads `height` of them for each observation."""
        seen = len(self.values) if self.neighbours is None else self.neighbours.shape[1]
        entries_of_a_patch = height * (seen + len(rows) + patches.members.shape[1])
        if self.prior.noise.correlation is not None:
            entries_of_a_patch += seen**2
        largest_batch = max(1, entries // entries_of_a_patch)

        def on_device(on_patches: OnPatches, taper: Callable, own: _Batch) -> Array:
            @jax.checkpoint
            def on_batch(batch: _Batch) -> Array:
                return on_patches(batch.neighbours, jax.vmap(taper)(batch.centres, batch.neighbours), batch.columns)

            count = len(own.centres)
            if count <= largest_batch:
                return on_batch(own)
            even_size = math.ceil(count / math.ceil(count / largest_batch))
            batches = jax.tree.map(lambda x: in_groups(x, even_size), own)
            return lax.collapse(lax.map(on_batch, batches), 0, 2)[:count]

        is_in_order = isinstance(patches.order, slice)
        columns = rows.T if is_in_order else self._picked(rows, patches.members.ravel())
        everything = _Batch(
            patch_centres(self.grid, self.places), self.neighbours, columns.reshape(*patches.members.shape, -1)
        )
        taper = Partial(_taper_of_patch, self.places, self.grid.metric)
        results = across_devices(self.model, Partial(on_device, on_patches, taper), everything)
        results = results.swapaxes(1, 2).reshape(-1, results.shape[1]).T
        if isinstance(patches.order, slice):
            return results
        return self._picked(results, patches.order).T

    def _picked(self, rows: Rows, columns: Int[np.ndarray, " columns"]) -> Float[Array, "columns rows"]:
        if stays_divided(self.model):
            return picked(self.model, rows, columns).T
        return rows.T[columns]


def _whitened_nearby(
    tables: list[Float[Array, "count columns"]], noise: Noise, near: Near, taper: Float[Array, " few"]
) -> list[Float[Array, "few columns"]]:
    """One patch's rows of each table. Those of independent errors come standardized."""
    if near is not None:
        tables = [table[near] for table in tables]
    if noise.correlation is None:
        roots = materialize(safe_sqrt(taper))
        return [table * roots[:, None] for table in tables]
    if near is not None:
        noise = noise.subset(near)
    whitened = noise.whiten_tapered(jnp.hstack(tables).T, taper).T
    return jnp.split(whitened, [tables[0].shape[1]], axis=1)


def _taper_of_patch(places: Places, metric: Metric, centre: Float[Array, " axes"], near: Near) -> Float[Array, " few"]:
    if near is None:
        return places.weights_at(metric, centre[None])
    return jnp.where(near >= 0, places.picked(near).weights_at(metric, centre[None]), 0)

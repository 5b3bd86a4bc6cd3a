"""Local analysis (Hunt, Kostelich and Szunyogh 2007): each patch of the grid solves its own small problem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmfenkf.analysis.adaptive import marginal_evidence
from jaxmfenkf.analysis.gains.base import Rows, Visit
from jaxmfenkf.analysis.gains.ensemble import EnsembleGain
from jaxmfenkf.analysis.localization import TAPERS, Localization
from jaxmfenkf.analysis.network import SLAB_ENTRIES
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations, ensemble_system
from jaxmfenkf.core.numerics import matmul
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.neighbours import nearest

OnPatch = Callable[[Int[Array, " few"] | None, Float[Array, " few"], Float[Array, "rows nodes"]], Array]


class LocalGain:
    """An observation's error variance is divided by its taper, so that distant ones count for little."""

    def __init__(self, prior: Prior, square_root: bool, grid: Geometry, localization: Localization, values: Array):
        self.prior, self.square_root, self.metric, self.localization = prior, square_root, grid.metric, localization
        self.patches = grid.patches(localization.patch, by_level=localization.vertical is not None)
        self.centres = grid.nodes().astype(values.dtype)[self.patches.members].mean(axis=1)
        self.positions: Array = prior.network.positions  # type: ignore[assignment]
        self.neighbours = None
        if localization.neighbours is not None and localization.neighbours < len(values):
            reach = localization.reach(self.metric, len(values), prior.network.placeless)
            ties, limit = [prior.noise.deviation, values], 1.001 * TAPERS[localization.taper].reach ** 2
            limit *= 1 if localization.vertical is None else 2
            self.neighbours = nearest(
                reach, self.centres, self.positions, prior.noise.used, ties, localization.neighbours, limit
            )

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        prior = self.prior
        observed = prior.stacked(prior.observed, prior.network.observed_climate)
        # With an observation to a row, each neighbour is one stretch of memory.
        seen = jnp.concatenate([observed, innovations.rows]).T

        def on_patch(near: Array | None, taper: Array, rows: Array) -> Array:
            noise, own = (prior.noise, seen) if near is None else (prior.noise.subset(near), seen[near])
            local_observed, local_innovations = jnp.split(noise.whiten_tapered(own.T, taper), [len(observed)])
            system = ensemble_system(local_observed, prior.blocks, self.square_root)
            halfway = system.halfway(innovations._replace(rows=local_innovations))
            return matmul(halfway, matmul(system.right[: len(rows)].T, rows))

        return self._over_patches(on_patch, prior.stacked(rows, climate), seen.shape[1])

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        """Local analyses imply no covariance for the whole domain, and the ensemble's own has too few directions.

        So each observation speaks for itself on the size of the spread.
        """
        score, information = marginal_evidence(self.prior, innovation).sum(axis=1)
        return Evidence(EnsembleGain(self.prior, False).evidence(innovation).deviance, score, information)

    def visit(self, function: Visit, rows: Rows) -> Array:
        def on_patch(near: Array | None, taper: Array, rows: Array) -> Array:
            return function(lambda columns: columns if near is None else columns[:, near], taper[:, None], rows)

        return self._over_patches(on_patch, rows, len(rows))

    def _taper(self, centre: Float[Array, " axes"], near: Int[Array, " few"] | None) -> Float[Array, " few"]:
        def pick(array: Array) -> Array:
            return array if near is None or array.ndim == 0 else array[near]

        radius, placeless = jax.tree.map(pick, (self.localization.radius, self.prior.network.placeless))
        taper = self.localization.weights(self.metric, pick(self.positions), centre[None], radius)
        taper = taper if placeless is None else jnp.where(placeless, 1, taper)
        return taper if near is None else jnp.where(near >= 0, taper, 0)

    def _over_patches(self, on_patch: OnPatch, rows: Rows, height: int) -> Float[Array, "results state"]:
        members, order = self.patches

        @jax.checkpoint
        def one(patch: tuple[Array, Array | None, Array]) -> Array:
            centre, near, own = patch
            return on_patch(near, self._taper(centre, near), own)

        count = len(self.positions) if self.neighbours is None else self.neighbours.shape[1]
        correlated = 0 if self.prior.noise.correlation is None else count**2
        footprint = correlated + height * (count + len(rows) + members.shape[1])
        patches = (self.centres, self.neighbours, rows[:, members].swapaxes(0, 1))
        batch = max(1, SLAB_ENTRIES // footprint)
        results = jax.vmap(one)(patches) if len(members) <= batch else lax.map(one, patches, batch_size=batch)
        return results.swapaxes(0, 1).reshape(results.shape[1], -1)[:, order]

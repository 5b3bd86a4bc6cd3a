"""Local analysis (Hunt, Kostelich and Szunyogh 2007): each patch of the grid solves its own small problem."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.network import SLAB_ENTRIES
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import EnsembleSystem, Innovations
from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.numerics import matmul, safe_sqrt
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import Grid


class LocalGain:
    """An observation's error variance is divided by its taper, so that distant ones count for little."""

    def __init__(self, prior: Prior, square_root: bool, grid: Geometry, localization: Localization):
        self.prior, self.square_root, self.grid, self.localization = prior, square_root, grid, localization
        self.observed = self._with_climate(prior.observed, prior.network.observed_climate)
        # Only for the evidence: local analyses imply no covariance for the whole domain, so it is unlocalized.
        self.system = EnsembleSystem.of(prior.noise.whiten(self.observed), square_root=False)

    def _with_climate(self, rows: Array, climate: Array | None) -> Array:
        if climate is None or self.prior.climate_share is None:
            return rows
        return jnp.concatenate([rows, safe_sqrt(self.prior.climate_share) * climate])

    def increments(self, innovations: Innovations, rows: Float[Array, "rows state"], current: bool) -> Array:
        prior, grid, localization = self.prior, self.grid, self.localization
        observed, count = self.observed, innovations.rows.shape[1]
        rows = self._with_climate(rows, prior.network.climate) if current else rows
        neighbours = min(localization.neighbours or count, count)

        @jax.checkpoint
        def on_patch(patch: tuple[Float[Array, " axes"], Float[Array, "rows nodes"]]) -> Array:
            centre, local_rows = patch
            taper = localization.between(grid, prior.network.positions, centre[None])  # type: ignore[arg-type]
            taper, noise, seen = taper[:, 0], prior.noise, (innovations.rows, observed)
            if neighbours < count:
                nearest = lax.top_k(lax.stop_gradient(jnp.where(noise.used, taper, -1)), neighbours)[1]
                taper, noise = taper[nearest], noise.subset(nearest)
                seen = jax.tree.map(lambda x: x[:, nearest], seen)
            local_innovations, local_observed = (noise.whiten(x * safe_sqrt(taper)[None]) for x in seen)
            system = EnsembleSystem.of(local_observed, square_root=self.square_root)
            weights = system.weights(innovations._replace(rows=local_innovations))
            return matmul(weights[:, : len(local_rows)], local_rows)

        members, order = _patches(grid, localization.patch)
        centres = grid.nodes().astype(rows.dtype)[members].mean(axis=1)
        footprint = count + (len(observed) + len(innovations.rows)) * (neighbours + len(observed) + members.shape[1])
        patches = (centres, rows[:, members].swapaxes(0, 1))
        if len(members) * footprint <= SLAB_ENTRIES:
            increments = jax.vmap(on_patch)(patches)
        else:
            increments = lax.map(on_patch, patches, batch_size=max(1, SLAB_ENTRIES // footprint))
        return increments.swapaxes(0, 1).reshape(len(innovations.rows), -1)[:, order]


def _patches(grid: Geometry, side: int) -> tuple[Int[np.ndarray, "patches nodes"], Int[np.ndarray, " state"] | slice]:
    """The flat indices in each patch, and where each variable is found among them."""
    if side == 1:
        return np.arange(grid.size)[:, None], slice(None)
    if not isinstance(grid, Grid):
        raise InputError("patch above 1 needs a model on a regular Grid.")
    return _tiles(
        grid.shape, tuple(n if kind == "none" else side for n, kind in zip(grid.shape, grid.boundary, strict=True))
    )


@functools.lru_cache(maxsize=8)
def _tiles(shape: tuple[int, ...], sides: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    # Patches at the far edges repeat their last nodes, so that all have one size.
    overhang = [(0, -size % side) for size, side in zip(shape, sides, strict=True)]
    indices = np.pad(np.arange(np.prod(shape)).reshape(shape), overhang, mode="edge")
    split = indices.reshape(
        list(itertools.chain.from_iterable((n // s, s) for n, s in zip(indices.shape, sides, strict=True)))
    )
    members = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2)).reshape(-1, int(np.prod(sides)))
    return members, np.unique(members, return_index=True)[1]

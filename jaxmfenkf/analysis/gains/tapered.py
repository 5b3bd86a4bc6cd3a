"""The gain of a covariance that is multiplied by a taper."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.network import SLAB_ENTRIES, slab, tapered
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.core.numerics import matmul
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares


class TaperedGain:
    """PHᵀ(HPHᵀ + R)⁻¹ with both covariances tapered, solved in observation space."""

    def __init__(self, prior: Prior, square_root: bool, model: Model, localization: Localization | None):
        self.prior, self.model, self.localization = prior, model, localization
        self.of_ensemble = localization is None or localization.of_ensemble
        self.system = prior.system(square_root, self.of_ensemble)

    def increments(self, innovations: Innovations, rows: Float[Array, "rows state"], current: bool) -> Array:
        """The increment for each innovation. The climatology only correlates with the `current` state."""
        prior, network = self.prior, self.prior.network
        solved = prior.noise.whiten_transposed(self.system.divide(prior.whitened(innovations)))
        weighted = jnp.where(prior.noise.used[None], prior.weighted, 0)

        def on_slab(rows: Array, taper: Array | None, climate: Array | None) -> Array:
            cross = tapered(matmul(weighted.T, rows), taper if self.of_ensemble else None)
            if current and climate is not None and prior.climate_share is not None:
                cross += prior.climate_share * climate
            return matmul(solved, cross)

        if network.slab is not None:
            return in_shares(self.model, on_slab, rows, *network.slab, axis=1)

        size = rows.shape[1]
        width = max(1, SLAB_ENTRIES // solved.shape[1])

        def split(array: Array) -> Array:
            return jnp.pad(array, ((0, 0), (0, -size % width))).reshape(len(array), -1, width).swapaxes(0, 1)

        @jax.checkpoint
        def compute_slab(pieces: tuple[Array, Array, Array | None]) -> Array:
            rows, nodes, climate = pieces
            return on_slab(rows, *slab(network, self.model.grid, self.localization, nodes.T, climate))

        nodes = self.model.grid.nodes().astype(rows.dtype).T
        pieces = lax.map(compute_slab, jax.tree.map(split, (rows, nodes, network.climate)))
        return pieces.swapaxes(0, 1).reshape(len(solved), -1)[:, :size]

"""The gain of a covariance that is multiplied by a taper."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Rows, Visit
from jaxmfenkf.analysis.indefinite import positive_part
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.network import SLAB_ENTRIES
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations, covariance_evidence, covariance_system
from jaxmfenkf.core.linalg import Square, symmetric
from jaxmfenkf.core.numerics import matmul, member_sum
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares


class ObservedSystem:
    """HPHᵀ + R, factorized. If the prior has signs, the negative directions of HPHᵀ get no gain."""

    def __init__(self, prior: Prior, covariance: Square, square_root: bool):
        self.noise, self.projector = prior.noise, None
        whitened = prior.noise.whiten_both_sides(covariance)
        if prior.signs is not None:
            sizes = lax.stop_gradient(member_sum(prior.noise.whiten(prior.observed) ** 2))
            whitened, self.projector = positive_part(symmetric(whitened), sizes)
        self.system = covariance_system(whitened, square_root)

    def solve(self, whitened: Innovations) -> Float[Array, "rows count"]:
        if self.projector is None:
            return self.system.solve(whitened)
        return matmul(self.system.solve(whitened._replace(rows=matmul(whitened.rows, self.projector))), self.projector)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return covariance_evidence(self.system, self.noise.whiten(innovation[None])[0])


class TaperedGain:
    """PHᵀ(HPHᵀ + R)⁻¹ with both covariances tapered, solved in observation space."""

    def __init__(self, prior: Prior, square_root: bool, model: Model, localization: Localization):
        self.prior, self.model, self.localization = prior, model, localization
        self.weighted = jnp.where(prior.noise.used[None], prior.weighted, 0)
        covariance = self._with_ensemble(prior.observed, prior.network.taper, prior.network.climate_covariance)
        self.system = ObservedSystem(prior, covariance, square_root)

    def _with_ensemble(self, rows: Array, taper: Array | None, climate: Array | None) -> Float[Array, "count size"]:
        own = self.prior.network.covariance(self.weighted, rows, taper if self.localization.of_ensemble else None)
        return own if climate is None or self.prior.climate_share is None else own + self.prior.climate_share * climate

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        solved = self.prior.noise.whiten_transposed(self.system.solve(self.prior.whitened(innovations)))
        return self._in_slabs(lambda *slab: matmul(solved, self._with_ensemble(*slab)), rows, climate)

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.system.evidence(innovation)

    def visit(self, function: Visit, rows: Rows) -> Array:
        return self._in_slabs(lambda rows, taper, _: function(lambda columns: columns, taper, rows), rows, None)

    def _in_slabs(
        self, on_slab: Callable[[Array, Array, Array | None], Array], rows: Rows, climate: Rows | None
    ) -> Array:
        network, grid = self.prior.network, self.model.grid
        if network.slab is not None:
            taper, tapered_climate = network.slab
            return in_shares(self.model, on_slab, rows, taper, None if climate is None else tapered_climate, axis=1)

        size = rows.shape[1]
        width = max(1, SLAB_ENTRIES // self.prior.observed.shape[1])

        def split(array: Array) -> Array:
            return jnp.pad(array, ((0, 0), (0, -size % width))).reshape(len(array), -1, width).swapaxes(0, 1)

        @jax.checkpoint
        def compute_slab(pieces: tuple[Array, Array, Array | None]) -> Array:
            rows, nodes, climate = pieces
            return on_slab(rows, *network.slab_at(grid.metric, self.localization, nodes.T, climate))

        pieces = lax.map(compute_slab, jax.tree.map(split, (rows, grid.nodes().astype(rows.dtype).T, climate)))
        return pieces.swapaxes(0, 1).reshape(pieces.shape[1], -1)[:, :size]

"""The tapered gain, for a radius that is small beside the domain. Only pairs within reach are worked out."""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmfenkf.analysis.banded import BandedSystem
from jaxmfenkf.analysis.gains.base import Rows
from jaxmfenkf.analysis.gains.tapered import TaperedGain
from jaxmfenkf.analysis.localization import Localization
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.loops import in_groups
from jaxmfenkf.core.numerics import einsum, matmul
from jaxmfenkf.geometry.crowding import Band
from jaxmfenkf.geometry.neighbours import sum_within_reach
from jaxmfenkf.models.base import Model
from jaxmfenkf.models.sharded import in_shares


class BandedGain(TaperedGain):
    def __init__(self, prior: Prior, model: Model, localization: Localization, band: Band):
        self.prior, self.model, self.localization, self.width = prior, model, localization, band.width
        self.positions: Array = prior.network.positions  # type: ignore[assignment]
        self.order = jnp.lexsort([band.rank(model.grid.metric, self.positions), ~prior.noise.used])
        self.seen = prior.noise.whiten(prior.stacked(prior.observed, prior.network.observed_climate)).T
        own = (self._in_blocks(self.seen), in_groups(self.positions[self.order], self.width))
        before = (jnp.roll(own[0], 1, axis=0).at[0].set(0), jnp.roll(own[1], 1, axis=0))
        self.banded = BandedSystem.of(*(jax.vmap(self._covariance)(*own, *other) for other in (own, before)))

    def _covariance(self, a: Array, a_places: Array, b: Array, b_places: Array) -> Array:
        return einsum("ar,br->ab", a, b) * self.localization.between(self.model.grid.metric, a_places, b_places)

    def _in_blocks(self, columns: Float[Array, "count rows"]) -> Float[Array, "blocks width rows"]:
        padded = jnp.pad(columns[self.order], ((0, -len(columns) % self.width), (0, 0)))
        return padded.reshape(-1, self.width, columns.shape[1])

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        solved = self.banded.solve(self._in_blocks(self.prior.whitened(innovations).rows.T))
        solved = solved.reshape(-1, len(innovations.rows))[jnp.argsort(self.order)]

        def on_share(seen: Array, locations: Array, used: Array, solved: Array, places: Array, columns: Array) -> Array:
            def term(near: Array, places: Array, columns: Array) -> Array:
                covariance = self._covariance(columns, places, seen[near], locations[near])
                return matmul(covariance, jnp.where(near[:, None] >= 0, solved[near], 0))

            support = self.localization.support(self.model.grid.metric)
            return sum_within_reach(*support, places, locations, used, term, columns)

        places = self.model.grid.nodes().astype(rows.dtype)
        columns = self.prior.stacked(rows, climate).T
        summed = Partial(on_share, self.seen[:, : columns.shape[1]], self.positions, self.prior.noise.used, solved)
        return in_shares(self.model, summed, places, columns).T

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.banded.evidence(self._in_blocks(self.prior.noise.whiten(innovation[None]).T))

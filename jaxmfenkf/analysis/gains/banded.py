"""The tapered gain, when the covariance of the observations is banded."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Rows
from jaxmfenkf.analysis.gains.tapered import TaperedGain
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.linalg import Square, whitener
from jaxmfenkf.core.loops import in_groups
from jaxmfenkf.core.numerics import einsum, matmul
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.neighbours import Band, sum_within_reach
from jaxmfenkf.models.sharded import in_shares

Blocks = Float[Array, "blocks k k"]
Stretches = Float[Array, "blocks k rows"]


class BandedSystem(NamedTuple):
    """Of the Cholesky factor: the inverses of the blocks on its diagonal, and the block to the left of each."""

    whiteners: Blocks
    left: Blocks

    @classmethod
    def of(cls, diagonal: Blocks, left: Blocks) -> "BandedSystem":
        """From C's blocks. The first of `left` is zero. The floor on each row is that of `covariance_system`."""
        sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(diagonal, axis1=1, axis2=2), 1))
        sums = einsum("bij,bj->bi", jnp.abs(diagonal), 1 / sizes)
        sums += einsum("bij,bj->bi", jnp.abs(left), jnp.roll(1 / sizes, 1, axis=0))
        sums += jnp.roll(einsum("bij,bi->bj", jnp.abs(left), 1 / sizes), -1, axis=0)
        floors = jnp.maximum(2 * jnp.finfo(sizes.dtype).eps * sizes * sums, 1)

        def factorize(previous: Square, row: tuple[Square, Square, Array]) -> tuple[Square, tuple[Square, Square]]:
            beside = matmul(row[1], previous.T)
            own = whitener(row[0] + jnp.diag(row[2]) - matmul(beside, beside.T))
            return own, (own, beside)

        return cls(*lax.scan(factorize, jnp.zeros_like(diagonal[0]), (diagonal, left, floors))[1])

    def _halfway(self, columns: Stretches) -> Stretches:
        def down(previous: Array, row: tuple[Square, Square, Array]) -> tuple[Array, Array]:
            own = matmul(row[0], row[2] - matmul(row[1], previous))
            return own, own

        return lax.scan(down, jnp.zeros_like(columns[0]), (self.whiteners, self.left, columns))[1]

    def solve(self, columns: Stretches) -> Stretches:
        def up(owed: Array, row: tuple[Square, Square, Array]) -> tuple[Array, Array]:
            own = matmul(row[0].T, row[2] - owed)
            return matmul(row[1].T, own), own

        rows = (self.whiteners, self.left, self._halfway(columns))
        return lax.scan(up, jnp.zeros_like(columns[0]), rows, reverse=True)[1]

    def evidence(self, innovation: Float[Array, "blocks k 1"]) -> Evidence:
        """The inverse's diagonal blocks come from the recurrence of Takahashi et al. (1973), and so do its squares."""
        identity = jnp.eye(innovation.shape[1], dtype=innovation.dtype)

        def up(later: tuple[Square, Square], row: tuple[Square, Square]) -> tuple[tuple[Square, Square], Array]:
            link = matmul(row[1], row[0]).T
            inverse = matmul(row[0].T, row[0]) + matmul(matmul(link, later[0]), link.T)
            beyond = matmul(matmul(link, later[1]), link.T)
            sums = [jnp.trace(identity - inverse), jnp.sum((identity - inverse) ** 2) + 2 * jnp.trace(beyond)]
            return (inverse, matmul(inverse, inverse) + beyond), jnp.stack(sums)

        rows = (self.whiteners, jnp.roll(self.left, -1, axis=0))
        influence, squared = lax.scan(up, (0 * identity, 0 * identity), rows, reverse=True)[1].sum(axis=0)
        distance = jnp.sum(self._halfway(innovation) ** 2)
        explained = distance - jnp.sum(self.solve(innovation) ** 2)
        deviance = distance - 2 * jnp.sum(jnp.log(jnp.diagonal(self.whiteners, axis1=1, axis2=2)))
        return Evidence(deviance, (explained - influence) / 2, squared / 2)


class BandedGain(TaperedGain):
    """For a radius that is small beside the domain. Only pairs within reach are worked out."""

    metric: Metric = eqx.field(static=True, default=None)  # type: ignore[assignment]
    order: Any = None

    def __init__(self, prior: Prior, metric: Metric, band: Band):
        self.prior = prior
        self.metric = metric
        positions: Any = prior.observing.positions
        self.order = jnp.lexsort([band.rank(metric, positions), ~prior.noise.used])
        self.weighted = prior.noise.whiten(prior.stacked(prior.observed, prior.observing.observed_climate))
        own = (self._in_blocks(self.weighted.T), in_groups(positions[self.order], band.width))
        before = (jnp.roll(own[0], 1, axis=0).at[0].set(0), jnp.roll(own[1], 1, axis=0))
        covariance = jax.vmap(lambda *blocks: self._covariance(*blocks))
        self.system = BandedSystem.of(covariance(*own, *own), covariance(*own, *before))

    def _covariance(self, a: Array, a_places: Array, b: Array, b_places: Array) -> Array:
        return einsum("ar,br->ab", a, b) * self.prior.localization.between(self.metric, a_places, b_places)

    def _in_blocks(self, columns: Float[Array, "count rows"]) -> Float[Array, "blocks width rows"]:
        width = self.prior.localization.band.width  # type: ignore[union-attr]
        padded = jnp.pad(columns[self.order], ((0, -len(columns) % width), (0, 0)))
        return padded.reshape(-1, width, columns.shape[1])

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Array:
        solved = self.system.solve(self._in_blocks(self.prior.whitened(innovations).rows.T))
        solved = solved.reshape(-1, len(innovations.rows))[jnp.argsort(self.order)]

        def on_share(seen: Array, locations: Array, used: Array, solved: Array, places: Array, columns: Array) -> Array:
            def term(near: Array, places: Array, columns: Array) -> Array:
                covariance = self._covariance(columns, places, seen[near], locations[near])
                return matmul(covariance, jnp.where(near[:, None] >= 0, solved[near], 0))

            support = self.prior.localization.support(self.metric)
            return sum_within_reach(*support, places, locations, used, term, columns)

        places = self.model.grid.nodes().astype(rows.dtype)
        columns = self.prior.stacked(rows, climate).T
        summed = Partial(
            on_share,
            self.weighted.T[:, : columns.shape[1]],
            self.prior.observing.positions,
            self.prior.noise.used,
            solved,
        )
        return in_shares(self.model, summed, places, columns).T

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.system.evidence(self._in_blocks(self.prior.noise.whiten(innovation[None]).T))

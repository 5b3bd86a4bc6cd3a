"""The tapered gain, when the covariance of the observations is banded.

The observations are sorted along the domain, and cut into blocks so wide that each is correlated only with the two
beside it. I + C is then block tridiagonal, and is factorized and solved in one sweep each way.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxmfenkf.analysis.gains.base import Increments, Rows
from jaxmfenkf.analysis.gains.tapered import GainWithTaper
from jaxmfenkf.analysis.prior import Prior
from jaxmfenkf.analysis.solve import Evidence, Innovations
from jaxmfenkf.core.linalg import Square, whitener
from jaxmfenkf.core.loops import in_groups
from jaxmfenkf.core.numerics import einsum, matmul
from jaxmfenkf.geometry.metric import Metric
from jaxmfenkf.geometry.neighbours import Band, sum_within_reach
from jaxmfenkf.models.sharded import across_devices

Blocks = Float[Array, "blocks k k"]
BlockColumns = Float[Array, "blocks k columns"]


class BandedSystem(NamedTuple):
    """Of the Cholesky factor L: the inverses of the blocks on its diagonal, and the block to the left of each."""

    whiteners: Blocks
    left: Blocks

    @classmethod
    def of(cls, diagonal: Blocks, left: Blocks) -> "BandedSystem":
        """From C's blocks. The first of `left` is zero."""
        # As in `covariance_system`, a row gets more than the identity's 1 if its rounding could exceed that.
        sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(diagonal, axis1=1, axis2=2), 1))
        sums = einsum("bij,bj->bi", jnp.abs(diagonal), 1 / sizes)
        sums += einsum("bij,bj->bi", jnp.abs(left), jnp.roll(1 / sizes, 1, axis=0))
        sums += jnp.roll(einsum("bij,bi->bj", jnp.abs(left), 1 / sizes), -1, axis=0)
        floors = jnp.maximum(2 * jnp.finfo(sizes.dtype).eps * sizes * sums, 1)

        def factorize(previous: Square, row: tuple[Square, Square, Array]) -> tuple[Square, BandedSystem]:
            diagonal, left, floor = row
            left = matmul(left, previous.T)
            own = whitener(diagonal + jnp.diag(floor) - matmul(left, left.T))
            return own, BandedSystem(own, left)

        return lax.scan(factorize, jnp.zeros_like(diagonal[0]), (diagonal, left, floors))[1]

    def _forward(self, columns: BlockColumns) -> BlockColumns:
        """L⁻¹ · columns."""

        def step(previous: Array, row: tuple[BandedSystem, Array]) -> tuple[Array, Array]:
            factor, target = row
            own = matmul(factor.whiteners, target - matmul(factor.left, previous))
            return own, own

        return lax.scan(step, jnp.zeros_like(columns[0]), (self, columns))[1]

    def solve(self, columns: BlockColumns) -> BlockColumns:
        def step(from_below: Array, row: tuple[BandedSystem, Array]) -> tuple[Array, Array]:
            factor, target = row
            own = matmul(factor.whiteners.T, target - from_below)
            return matmul(factor.left.T, own), own

        return lax.scan(step, jnp.zeros_like(columns[0]), (self, self._forward(columns)), reverse=True)[1]

    def evidence(self, innovation: Float[Array, "blocks k 1"]) -> Evidence:
        influence, squared_influence = self._influence()
        distance = jnp.sum(self._forward(innovation) ** 2)
        explained = distance - jnp.sum(self.solve(innovation) ** 2)
        deviance = distance - 2 * jnp.sum(jnp.log(jnp.diagonal(self.whiteners, axis1=1, axis2=2)))
        return Evidence(deviance, (explained - influence) / 2, squared_influence / 2)

    def _influence(self) -> Float[Array, "2"]:
        """The traces of I − (I + C)⁻¹ and of its square, by the recurrence of Takahashi et al. (1973)."""
        identity = jnp.eye(self.left.shape[1], dtype=self.left.dtype)

        def step(later: tuple[Square, Square], row: tuple[Square, Square]) -> tuple[tuple[Square, Square], Array]:
            later_inverse, later_squares = later
            own_whitener, below = row
            link = matmul(below, own_whitener).T
            inverse = matmul(own_whitener.T, own_whitener) + matmul(matmul(link, later_inverse), link.T)
            off_diagonal = matmul(matmul(link, later_squares), link.T)
            influence = identity - inverse
            traces = jnp.stack([jnp.trace(influence), jnp.sum(influence**2) + 2 * jnp.trace(off_diagonal)])
            return (inverse, matmul(inverse, inverse) + off_diagonal), traces

        rows = (self.whiteners, jnp.roll(self.left, -1, axis=0))
        return lax.scan(step, (0 * identity, 0 * identity), rows, reverse=True)[1].sum(axis=0)


class BandedGain(GainWithTaper):
    """For a radius that is small beside the domain. Only pairs within reach are worked out.

    Attributes:
        order: of the observations along the band. Those that are not used come last.
        observed: GHᵀ, whitened.
    """

    metric: Metric = eqx.field(static=True)
    width: int = eqx.field(static=True)
    order: Int[Array, " count"]
    observed: Float[Array, "rows count"]
    system: BandedSystem

    def __init__(self, prior: Prior, metric: Metric, band: Band):
        self.prior = prior
        self.metric = metric
        self.width = band.width
        self.order = jnp.lexsort([band.rank(metric, self.places.positions), ~prior.noise.used])
        self.observed = prior.noise.whiten(prior.stacked_observed)

        blocks = self._in_blocks(self.observed.T)
        positions = in_groups(self.places.positions[self.order], band.width)
        previous_blocks = jnp.roll(blocks, 1, axis=0).at[0].set(0)
        previous_positions = jnp.roll(positions, 1, axis=0)
        covariances = jax.vmap(lambda *arguments: self._covariance(*arguments))
        diagonal = covariances(blocks, positions, blocks, positions)
        left = covariances(blocks, positions, previous_blocks, previous_positions)
        self.system = BandedSystem.of(diagonal, left)

    def _covariance(
        self, a: Float[Array, "a rows"], a_positions: Array, b: Float[Array, "b rows"], b_positions: Array
    ) -> Float[Array, "a b"]:
        return einsum("ar,br->ab", a, b) * self.places.localization.between(self.metric, a_positions, b_positions)

    def _in_blocks(self, columns: Float[Array, "count columns"]) -> BlockColumns:
        padded = jnp.pad(columns[self.order], ((0, -len(columns) % self.width), (0, 0)))
        return padded.reshape(-1, self.width, columns.shape[1])

    def increments(self, innovations: Innovations, rows: Rows, climate: Rows | None) -> Increments:
        solved = self.system.solve(self._in_blocks(self.prior.whitened(innovations).rows.T))
        solved = solved.reshape(-1, len(innovations.rows))[jnp.argsort(self.order)]

        def on_device(
            observed: Array, positions: Array, used: Array, solved: Array, nodes: Array, columns: Array
        ) -> Array:
            def from_nearby(near: Int[Array, " few"], nodes: Array, columns: Array) -> Array:
                covariance = self._covariance(columns, nodes, observed[near], positions[near])
                return matmul(covariance, jnp.where(near[:, None] >= 0, solved[near], 0))

            metric, reach = self.places.localization.support(self.metric)
            return sum_within_reach(metric, reach, nodes, positions, used, from_nearby, columns)

        columns = self.prior.stacked(rows, climate).T
        observed = self.observed.T[:, : columns.shape[1]]
        bound = Partial(on_device, observed, self.places.positions, self.prior.noise.used, solved)
        return across_devices(self.model, bound, self.grid.nodes().astype(rows.dtype), columns).T

    def evidence(self, innovation: Float[Array, " count"]) -> Evidence:
        return self.system.evidence(self._in_blocks(self.prior.noise.whiten(innovation[None]).T))

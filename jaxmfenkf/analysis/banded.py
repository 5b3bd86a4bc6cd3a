"""I + C for a block-tridiagonal C: its factors, its solves, and what an innovation says of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmfenkf.analysis.solve import Evidence
from jaxmfenkf.core.linalg import Square, whitener
from jaxmfenkf.core.numerics import einsum, matmul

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

"""A fixed-lag smoother: past total variates are updated through their covariance with the present one."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmfenkf.analysis.gains.base import Gain
from jaxmfenkf.analysis.solve import Innovations
from jaxmfenkf.analysis.variate import Ensembles, Variate
from jaxmfenkf.core.linalg import Square
from jaxmfenkf.core.numerics import State, matmul


class Past(NamedTuple):
    """Recent analyses, oldest first: their means, and the rows G of their covariances."""

    means: Float[Array, "lag state"]
    rows: Float[Array, "lag rows state"]

    def updated(
        self,
        variate: Variate,
        gain: Gain,
        innovation: Float[Array, " count"],
        deviations: Ensembles,
        rotations: Sequence[Square],
    ) -> "Past":
        """Each past analysis takes the present one's update, and its members are mixed as the present ones are."""
        innovations = Innovations(jnp.concatenate([innovation[None], -variate.rows(deviations)]), means=1)
        chex.assert_axis_dimension(self.rows, 1, len(innovations.rows) - 1)
        increments = jax.vmap(lambda rows: gain.increments(innovations, rows, None))(self.rows)
        rows = self.rows + increments[:, 1:]
        if rotations:
            mixing = block_diag(*(rotations[block[0].partner] for block in variate.blocks()))
            rows = jax.vmap(matmul, (None, 0))(mixing, rows)
        return Past(self.means + increments[:, 0], rows)

    def followed_by(self, variate: Variate, ensembles: Ensembles, mean: State) -> "Past":
        """With this analysis, and without the oldest."""
        means = jnp.concatenate([self.means[1:], mean.reshape(1, -1)])
        rows = jnp.concatenate([self.rows[1:], variate.state_rows(ensembles)[None]])
        return Past(means, rows)

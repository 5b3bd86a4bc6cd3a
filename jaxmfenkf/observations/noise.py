"""One cycle's observation errors, with missing values and outliers taken out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Scalar

from jaxmfenkf.core.draws import normals_at
from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import anomalies, matmul, safe_sqrt
from jaxmfenkf.observations.records import Observation

Rows = Float[Array, "rows count"]


class Noise(NamedTuple):
    """R, as standard deviations and, if errors are correlated, a correlation matrix.

    A value that is not `used` whitens to zero and is correlated with nothing, exactly as if left out.
    `order` is that in which correlated values are whitened.
    """

    used: Bool[Array, " count"]
    deviation: Float[Array, " count"]
    correlation: Float[Array, "count count"] | None
    order: Int[Array, " count"] | None = None

    @classmethod
    def of(cls, observation: Observation) -> "Noise":
        used = observation.present
        if observation.covariance is None:
            assert observation.error is not None
            return cls(used, jnp.where(used, observation.error, 1), None)
        deviation = jnp.sqrt(jnp.diagonal(observation.covariance))
        return cls(used, deviation, observation.covariance / jnp.outer(deviation, deviation))

    def scaled(self, variance: ArrayLike) -> "Noise":
        return self._replace(deviation=self.deviation * variance**0.5)

    def widened(self, variances: Float[Array, " count"]) -> "Noise":
        """With a further, independent error."""
        deviation = jnp.sqrt(self.deviation**2 + variances)
        if self.correlation is None:
            return self._replace(deviation=deviation)
        return self._replace(deviation=deviation, correlation=self._weakened(self.deviation / deviation))

    def screened(
        self, innovation: Float[Array, " count"], forecast_variance: Float[Array, " count"], threshold: Scalar
    ) -> "Noise":
        """Without the values whose innovation is more than `threshold` of its standard deviations."""
        limit = threshold**2 * (forecast_variance / self.deviation**2 + 1)
        is_outlier = (innovation / self.deviation) ** 2 > limit
        return self._replace(used=self.used & ~is_outlier)

    def ranked(self, variances: Float[Array, " count"]) -> "Noise":
        """To whiten the vaguest values first, beside the forecast's variances, so that precise ones swamp none."""
        if self.correlation is None:
            return self
        return self._replace(order=jnp.argsort(variances / self.deviation**2))

    def subset(self, indices: Int[Array, " few"]) -> "Noise":
        subset = Noise(self.used[indices], self.deviation[indices], None)
        if self.correlation is not None:
            subset = subset._replace(correlation=self.correlation[indices[:, None], indices[None]])
        if self.order is not None:
            subset = subset._replace(order=jnp.argsort(jnp.argsort(self.order)[indices]))
        return subset

    def _weakened(self, factors: Float[Array, " count"]) -> Float[Array, "count count"]:
        """The correlations, if only these fractions of the deviations were correlated."""
        assert self.correlation is not None
        return jnp.where(np.eye(len(factors), dtype=bool), 1, self.correlation * jnp.outer(factors, factors))

    def whiten_tapered(self, rows: Rows, taper: Float[Array, " count"]) -> Rows:
        """`whiten`, after each value has gained as much independent error as divides its weight by its taper."""
        roots = safe_sqrt(taper)
        if self.correlation is None:
            return self.standardize(rows) * roots[None]
        return self._replace(correlation=self._weakened(roots)).whiten(rows * roots[None])

    def _used_correlation(self) -> Float[Array, "count count"]:
        assert self.correlation is not None
        identity = jnp.eye(len(self.used), dtype=self.deviation.dtype)
        return jnp.where(self.used[:, None] & self.used[None], self.correlation, identity)

    def _whitener(self) -> Float[Array, "count count"]:
        if self.order is None:
            return whitener(self._used_correlation())
        in_order = whitener(self._used_correlation()[self.order[:, None], self.order[None]])
        back = jnp.argsort(self.order)
        return in_order[back[:, None], back[None]]

    def standardize(self, rows: Rows) -> Rows:
        return jnp.where(self.used[None], rows, 0) * (1 / self.deviation)[None]

    def whiten(self, rows: Rows) -> Rows:
        """Apply W to each row, where WᵀW = R⁻¹."""
        rows = self.standardize(rows)
        if self.correlation is None:
            return rows
        return matmul(rows, self._whitener().T)

    def whiten_both_sides(self, covariance: Float[Array, "count count"]) -> Float[Array, "count count"]:
        """W C Wᵀ."""
        if self.correlation is not None:
            return self.whiten(self.whiten(covariance).T)
        scale = jnp.where(self.used, 1 / self.deviation, 0)
        return covariance * scale[:, None] * scale[None]

    def whiten_transposed(self, rows: Rows) -> Rows:
        if self.correlation is not None:
            rows = matmul(rows, self._whitener())
        return self.standardize(rows)

    def log_determinant(self) -> Scalar:
        """log det 2πR over the values used."""
        roots = self.deviation
        if self.correlation is not None:
            roots = roots / jnp.diagonal(self._whitener())
        return jnp.sum(jnp.where(self.used, jnp.log(2 * jnp.pi) + 2 * jnp.log(roots), 0))

    def sample(self, key: PRNGKeyArray, members: int) -> Float[Array, "members count"]:
        """Centred perturbations."""
        return anomalies(self.draws(key, np.arange(members), members))

    def draws(
        self, key: PRNGKeyArray, numbers: Int[Array | np.ndarray, " few"], members: ArrayLike
    ) -> Float[Array, "few count"]:
        """The errors of some of `members` members. A value's draws do not depend on how many values follow it."""
        places = numbers[:, None] + members * np.arange(len(self.used))[None]
        draws = normals_at(key, places, self.deviation.dtype)
        if self.correlation is not None:
            draws = matmul(matmul(draws, self._whitener()), self._used_correlation())
        return draws * self.deviation[None]

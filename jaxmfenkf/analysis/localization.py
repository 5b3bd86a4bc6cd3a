"""How far observations reach."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxmfenkf.core.linalg import whitener
from jaxmfenkf.core.numerics import Frozen, matmul
from jaxmfenkf.geometry.metric import Metric, Positions
from jaxmfenkf.geometry.neighbours import Band, Reach
from jaxmfenkf.stages.tapers import Taper


class Localization(Frozen):
    """
    Attributes:
        radius: one, or in a local analysis one for each observation; infinite for no limit.
        vertical: a radius of its own for the vertical coordinate, whose taper multiplies the horizontal one.
        local: each patch solves its own problem with its `neighbours` nearest observations. Otherwise the
            covariances of one global problem are tapered.
        of_ensemble: the taper applies to the ensemble's covariance, and not to the climatology's alone.
        band: if set, the tapered covariance of the observations is banded in this way.
    """

    radius: Float[Array, "*count"] | None
    vertical: Scalar | None
    taper: Taper
    local: bool = eqx.field(static=True, default=False)
    neighbours: int | None = eqx.field(static=True, default=None)
    patch: int = eqx.field(static=True, default=1)
    of_ensemble: bool = eqx.field(static=True, default=True)
    band: Band | None = eqx.field(static=True, default=None)

    def _metric_of_radius(self, metric: Metric) -> Metric:
        return metric if self.vertical is None else metric.horizontal()

    def support(self, metric: Metric) -> tuple[Metric, Scalar]:
        """The metric that `radius` is measured in, and the distance past which the taper is zero."""
        metric = self._metric_of_radius(metric)
        radius = jnp.asarray(jnp.inf) if self.radius is None else jnp.max(jnp.asarray(self.radius))
        if self.local:
            return metric, radius * self.taper.reach
        return metric, radius * self.taper.covariance_reach(metric, radius)

    def weights(self, metric: Metric, a: Positions, b: Positions) -> Float[Array, "..."]:
        """Between positions that broadcast together."""
        if self.radius is None:
            weights = jnp.ones_like(a[..., 0] - b[..., 0])
        else:
            weights = self._tapered(self._metric_of_radius(metric), a, b, self.radius)
        if self.vertical is None or metric.vertical is None:
            return weights
        period = dict(metric.periods).get(metric.vertical, np.inf)
        upright = Metric(((metric.vertical, period),))
        return weights * self._tapered(upright, a, b, self.vertical / metric.vertical_unit)

    def _tapered(self, metric: Metric, a: Positions, b: Positions, radius: Array) -> Float[Array, "..."]:
        # A tapered covariance must stay a covariance. A local analysis only weighs observations, and needs less.
        if self.local:
            return self.taper.of_squared(metric.squared_distance(a, b), radius)
        return self.taper.of_covariance(metric, a, b, radius)

    def between(self, metric: Metric, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return self.weights(metric, a[:, None], b[None])

    def reach(self, metric: Metric, count: int, placeless: Bool[Array, " count"] | None) -> Reach:
        """Nearness in radii. An observation with no place is near everything."""
        has_place = jnp.ones(count, jnp.result_type(*jax.tree.leaves((self.radius, self.vertical))))
        if placeless is not None:
            has_place = jnp.where(placeless, 0, has_place)
        across = 0 * has_place if self.radius is None else has_place / self.radius**2
        upward = None if self.vertical is None else has_place / self.vertical**2
        return Reach(metric, across, upward)


def placeless_part(rows: Float[Array, "rows count"], placeless: Bool[Array, " count"]) -> Float[Array, "rows count"]:
    """The part of each column that the observations with no place explain.

    No taper is both valid and 1 between those and everything else. This part of the covariance is left whole
    instead, and only the rest is tapered.
    """
    sizes = jnp.sum(rows**2, axis=0)
    units = rows * jnp.where(sizes > 0, sizes, 1)[None] ** -0.5
    units = jnp.where((placeless & (sizes > 0))[None], units, 0)
    ridge = float(jnp.finfo(rows.dtype).eps) ** 0.5
    factor = whitener(matmul(units, units.T) / ridge + jnp.eye(len(rows), dtype=rows.dtype))
    return rows - matmul(factor.T, matmul(factor, rows))

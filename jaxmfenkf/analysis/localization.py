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
    """How far an observation reaches.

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

    def support(self, metric: Metric) -> tuple[Metric, Scalar]:
        """The distance past which the taper is zero, and the metric that it is measured in."""
        flat = metric if self.vertical is None else metric.horizontal()
        radius = jnp.max(jnp.asarray(jnp.inf if self.radius is None else self.radius))
        return flat, radius * (self.taper.reach if self.local else self.taper.covariance_reach(flat, radius))

    def weights(self, metric: Metric, a: Positions, b: Positions, radius: Array | None = None) -> Float[Array, "..."]:
        """Between positions that broadcast together. `radius` stands in for this one's own."""
        radius = self.radius if radius is None else radius
        # A tapered covariance must stay a covariance. A local analysis only weighs observations, and needs less.
        along = self._plain if self.local else self.taper.of_covariance
        flat = metric if self.vertical is None else metric.horizontal()
        weights = jnp.ones_like(a[..., 0] - b[..., 0]) if radius is None else along(flat, a, b, radius)
        if self.vertical is None or metric.vertical is None:
            return weights
        period = dict(metric.periods).get(metric.vertical, np.inf)
        return weights * along(Metric(((metric.vertical, period),)), a, b, self.vertical / metric.vertical_unit)

    def _plain(self, metric: Metric, a: Positions, b: Positions, radius: Array) -> Float[Array, "..."]:
        return self.taper.of_squared(metric.squared_distance(a, b), radius)

    def between(self, metric: Metric, a: Float[Array, "a axes"], b: Float[Array, "b axes"]) -> Float[Array, "a b"]:
        return self.weights(metric, a[:, None], b[None])

    def reach(self, metric: Metric, count: int, placeless: Bool[Array, " count"] | None) -> Reach:
        """Nearness in radii. An observation with no place is near everything."""
        scale = jnp.ones(count, jnp.result_type(*jax.tree.leaves((self.radius, self.vertical))))
        scale = scale if placeless is None else jnp.where(placeless, 0, scale)
        across = 0 * scale if self.radius is None else scale / self.radius**2
        return Reach(metric, across, None if self.vertical is None else scale / self.vertical**2)


def shared_part(rows: Float[Array, "rows count"], placeless: Bool[Array, " count"]) -> Float[Array, "rows count"]:
    """The part of each column that the observations with no place explain.

    No taper is both valid and 1 between those and everything else. This part of the covariance is left whole
    instead, and only the rest is tapered.
    """
    sizes = jnp.sum(rows**2, axis=0)
    units = jnp.where((placeless & (sizes > 0))[None], rows * jnp.where(sizes > 0, sizes, 1)[None] ** -0.5, 0)
    ridge = float(jnp.finfo(rows.dtype).eps) ** 0.5
    factor = whitener(matmul(units, units.T) / ridge + jnp.eye(len(rows), dtype=rows.dtype))
    return rows - matmul(factor.T, matmul(factor, rows))

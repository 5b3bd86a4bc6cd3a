"""Places and locations sorted along a Z-order curve and cut into boxes, so that a search can pass over most of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmfenkf.geometry.metric import Metric

Factors = tuple[Float[Array, " count"], Float[Array, " count"] | None]


class Reach(NamedTuple):
    """Nearness is horizontal distance² × `across` + vertical distance² × `upward`, with both factors per site."""

    metric: Metric
    across: Float[Array, " count"]
    upward: Float[Array, " count"] | None

    def squared(self, a: Array, b: Array, factors: Factors, margin: Array | None = None) -> Array:
        """With a `margin`, each column's gap is that much wider."""
        across, upward = factors

        def widened(gap: Array, column: int) -> Array:
            return gap if margin is None else jnp.maximum(gap + margin[..., column], 0)

        flat = self.metric if upward is None else self.metric.horizontal()
        gaps = [widened(gap, column) for gap, (column, _) in zip(flat.gaps(a, b), flat.periods, strict=True)]
        total = across * sum((gap**2 for gap in gaps), jnp.zeros_like(a[..., 0] - b[..., 0]))
        if upward is None or (column := self.metric.vertical) is None:
            return total
        return (
            total
            + upward * (widened(jnp.abs(a[..., column] - b[..., column]), column) * self.metric.vertical_unit) ** 2
        )


def curve(metric: Metric, positions: Float[Array | np.ndarray, "count axes"]) -> Int[Array, " count"]:
    xp: Any = np if isinstance(positions, np.ndarray) else jnp
    columns = [column for column, _ in metric.horizontal().periods or metric.periods][:3]
    if not columns:
        return xp.zeros(len(positions), xp.int32)
    box = np.array(metric.box or [(0, 1)] * positions.shape[1], float)[columns]
    bits = min(30 // len(columns), 22)
    scale = (2**bits - 1) / max(np.ptp(box, axis=1).max(), 1e-30)
    key = xp.zeros(len(positions), xp.int32)
    for axis, column in enumerate(columns):
        cells = xp.clip((positions[:, column] - float(box[axis, 0])) * float(scale), 0, 2**bits - 1).astype(xp.int32)
        for bit in range(bits):
            key |= ((cells >> bit) & 1) << (bit * len(columns) + len(columns) - 1 - axis)
    return key


def extent(positions: Float[Array, "... count axes"]) -> tuple[Array, Array]:
    low, high = positions.min(axis=-2), positions.max(axis=-2)
    return (low + high) / 2, (high - low) / 2

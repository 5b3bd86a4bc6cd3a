"""Each place's nearest sites, found by cells in compiled code, so that a network may move or lose values.

Places and sites are sorted along a Z-order curve and cut into boxes. A box of places then looks only into the
boxes of sites that can hold one of its neighbours. Ties go to the earlier on the curve, whatever the given order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmfenkf.geometry.metric import Metric

_PLACES, _SITES, _BOXES_AT_ONCE = 64, 16, 12
# Up to this many pairs, comparing them all is quicker, and quicker to compile.
_ALL_PAIRS = 2**18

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


def _curve(metric: Metric, positions: Float[Array, "count axes"]) -> Int[Array, " count"]:
    columns = [column for column, _ in metric.horizontal().periods or metric.periods][:3]
    if not columns:
        return jnp.zeros(len(positions), jnp.int32)
    box = np.array(metric.box or [(0, 1)] * positions.shape[1], float)[columns]
    bits = min(30 // len(columns), 22)
    scale = (2**bits - 1) / max(np.ptp(box, axis=1).max(), 1e-30)
    key = jnp.zeros(len(positions), jnp.int32)
    for axis, column in enumerate(columns):
        cells = jnp.clip((positions[:, column] - float(box[axis, 0])) * float(scale), 0, 2**bits - 1).astype(jnp.int32)
        for bit in range(bits):
            key |= ((cells >> bit) & 1) << (bit * len(columns) + len(columns) - 1 - axis)
    return key


def _boxed(array: Array, size: int) -> Array:
    spare = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, spare, mode="edge").reshape(-1, size, *array.shape[1:])


def _extent(positions: Float[Array, "... count axes"]) -> tuple[Array, Array]:
    low, high = positions.min(axis=-2), positions.max(axis=-2)
    return (low + high) / 2, (high - low) / 2


def _smallest(values: Float[Array, "... n"], count: int) -> tuple[Array, Array]:
    """Stable. In single precision, which sorts fastest and takes distances that differ by rounding as ties."""
    negated, where = lax.top_k(-values.astype(jnp.float32), count)
    return -negated, where


def nearest(
    reach: Reach,
    places: Float[Array, "places axes"],
    sites: Float[Array, "count axes"],
    usable: Bool[Array, " count"],
    tie_breaks: Sequence[Float[Array, " count"]],
    count: int,
    limit: float,
) -> Int[Array, "places k"]:
    """The `count` nearest usable sites of each place whose squared nearness is within `limit`, or −1 for none."""
    metric = reach.metric
    places, sites, tie_breaks, factors = lax.stop_gradient((places, sites, tie_breaks, (reach.across, reach.upward)))
    order = jnp.lexsort([*reversed(tie_breaks), *sites.T[::-1], _curve(metric, sites), ~usable]).astype(jnp.int32)
    # Unusable sites come last and sit on the last usable one, so that they widen no box.
    taken = order[jnp.minimum(jnp.arange(len(order)), jnp.maximum(usable.sum() - 1, 0))]
    labels, sites, factors = (
        jnp.where(usable[order], order, -1),
        sites[taken],
        jax.tree.map(lambda x: x[taken], factors),
    )

    def nearness(places: Array, labels: Array, sites: Array, factors: Factors) -> Array:
        squared = reach.squared(places[:, None], sites[None], jax.tree.map(lambda x: x[None], factors))
        return jnp.where((labels[None] >= 0) & (squared <= limit), squared, jnp.inf)

    if len(places) * len(sites) <= _ALL_PAIRS or len(sites) <= count + _SITES * _BOXES_AT_ONCE:

        def of_place(place: Array) -> Array:
            found, where = _smallest(nearness(place[None], labels, sites, factors)[0], count)
            return jnp.where(found < jnp.inf, labels[where], -1)

        return lax.map(of_place, places, batch_size=min(len(places), max(1, _ALL_PAIRS // len(sites))))

    labels = jnp.pad(labels, (0, -len(labels) % _SITES), constant_values=-1).reshape(-1, _SITES)
    sites, factors = jax.tree.map(lambda x: _boxed(x, _SITES), (sites, factors))
    centres, halves = _extent(sites)
    least_factors = jax.tree.map(lambda x: x.min(axis=1), factors)
    boxes = len(labels)

    def opened(chosen: Int[Array, " few"]) -> tuple[Array, Array, Factors]:
        own = jax.tree.map(
            lambda x: x[jnp.minimum(chosen, boxes - 1)].reshape(-1, *x.shape[2:]), (labels, sites, factors)
        )
        return jnp.where(jnp.repeat(chosen < boxes, _SITES), own[0], -1), own[1], own[2]

    def of_box(places: Float[Array, "few axes"]) -> Int[Array, "few k"]:
        centre, half = (x[None] for x in _extent(places))
        least = reach.squared(centre, centres, least_factors, margin=-(half + halves))
        least = jnp.where(labels[:, 0] >= 0, least, jnp.inf)
        apart = jnp.where(labels[:, 0] >= 0, reach.squared(centre, centres, least_factors), jnp.inf)
        first = opened(_smallest(apart, min(boxes, count // _SITES + 5))[1])
        furthest = jnp.where(first[0] >= 0, reach.squared(centre, first[1], first[2], margin=half), jnp.inf)
        needed = least <= 1.001 * jnp.minimum(_smallest(furthest, count)[0][-1], limit)
        passed = jnp.cumsum(needed, dtype=jnp.int32)

        def merge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, best, found = carry
            ranks = done + 1 + jnp.arange(_BOXES_AT_ONCE, dtype=jnp.int32)
            new = opened(jnp.searchsorted(passed, ranks, method="compare_all"))
            best, where = _smallest(jnp.hstack([best, nearness(places, *new).astype(best.dtype)]), count)
            kept = jnp.take_along_axis(found, jnp.minimum(where, count - 1), axis=1)
            return done + _BOXES_AT_ONCE, best, jnp.where(where < count, kept, new[0][jnp.maximum(where - count, 0)])

        shape = (len(places), count)
        start = (jnp.zeros((), jnp.int32), jnp.full(shape, jnp.inf, jnp.float32), jnp.full(shape, -1, jnp.int32))
        _, best, found = lax.while_loop(lambda carry: carry[0] < passed[-1], merge, start)
        return jnp.where(best < jnp.inf, found, -1)

    route = jnp.argsort(_curve(metric, places))
    batch = None if jax.default_backend() == "cpu" else 1024
    found = lax.map(of_box, _boxed(places[route], _PLACES), batch_size=batch).reshape(-1, count)[: len(places)]
    return jnp.zeros_like(found).at[route].set(found, unique_indices=True)

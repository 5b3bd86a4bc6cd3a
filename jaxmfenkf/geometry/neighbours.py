"""Which observations are near which variables: the search, and the bounds on its size that are found on the host."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxmfenkf.core.loops import in_groups
from jaxmfenkf.core.while_loop import while_loop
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


_PLACES, _LOCATIONS, _BOXES_AT_ONCE, _BOXES_TO_SUM = 64, 16, 12, 6
# Up to this many pairs, comparing them all is quicker, and quicker to compile.
_ALL_PAIRS = 2**18
# Every box of places is compared with every box of locations. Beyond this many locations, larger boxes are quicker.
_MANY_LOCATIONS = 2**15


def _smallest(values: Float[Array, "... n"], count: int) -> tuple[Array, Array]:
    """Stable. In single precision, which sorts fastest and takes distances that differ by rounding as ties."""
    negated, where = lax.top_k(-values.astype(jnp.float32), count)
    return -negated, where


def nearest(
    reach: Reach,
    places: Float[Array, "places axes"],
    locations: Float[Array, "count axes"],
    usable: Bool[Array, " count"],
    tie_breaks: Sequence[Float[Array, " count"]],
    count: int,
    limit: float,
) -> Int[Array, "places k"]:
    """The `count` nearest usable locations of each place whose squared nearness is within `limit`, or −1 for none."""
    metric = reach.metric
    places, locations, tie_breaks, factors = lax.stop_gradient(
        (places, locations, tie_breaks, (reach.across, reach.upward))
    )
    order = jnp.lexsort([*reversed(tie_breaks), *locations.T[::-1], curve(metric, locations), ~usable]).astype(
        jnp.int32
    )
    # Unusable locations come last and sit on the last usable one, so that they widen no box.
    taken = order[jnp.minimum(jnp.arange(len(order)), jnp.maximum(usable.sum() - 1, 0))]
    labels, locations, factors = (
        jnp.where(usable[order], order, -1),
        locations[taken],
        jax.tree.map(lambda x: x[taken], factors),
    )

    def nearness(places: Array, labels: Array, locations: Array, factors: Factors) -> Array:
        squared = reach.squared(places[:, None], locations[None], jax.tree.map(lambda x: x[None], factors))
        return jnp.where((labels[None] >= 0) & (squared <= limit), squared, jnp.inf)

    if len(places) * len(locations) <= _ALL_PAIRS or len(locations) <= count + _LOCATIONS * _BOXES_AT_ONCE:

        def of_place(place: Array) -> Array:
            found, where = _smallest(nearness(place[None], labels, locations, factors)[0], count)
            return jnp.where(found < jnp.inf, labels[where], -1)

        return lax.map(of_place, places, batch_size=min(len(places), max(1, _ALL_PAIRS // len(locations))))

    box_places, box_locations, at_once = (
        (128, 32, 8) if len(locations) > _MANY_LOCATIONS else (_PLACES, _LOCATIONS, _BOXES_AT_ONCE)
    )
    labels = jnp.pad(labels, (0, -len(labels) % box_locations), constant_values=-1).reshape(-1, box_locations)
    locations, factors = jax.tree.map(lambda x: in_groups(x, box_locations), (locations, factors))
    centres, halves = extent(locations)
    least_factors = jax.tree.map(lambda x: x.min(axis=1), factors)
    boxes = len(labels)

    def opened(chosen: Int[Array, " few"]) -> tuple[Array, Array, Factors]:
        own = jax.tree.map(
            lambda x: x[jnp.minimum(chosen, boxes - 1)].reshape(-1, *x.shape[2:]), (labels, locations, factors)
        )
        return jnp.where(jnp.repeat(chosen < boxes, box_locations), own[0], -1), own[1], own[2]

    def of_box(places: Float[Array, "few axes"]) -> Int[Array, "few k"]:
        centre, half = (x[None] for x in extent(places))
        least = reach.squared(centre, centres, least_factors, margin=-(half + halves))
        least = jnp.where(labels[:, 0] >= 0, least, jnp.inf)
        apart = jnp.where(labels[:, 0] >= 0, reach.squared(centre, centres, least_factors), jnp.inf)
        first = opened(_smallest(apart, min(boxes, count // box_locations + 5))[1])
        furthest = jnp.where(first[0] >= 0, reach.squared(centre, first[1], first[2], margin=half), jnp.inf)
        needed = least <= 1.001 * jnp.minimum(_smallest(furthest, count)[0][-1], limit)
        passed = jnp.cumsum(needed, dtype=jnp.int32)

        def merge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, best, found = carry
            ranks = done + 1 + jnp.arange(at_once, dtype=jnp.int32)
            new = opened(jnp.searchsorted(passed, ranks, method="compare_all"))
            best, where = _smallest(jnp.hstack([best, nearness(places, *new).astype(best.dtype)]), count)
            kept = jnp.take_along_axis(found, jnp.minimum(where, count - 1), axis=1)
            return done + at_once, best, jnp.where(where < count, kept, new[0][jnp.maximum(where - count, 0)])

        shape = (len(places), count)
        start = (jnp.zeros((), jnp.int32), jnp.full(shape, jnp.inf, jnp.float32), jnp.full(shape, -1, jnp.int32))
        _, best, found = lax.while_loop(lambda carry: carry[0] < passed[-1], merge, start)
        return jnp.where(best < jnp.inf, found, -1)

    route = jnp.argsort(curve(metric, places))
    found = _over_boxes(of_box, in_groups(places[route], box_places)).reshape(-1, count)[: len(places)]
    return jnp.zeros_like(found).at[route].set(found, unique_indices=True)


def _over_boxes(function: Callable[[Any], Array], boxes: Any) -> Array:
    return lax.map(function, boxes, batch_size=None if jax.default_backend() == "cpu" else 1024)


def sum_within_reach(
    metric: Metric,
    reach: Scalar,
    places: Float[Array, "places axes"],
    locations: Float[Array, "count axes"],
    usable: Bool[Array, " count"],
    term: Callable[[Int[Array, " few"], Array, Array], Float[Array, "some results"]],
    columns: Float[Array, "places rows"],
) -> Float[Array, "places results"]:
    """The sum of `term(locations' numbers, some places, their columns)` over groups that hold every site within reach.

    A number of −1 stands for no site.
    """
    order = jnp.lexsort([curve(metric, locations), ~usable]).astype(jnp.int32)
    taken = order[jnp.minimum(jnp.arange(len(order)), jnp.maximum(usable.sum() - 1, 0))]
    labels = jnp.pad(jnp.where(usable[order], order, -1), (0, -len(order) % _LOCATIONS), constant_values=-1)
    labels, (centres, halves) = labels.reshape(-1, _LOCATIONS), extent(in_groups(locations[taken], _LOCATIONS))
    nearness = Reach(metric, lax.stop_gradient(reach) ** -2, None)

    @jax.checkpoint
    def of_box(box: tuple[Array, Array]) -> Array:
        centre, half = (x[None] for x in extent(box[0]))
        least = nearness.squared(centre, centres, (nearness.across, None), margin=-(half + halves))
        passed = jnp.cumsum((least <= 1.001) & (labels[:, 0] >= 0), dtype=jnp.int32)

        def group(done: Array) -> Array:
            ranks = done + 1 + jnp.arange(_BOXES_TO_SUM, dtype=jnp.int32)
            chosen = jnp.searchsorted(passed, ranks, method="compare_all")
            return term(labels.at[chosen].get(mode="fill", fill_value=-1).reshape(-1), *box)

        def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return carry[0] + _BOXES_TO_SUM, carry[1], carry[2] + group(carry[0])

        none = jnp.zeros((), jnp.int32)
        start = (none, passed[-1], jnp.zeros_like(jax.eval_shape(group, none)))
        return while_loop(lambda carry: carry[0] < carry[1], add, start, -(-len(labels) // _BOXES_TO_SUM))[2]

    route = jnp.argsort(curve(metric, places))
    sums = _over_boxes(of_box, (in_groups(places[route], 2 * _PLACES), in_groups(columns[route], 2 * _PLACES)))
    return sums.reshape(-1, sums.shape[-1])[jnp.argsort(route)]


_CELLS_PER_REACH = 8


def most_within_reach(metric: Metric, locations: Float[np.ndarray, "count axes"], reach: float) -> int:
    """An upper bound, from a tree. Chords are shorter than arcs, so it holds on the sphere too."""
    from scipy.spatial import KDTree

    if not metric.periods or not len(locations) or reach == math.inf:
        return len(locations)
    columns, periods = (np.array(x) for x in zip(*metric.periods, strict=True))
    points = np.asarray(locations, float)[:, columns]
    points -= np.where(periods < math.inf, 0, points.min(axis=0) - 2 * reach)
    sizes = np.where(periods < math.inf, periods, points.max(axis=0) + 4 * reach)
    tree = KDTree(points % sizes % sizes, boxsize=sizes, balanced_tree=False)

    # The fullest ball has its centre in some cell. Halve the cells, and drop those that cannot beat the best so far.
    axes, side = points.shape[1], reach
    corners = np.stack(np.meshgrid(*[[-1, 0, 1]] * axes), axis=-1).reshape(-1, axes)
    occupied = np.unique(np.floor(points / side), axis=0)
    centres = (np.unique((occupied[:, None] + corners[None]).reshape(-1, axes), axis=0) + 0.5) * side
    halves = corners[np.all(corners != 0, axis=1)]
    while True:
        wrapped = centres % sizes % sizes
        bounds = tree.query_ball_point(wrapped, 1.001 * reach + side * axes**0.5 / 2, return_length=True)
        best = tree.query_ball_point(wrapped[np.argsort(bounds)[-32:]], reach, return_length=True).max()
        if side <= reach / _CELLS_PER_REACH or bounds.max() <= 1.1 * best or np.sum(bounds > best) > len(points):
            return int(bounds.max())
        side /= 2
        centres = (centres[bounds >= best][:, None] + halves[None] * side / 2).reshape(-1, axes)


class Band(NamedTuple):
    """Sorted by their `rank` along this column, locations more than `width` apart in the order are out of reach."""

    column: int
    width: int

    def rank(self, metric: Metric, locations: Any) -> Any:
        """The coordinate; round a ring, the gap from its origin. It never changes by more than the distance."""
        along, period = locations[:, self.column], dict(metric.periods)[self.column]
        return along if period == math.inf else abs(along % period - period / 2)


def narrowest_band(metric: Metric, networks: Sequence[Float[np.ndarray, "count axes"]], reach: float) -> Band:
    def width(column: int, locations: np.ndarray) -> int:
        ranks = np.sort(Band(column, 0).rank(metric, np.asarray(locations, float)))
        return int(np.max(np.searchsorted(ranks, ranks + 1.001 * reach) - np.arange(len(ranks)), initial=1))

    bands = [Band(column, max(width(column, locations) for locations in networks)) for column, _ in metric.periods]
    return min(bands, key=lambda band: band.width)

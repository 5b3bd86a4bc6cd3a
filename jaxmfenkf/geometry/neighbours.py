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
    low = positions.min(axis=-2)
    high = positions.max(axis=-2)
    return (low + high) / 2, (high - low) / 2


_PLACES = 64
_LOCATIONS = 16
_BOXES_AT_ONCE = 12
_BOXES_TO_SUM = 6
# Up to this many pairs, comparing them all is quicker, and quicker to compile.
_ALL_PAIRS = 2**18
# Beyond this many locations, larger boxes are quicker.
_MANY_LOCATIONS = 2**15
# A box of places is compared with every box of locations. Beyond this many, it is first compared with crates of boxes.
_MANY_BOXES = 2**11
_CRATE = 64
_CRATES_AT_ONCE = 6


class _Boxes(NamedTuple):
    """Stretches of the locations along the curve. A label of −1 stands for none, and those come last."""

    labels: Int[Array, "boxes size"]
    locations: Float[Array, "boxes size axes"]
    factors: Factors
    centres: Float[Array, "boxes axes"]
    halves: Float[Array, "boxes axes"]
    least_factors: Factors
    filled: Bool[Array, " boxes"]

    @classmethod
    def of(cls, labels: Int[Array, " count"], locations: Array, factors: Factors, size: int) -> "_Boxes":
        labels = jnp.pad(labels, (0, -len(labels) % size), constant_values=-1).reshape(-1, size)
        locations, factors = jax.tree.map(lambda x: in_groups(x, size), (locations, factors))
        least_factors = jax.tree.map(lambda x: x.min(axis=1), factors)
        return cls(labels, locations, factors, *extent(locations), least_factors, labels[:, 0] >= 0)

    def picked(self, numbers: Int[Array, " few"]) -> "_Boxes":
        """A number past the last gives an empty one."""
        own = jax.tree.map(lambda x: x.at[numbers].get(mode="clip"), self)
        exists = numbers < len(self.labels)
        return own._replace(labels=jnp.where(exists[:, None], own.labels, -1), filled=exists & own.filled)

    def least(self, reach: Reach, centre: Array, half: Array | None) -> Float[Array, " boxes"]:
        """The least nearness to a box of places; with no `half`, that of the centres."""
        margin = None if half is None else -(half + self.halves)
        return jnp.where(self.filled, reach.squared(centre, self.centres, self.least_factors, margin), jnp.inf)

    def within(self, reach: Reach, centre: Array, half: Array, bound: Scalar) -> Bool[Array, " boxes"]:
        return self.filled & (self.least(reach, centre, half) <= bound)


class _Found(NamedTuple):
    squared: Float[Array, "few k"]
    labels: Int[Array, "few k"]


def _through(
    needed: Bool[Array, " n"], at_once: int, visit: Callable[[_Found, Array], _Found], found: _Found
) -> _Found:
    """Visit the indices of what is `needed` in order, `at_once` at a time. The last visit is filled up with n."""
    passed = jnp.cumsum(needed, dtype=jnp.int32)

    def step(carry: tuple[Array, _Found]) -> tuple[Array, _Found]:
        ranks = carry[0] + 1 + jnp.arange(at_once, dtype=jnp.int32)
        return carry[0] + at_once, visit(carry[1], jnp.searchsorted(passed, ranks, method="compare_all"))

    return lax.while_loop(lambda carry: carry[0] < passed[-1], step, (jnp.zeros((), jnp.int32), found))[1]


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
    labels = jnp.where(usable[order], order, -1)
    locations = locations[taken]
    factors = jax.tree.map(lambda x: x[taken], factors)

    def nearness(places: Array, labels: Array, locations: Array, factors: Factors) -> Array:
        squared = reach.squared(places[:, None], locations[None], jax.tree.map(lambda x: x[None], factors))
        return jnp.where((labels[None] >= 0) & (squared <= limit), squared, jnp.inf)

    if len(places) * len(locations) <= _ALL_PAIRS or len(locations) <= count + _LOCATIONS * _BOXES_AT_ONCE:

        def of_place(place: Array) -> Array:
            found, where = _smallest(nearness(place[None], labels, locations, factors)[0], count)
            return jnp.where(found < jnp.inf, labels[where], -1)

        return lax.map(of_place, places, batch_size=min(len(places), max(1, _ALL_PAIRS // len(locations))))

    if len(locations) > _MANY_LOCATIONS:
        box_places = 128
        box_locations = 32
        at_once = 8
    else:
        box_places = _PLACES
        box_locations = _LOCATIONS
        at_once = _BOXES_AT_ONCE
    boxes = _Boxes.of(labels, locations, factors, box_locations)
    if len(boxes.labels) > _MANY_BOXES:
        crates = _Boxes.of(labels, locations, factors, box_locations * _CRATE)
    else:
        crates = None

    def opened(chosen: Int[Array, " few"]) -> tuple[Array, Array, Factors]:
        own = boxes.picked(chosen)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), (own.labels, own.locations, own.factors))

    def in_crates(chosen: Int[Array, " few"]) -> Int[Array, " boxes"]:
        return (chosen[:, None] * _CRATE + jnp.arange(_CRATE, dtype=jnp.int32)[None]).ravel()

    def of_box(places: Float[Array, "few axes"]) -> Int[Array, "few k"]:
        centre, half = (x[None] for x in extent(places))
        wanted = count // box_locations + 5
        numbers = jnp.arange(len(boxes.labels), dtype=jnp.int32)
        if crates is not None:
            nearest_crates = min(len(crates.labels), wanted // _CRATE + _CRATES_AT_ONCE)
            numbers = in_crates(_smallest(crates.least(reach, centre, half), nearest_crates)[1])
        near = boxes if crates is None else boxes.picked(numbers)
        first = opened(numbers[_smallest(near.least(reach, centre, None), min(len(numbers), wanted))[1]])
        furthest = jnp.where(first[0] >= 0, reach.squared(centre, first[1], first[2], margin=half), jnp.inf)
        bound = 1.001 * jnp.minimum(_smallest(furthest, count)[0][-1], limit)

        def with_boxes(found: _Found, chosen: Int[Array, " few"]) -> _Found:
            new = opened(chosen)
            best, where = _smallest(jnp.hstack([found.squared, nearness(places, *new).astype(jnp.float32)]), count)
            kept = jnp.take_along_axis(found.labels, jnp.minimum(where, count - 1), axis=1)
            return _Found(best, jnp.where(where < count, kept, new[0][jnp.maximum(where - count, 0)]))

        def with_crates(found: _Found, chosen: Int[Array, " few"]) -> _Found:
            numbers = jnp.append(in_crates(chosen), len(boxes.labels))
            needed = boxes.picked(numbers[:-1]).within(reach, centre, half, bound)
            return _through(needed, at_once, lambda found, own: with_boxes(found, numbers[own]), found)

        shape = (len(places), count)
        found = _Found(jnp.full(shape, jnp.inf, jnp.float32), jnp.full(shape, -1, jnp.int32))
        if crates is None:
            found = _through(boxes.within(reach, centre, half, bound), at_once, with_boxes, found)
        else:
            found = _through(crates.within(reach, centre, half, bound), _CRATES_AT_ONCE, with_crates, found)
        return jnp.where(found.squared < jnp.inf, found.labels, -1)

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
    labels = labels.reshape(-1, _LOCATIONS)
    (centres, halves) = extent(in_groups(locations[taken], _LOCATIONS))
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
    axes = points.shape[1]
    side = reach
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
        along = locations[:, self.column]
        period = dict(metric.periods)[self.column]
        return along if period == math.inf else abs(along % period - period / 2)


def narrowest_band(metric: Metric, networks: Sequence[Float[np.ndarray, "count axes"]], reach: float) -> Band:
    def width(column: int, locations: np.ndarray) -> int:
        ranks = np.sort(Band(column, 0).rank(metric, np.asarray(locations, float)))
        return int(np.max(np.searchsorted(ranks, ranks + 1.001 * reach) - np.arange(len(ranks)), initial=1))

    bands = [Band(column, max(width(column, locations) for locations in networks)) for column, _ in metric.periods]
    return min(bands, key=lambda band: band.width)

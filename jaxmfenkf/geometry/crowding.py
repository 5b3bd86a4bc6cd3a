"""How many locations can lie near one place."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmfenkf.geometry.metric import Metric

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

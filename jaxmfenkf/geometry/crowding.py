"""How many sites can lie near one place."""

import math

import numpy as np
from jaxtyping import Float

from jaxmfenkf.geometry.metric import Metric

_CELLS_PER_REACH = 8


def most_within_reach(metric: Metric, sites: Float[np.ndarray, "count axes"], reach: float) -> int:
    """An upper bound, from a tree. Chords are shorter than arcs, so it holds on the sphere too."""
    from scipy.spatial import KDTree

    if not metric.periods or not len(sites) or reach == math.inf:
        return len(sites)
    columns, periods = (np.array(x) for x in zip(*metric.periods, strict=True))
    points = np.asarray(sites, float)[:, columns]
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

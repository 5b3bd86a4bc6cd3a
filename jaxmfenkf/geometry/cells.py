"""Finding the cell that holds each point, on curvilinear grids and on meshes. A tree proposes the candidates."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmfenkf.geometry.metric import seen_from

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Points = Float[np.ndarray, "count axes"]
Corners = Float[np.ndarray, "... corners 2"]

# Of a cell's side. Coordinates in single precision must not put a boundary node outside.
_SLACK = 1e-3
_BATCH_ENTRIES = 2**19
# A triangle between scattered nodes this many times longer than the spacing there spans a gap in the mesh.
_LONGEST_SIDE = 3.5


class Stencil(NamedTuple):
    nodes: Int[np.ndarray, "count k"]
    weights: Float[np.ndarray, "count k"]
    inside: Bool[np.ndarray, " count"]


def tree_of(points: Points) -> "KDTree":
    from scipy.spatial import KDTree  # A third of a second that runs on plain grids can do without.

    return KDTree(np.nan_to_num(points, nan=1e30), balanced_tree=False, compact_nodes=False)


def _flat_view(
    points: Points, others: Float[np.ndarray, "count ... axes"], spherical: bool
) -> Float[np.ndarray, "count ... 2"]:
    """`others` on a plane whose origin is their point."""
    listed = others.reshape(len(points), -1, others.shape[-1])
    return (seen_from(points, listed) if spherical else listed - points[:, None]).reshape(*others.shape[:-1], 2)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _barycentric(corners: Corners) -> Float[np.ndarray, "... 3"]:
    areas = _cross(np.roll(corners, -1, axis=-2), np.roll(corners, -2, axis=-2))
    total = areas.sum(axis=-1, keepdims=True)
    flat = np.abs(total) <= 1e-9 * np.sum(corners**2, axis=(-1, -2))[..., None]
    return areas / np.where(flat, np.nan, total)


def _bilinear(corners: Corners) -> Float[np.ndarray, "... 4"]:
    """Newton's method for the origin's place in cells whose corners are ordered 00, 01, 10, 11."""
    first, along, across, last = np.moveaxis(corners, -2, 0)
    twist = last - along - across + first
    along = along - first
    across = across - first
    s, t = np.full((2, *first.shape[:-1], 1), 0.5)
    for _ in range(8):
        miss = first + s * along + t * across + s * t * twist
        by_s = along + t * twist
        by_t = across + s * twist
        determinant = _cross(by_s, by_t)
        s = s - (_cross(miss, by_t) / determinant)[..., None]
        t = t - (_cross(by_s, miss) / determinant)[..., None]
    weights = np.concatenate([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=-1)
    return np.where(
        np.sum(miss**2, -1, keepdims=True) <= 1e-8 * np.sum(along**2 + across**2, -1, keepdims=True), weights, np.nan
    )


def _search(
    points: Points, corners: int, tries: dict[int, int], propose: Callable[[Points, int], tuple[np.ndarray, ...]]
) -> Stencil:
    """Ask `propose` for more candidates where the last held no point. `tries` gives each round's work per point."""
    found = Stencil(
        np.zeros((len(points), corners), int), np.zeros((len(points), corners)), np.zeros(len(points), bool)
    )
    for candidates, work in tries.items():
        pending = np.flatnonzero(~found.inside & np.isfinite(points).all(axis=1))
        for start in range(0, len(pending), batch := max(1, _BATCH_ENTRIES // work)):
            rows = pending[start : start + batch]
            with np.errstate(all="ignore"):
                nodes, weights, cost = propose(points[rows], candidates)
            margin = np.minimum(weights.min(axis=-1), 0)
            cost = np.where((margin >= -_SLACK) & ~np.isnan(cost), cost + 1e30 * np.maximum(-margin - 1e-12, 0), np.inf)
            best = np.arange(len(rows)), cost.argmin(axis=1)
            held = np.isfinite(cost[best])
            chosen = np.maximum(weights[best], 0)
            found.nodes[rows[held]], found.inside[rows] = nodes[best][held], held
            found.weights[rows[held]] = chosen[held] / chosen[held].sum(axis=1, keepdims=True)
    return found


def in_cells(nodes: Points, cells: Int[np.ndarray, "cells corners"], points: Points, spherical: bool) -> Stencil:
    """In triangles, or in quadrilaterals."""
    tree = tree_of(sum(nodes[corner] for corner in cells.T) / cells.shape[1])  # type: ignore[arg-type]

    def propose(points: Points, count: int) -> tuple[np.ndarray, ...]:
        near = cells[np.minimum(tree.query(points, range(1, min(count, len(cells)) + 1))[1], len(cells) - 1)]
        weights = (_barycentric if cells.shape[1] == 3 else _bilinear)(_flat_view(points, nodes[near], spherical))
        return near, weights, np.zeros(near.shape[:2])

    return _search(points, cells.shape[1], {1: 4, 6: 24, 40: 160}, propose)


def quadrilaterals(nodes: Float[np.ndarray, "rows columns axes"]) -> Int[np.ndarray, "cells 4"]:
    """The cells of a curvilinear grid. Two opposite edges that lie a cell apart are joined, as round the globe."""
    index = np.arange(nodes[..., 0].size).reshape(nodes.shape[:2])
    for axis in (0, 1):
        first, second, last = (np.take(nodes, at, axis) for at in (0, 1, -1))
        gap, step = (np.linalg.norm(first - other, axis=-1) for other in (last, second))
        if nodes.shape[axis] > 3 and np.mean(gap <= 1.5 * step) > 0.9:
            index = np.concatenate([index, np.take(index, [0], axis)], axis)
    return np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], axis=-1).reshape(-1, 4)


def among_nodes(nodes: Points, points: Points, spherical: bool) -> Stencil:
    """In the Delaunay triangle of the nearest nodes: of those that hold a point, the least in Σ weight · distance²."""
    tree = tree_of(nodes)

    def propose(points: Points, count: int) -> tuple[np.ndarray, ...]:
        near = tree.query(points, range(1, min(count, len(nodes)) + 1))[1]
        flat = _flat_view(points, nodes[near], spherical)
        triples = np.array(list(itertools.combinations(range(near.shape[1]), 3)))
        corners = flat[:, triples]
        weights = _barycentric(corners)
        spacing = spacing_at(tree, nodes[near[:, :3]]).max(axis=1)
        longest = np.sum((corners - np.roll(corners, 1, axis=-2)) ** 2, axis=-1).max(axis=-1)
        cost = np.sum(weights * np.sum(corners**2, axis=-1), axis=-1)
        return near[:, triples], weights, np.where(longest <= (_LONGEST_SIDE * spacing[:, None]) ** 2, cost, np.nan)

    found = _search(points, 3, {7: 105, 16: 1680}, propose) if len(nodes) > 2 else None
    close = at_nearest(nodes, points, reach=_SLACK if found is not None and _spans_area(nodes) else 1.0, tree=tree)
    if found is None:
        return close
    rescued = close.inside & ~found.inside
    found.nodes[rescued] = close.nodes[rescued]
    found.weights[rescued] = [1, 0, 0]
    found.inside[rescued] = True
    return found


def _spans_area(nodes: Points) -> bool:
    sample = nodes[np.isfinite(nodes).all(axis=1)][:: max(1, len(nodes) // 1000)]
    sizes = np.linalg.svd(sample - sample.mean(axis=0), compute_uv=False)
    return bool(sizes[1] > 1e-4 * sizes[0])


def spacing_at(tree: "KDTree", nodes: Float[np.ndarray, "... axes"]) -> Float[np.ndarray, "..."]:
    """How far apart the nodes lie about each of `nodes`: the distance to the fourth nearest."""
    return tree.query(np.nan_to_num(nodes), [min(5, tree.n)])[0][..., 0]


def at_nearest(nodes: Points, points: Points, reach: float = 1.0, tree: "KDTree | None" = None) -> Stencil:
    """The nearest node, if it is within `reach` spacings."""
    tree = tree or tree_of(nodes)
    distance, nearest = tree.query(np.nan_to_num(points))
    if len(nodes) > 1 and reach < np.inf:
        limit = reach * spacing_at(tree, nodes[nearest])
    else:
        limit = np.inf
    return Stencil(nearest[:, None], np.ones((len(points), 1)), (distance <= limit) & np.isfinite(points).all(axis=1))

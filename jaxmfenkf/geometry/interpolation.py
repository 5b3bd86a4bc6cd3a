"""Interpolating one field to points, from its wet values alone."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxmfenkf.geometry.cells import Stencil, among_nodes, at_nearest, in_cells, quadrilaterals
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status

Column = Float[np.ndarray, " count"]

# A point that takes less than this share from wet nodes is on land. The middle of a cell with one wet corner is not.
_LEAST_WET = 0.25 - 1e-9


def interpolate(
    layout: Layout, points: Mapping[str, Column], count: int, *, extend: bool = False, above: Stencil | None = None
) -> tuple[Int[np.ndarray, "count k"], Float[np.ndarray, "count k"], Int[np.ndarray, " count"]]:
    """Flat indices into the whole field, their weights, and each point's status.

    `points` is keyed by the layout's own coordinates. With `extend`, the field goes on unchanged past the ends
    of its axes, and any wet corner will do. `above` is their `columns_around`, if that is known.
    """
    above = above or columns_around(layout, points, count, extend)
    stencil = above
    for name in (name for name in reversed(layout.uprights) if name in points):
        own = _vertical(layout, name, above, points[name], extend)
        given = ~np.isnan(points[name])
        if stencil is not above:
            own = Stencil(*(np.where(given, new.T, old.T).T for new, old in zip(own, stencil, strict=True)))
        stencil = own
    nodes, weights, inside = stencil
    wet = np.where(layout.wet.reshape(-1)[nodes], weights, 0)
    whole = weights.sum(axis=1)
    kept = wet.sum(axis=1)
    ashore = kept < (1e-9 if extend else _LEAST_WET) * whole
    status = np.select([~inside, ashore], [Status.OUTSIDE, Status.MASKED], Status.USED).astype(np.int8)
    scale = np.where(status == Status.USED, whole / np.where(kept > 0, kept, 1), 0)
    return nodes, np.nan_to_num(wet * scale[:, None]), status


def columns_around(layout: Layout, points: Mapping[str, Column], count: int, extend: bool = False) -> Stencil:
    """The stencil along everything but the vertical."""
    stencil = Stencil(np.zeros((count, 1), int), np.ones((count, 1)), np.ones(count, bool))
    if layout.horizontal_dims:
        # Along an axis with one node, as in a file of one station, points need no place.
        only_places = {
            name: np.full(count, layout.numbers(name).item())
            for name in layout.horizontal.values()
            if layout.coordinates[name].values.size == 1
        }
        stencil = _horizontal(layout, {**only_places, **points}, extend)
    for dim in layout.other_dims:
        if dim in points:
            stencil = _product(stencil, _along(layout, dim, points[dim], extend))
    return stencil


def _product(first: Stencil, second: Stencil) -> Stencil:
    shape = (len(first.inside), first.nodes.shape[1] * second.nodes.shape[1])
    nodes = (first.nodes[:, :, None] + second.nodes[:, None]).reshape(shape)
    return Stencil(
        nodes, (first.weights[:, :, None] * second.weights[:, None]).reshape(shape), first.inside & second.inside
    )


def _between(knots: Column, x: Column, extend: bool) -> Stencil:
    """Linear weights on increasing knots."""
    # Tables round their positions, and must not thereby put a station at the edge outside.
    slack = 2e-7 * np.abs(knots).max() + 1e-3 * np.ptp(knots) / max(len(knots) - 1, 1)
    slack = min(slack, 0.01 * np.ptp(knots) / len(knots)) if len(knots) > 1 else np.inf
    upper = np.clip(np.searchsorted(knots, x), min(1, len(knots) - 1), len(knots) - 1)
    lower = np.maximum(upper - 1, 0)
    gap = knots[upper] - knots[lower]
    share = np.clip((x - knots[lower]) / np.where(gap > 0, gap, np.inf), 0, 1)
    if extend:
        inside = np.isfinite(x)
    else:
        inside = (x >= knots[0] - slack) & (x <= knots[-1] + slack)
    return Stencil(np.stack([lower, upper], axis=1), np.stack([1 - share, share], axis=1), inside)


def _knots(layout: Layout, name: str) -> tuple[Column, Int[np.ndarray, " nodes"], float | None]:
    """An axis in increasing order, the flat offset of each node, and its period if it closes."""
    values = layout.numbers(name)
    period = layout.periods.get(name)
    if layout.spherical and name == layout.horizontal["lon"] and len(values) > 1:
        values = np.unwrap(values, period=360)
        period = period or (360 if 360 - np.ptp(values) <= 1.01 * np.abs(np.diff(values)).max() else None)
    order = np.argsort(values, kind="stable")
    return values[order], order * layout.stride(layout.coordinates[name].dims[0]), period


def _along(layout: Layout, name: str, x: Column, extend: bool) -> Stencil:
    knots, offsets, period = _knots(layout, name)
    counts = np.ones(len(knots))
    if period is not None:
        x = knots[0] + (x - knots[0]) % period
        if knots[-1] < knots[0] + period:
            knots = np.append(knots, knots[0] + period)
            offsets = np.append(offsets, offsets[0])
            counts = np.append(counts, 1)
    elif layout.spherical and name == layout.horizontal["lon"]:
        middle = (knots[0] + knots[-1]) / 2
        x = x - 360 * np.round((x - middle) / 360)
    elif name in layout.walls:
        knots = np.concatenate([knots[:1] - layout.steps[name], knots, knots[-1:] + layout.steps[name]])
        offsets = np.pad(offsets, 1, mode="edge")
        counts = np.pad(counts, 1)
    index, weights, inside = _between(knots, x, extend)
    return Stencil(offsets[index], weights * counts[index], inside)


def _on_globe(layout: Layout, lon: Column, lat: Column, extend: bool) -> Stencil:
    """Where the rows go round the globe and up to a pole, the last row goes on down its far side."""
    lon_name = layout.horizontal["lon"]
    lat_name = layout.horizontal["lat"]
    knots, offsets, _ = _knots(layout, lat_name)
    beyond = np.zeros(len(knots))
    if _knots(layout, lon_name)[2] == 360 and len(knots) > 1:
        for end, inner, pole in ((0, 1, -90), (-1, -2, 90)):
            if 0 < abs(pole - knots[end]) <= 1.01 * abs(knots[end] - knots[inner]):
                at = 0 if end == 0 else len(knots)
                offsets = np.insert(offsets, at, offsets[end])
                beyond = np.insert(beyond, at, 180)
                knots = np.insert(knots, at, 2 * pole - knots[end])
    rows, shares, inside = _between(knots, lat, extend)
    pieces = [
        _product(
            Stencil(offsets[row][:, None], share[:, None], inside), _along(layout, lon_name, lon + beyond[row], extend)
        )
        for row, share in zip(rows.T, shares.T, strict=True)
    ]
    return Stencil(np.hstack([x.nodes for x in pieces]), np.hstack([x.weights for x in pieces]), pieces[0].inside)


def _horizontal(layout: Layout, points: Mapping[str, Column], extend: bool) -> Stencil:
    names = [name for name in layout.horizontal.values() if layout.coordinates[name].dims]
    dims = layout.horizontal_dims
    if len(dims) == len(names) and all(len(layout.coordinates[name].dims) == 1 for name in names):
        if layout.spherical and len(names) == 2 and not layout.walls:
            return _on_globe(layout, points[layout.horizontal["lon"]], points[layout.horizontal["lat"]], extend)
        stencil = _along(layout, names[0], points[names[0]], extend)
        for name in names[1:]:
            stencil = _product(stencil, _along(layout, name, points[name], extend))
        return stencil

    nodes = layout.embed(layout.surface_columns())
    listed = nodes.reshape(-1, nodes.shape[-1])
    targets = layout.embed({direction: points[name] for direction, name in layout.horizontal.items()})
    if len(layout.horizontal) != 2 or len(dims) > 2:
        found = at_nearest(listed, targets)
    elif len(dims) == 2 and min(nodes.shape[:2]) > 1:
        found = in_cells(listed, quadrilaterals(nodes), targets, layout.spherical)
    elif layout.triangles is not None:
        found = in_cells(listed, layout.triangles, targets, layout.spherical)
    else:
        found = among_nodes(listed, targets, layout.spherical)
    indices = np.unravel_index(found.nodes, nodes.shape[:-1])
    return found._replace(nodes=sum(index * layout.stride(dim) for index, dim in zip(indices, dims, strict=True)))  # type: ignore[arg-type]


def _vertical(layout: Layout, name: str, above: Stencil, z: Column, extend: bool) -> Stencil:
    """In the column of each node, since levels may follow the terrain."""
    dim = str(layout.vertical_dim)
    levels = np.arange(layout.shape[layout.dims.index(dim)]) * layout.stride(dim)
    if len(levels) == 1:
        return above
    if name in layout.steps:
        return _product(above, _along(layout, name, z, extend))
    if name in layout.coordinates:
        heights = layout.everywhere(name)
    else:
        heights = layout.spread(np.arange(len(levels)), (dim,))

    def height(level: np.ndarray | int) -> Float[np.ndarray, "count k"]:
        return heights[np.unravel_index(above.nodes + levels[level], layout.shape)]

    lower = np.zeros_like(above.nodes)
    upper = np.full_like(above.nodes, len(levels) - 1)
    z = z[:, None]
    rising = np.where(height(1) == height(0), height(-1), height(1)) > height(0)
    for _ in range(len(levels).bit_length()):
        middle = (lower + upper) // 2
        passed = np.where(rising, height(middle) <= z, height(middle) >= z)
        lower, upper = np.where(passed, middle, lower), np.where(passed | (middle == lower), upper, middle)
    low = height(lower)
    high = height(upper)
    share = np.nan_to_num(np.clip((z - low) / np.where(high != low, high - low, np.inf), 0, 1))

    ends = _column_ends(layout, name, *map(height, (0, 1, -2, -1)))
    slack = 1e-6 * np.abs(ends[1] - ends[0])
    weights = above.weights * (extend | ((z >= np.fmin.reduce(ends) - slack) & (z <= np.fmax.reduce(ends) + slack)))
    whole = above.weights.sum(axis=1)
    reached = weights.sum(axis=1)
    weights *= (whole / np.where(reached > 0, reached, 1))[:, None]
    nodes = np.hstack([above.nodes + levels[lower], above.nodes + levels[upper]])
    inside = above.inside & np.isfinite(z[:, 0]) & (reached >= _LEAST_WET * whole)
    return Stencil(nodes, np.hstack([weights * (1 - share), weights * share]), inside)


def _column_ends(
    layout: Layout, name: str, first: np.ndarray, second: np.ndarray, penultimate: np.ndarray, last: np.ndarray
) -> list[np.ndarray]:
    """What a column reaches: its outer levels, the surface if a level lies just under it, and all of sigma's range."""
    ends = [first, last]
    kind = layout.scale(name).kind
    if name not in layout.coordinates or kind == "air pressure":
        return ends
    coordinate = layout.coordinates[name]
    if kind == "index":
        if np.nanmax(np.abs(coordinate.values)) <= 1:
            return [*ends, 0 * first, np.sign(first + last)]
        return ends
    if len(coordinate.dims) > 1:  # At low tide the top layer lies well under 0, and is the surface all the same.
        under_water = first + last < 0 if kind == "height" else first + last > 0
        ends.append(np.where(under_water, 0, first))
    usual_gap = np.abs(last - first) / (layout.shape[layout.dims.index(str(layout.vertical_dim))] - 1)
    for end, inner in ((first, second), (last, penultimate)):
        gap = np.abs(inner - end)
        # A stretched grid's top centre may lie deeper than the gap to the next.
        reach = np.clip(usual_gap, gap, 2 * gap)
        ends.append(np.where(np.abs(end) <= 1.01 * reach, 0, end))
    return ends

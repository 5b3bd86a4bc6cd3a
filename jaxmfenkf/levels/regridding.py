"""Maps between two sets of the same fields, on grids whose coasts may differ."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.cells import spacing_at, tree_of
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.interpolation import interpolate
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.levels.maps import FittingMap, SparseMap

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_STEPS = 30
# A coarse value that no fine one takes this weight from is not fitted, only averaged or copied.
_LEAST_WEIGHT = 0.2


def maps_between(fine: Domain, coarse: Domain) -> tuple[FittingMap, SparseMap]:
    """The lift interpolates from wet points. The projection is the coarse state whose lift fits best, by area."""
    from scipy import sparse

    if set(fine.layouts) != set(coarse.layouts):
        raise InputError(
            f"The coarse model's fields are {', '.join(coarse.layouts)}, and the model's {', '.join(fine.layouts)}. "
            "They must have the same names."
        )
    lift = sparse.vstack([_interpolation(coarse, fine, name) for name in fine.layouts], format="csr")
    weights = np.concatenate([volumes(layout) for layout in fine.layouts.values()])
    support = (sparse.diags_array(weights) @ lift).T.tocsr()
    totals = support.sum(axis=1)
    average = sparse.diags_array(1 / np.where(totals > 0, totals, np.inf)) @ support
    if not (totals > 0).all():  # A coarse value that no fine one sees is copied from the nearest.
        copies = sparse.vstack([_interpolation(fine, coarse, name) for name in coarse.layouts], format="csr")
        average = average + sparse.diags_array(1.0 * (totals <= 0)) @ copies

    is_fitted = lift.max(axis=0).toarray().ravel() >= _LEAST_WEIGHT
    blur = sparse.diags_array(1.0 * is_fitted) @ average @ lift + sparse.diags_array(1.0 * ~is_fitted)
    is_exact = abs(blur - sparse.eye_array(coarse.size)).max() <= 1e-12
    project = FittingMap((fine.size,), (coarse.size,), _as_map(average), _as_map(blur), 0 if is_exact else _MOST_STEPS)
    return project, _as_map(lift)


def _interpolation(source: Domain, target: Domain, name: str) -> "csr_array":
    """From all of `source` to one field of `target`. A point with no wet value round it takes the nearest."""
    from scipy import sparse

    origin = source.layouts[name]
    layout = target.layouts[name]
    points = _points_of(layout, origin, name)
    nodes, weights, status = interpolate(origin, points, layout.size, extend=True)
    nodes = source.packed_indices(name, nodes)
    _check_overlap(name, source, points)

    stranded = np.flatnonzero(status != Status.USED)
    if len(stranded):
        defaults = {key: np.full(layout.size, origin.numbers(key).flat[0], float) for key in origin.space_names}
        columns = {key: points.get(key, default)[stranded] for key, default in defaults.items()}
        _, nearest = tree_of(source.node_positions(name)).query(source.positions(name, columns, len(stranded)))
        nodes[stranded, 0] = source.slices[name].start + nearest
        weights[stranded] = np.eye(1, weights.shape[1])

    rows = np.repeat(np.arange(layout.size), nodes.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), shape=(layout.size, source.size))
    matrix.eliminate_zeros()
    return matrix


def _points_of(layout: Layout, origin: Layout, name: str) -> dict[str, Float[np.ndarray, " wet"]]:
    """The wet points of `layout`, in the coordinates and the units of `origin`."""
    units = [str(x.attrs.get("units", "")) for x in (origin, layout)]
    if all(units) and units[0] != units[1]:
        raise InputError(f"{name} is in {units[0]} on one grid and in {units[1]} on the other. Give both one unit.")
    if set(origin.horizontal) != set(layout.horizontal) or bool(origin.vertical_dim) != bool(layout.vertical_dim):
        raise InputError(f"{name} has the axes {origin.dims} on one grid and {layout.dims} on the other.")

    own_names = {origin.horizontal[direction]: own for direction, own in layout.horizontal.items()}
    own_names |= {dim: dim for dim in layout.other_dims}
    points = {}
    for theirs, own in own_names.items():
        points[theirs] = layout.everywhere(own)[layout.wet]
        if not layout.spherical:
            their_units = str(origin.coordinates[theirs].attrs.get("units", ""))
            points[theirs] *= size_in(layout.coordinates[own].attrs.get("units"), their_units) or 1

    if origin.vertical and layout.vertical:
        levels = layout.scale().converted(layout.everywhere(layout.vertical)[layout.wet], origin.scale())
        if levels is None:
            raise InputError(
                f"The levels of {name} are {origin.vertical} on one grid and {layout.vertical} on the other, "
                "which cannot be compared. Give both a depth, a height or a pressure."
            )
        points[origin.vertical] = levels
    return points


def _check_overlap(name: str, source: Domain, columns: dict[str, Float[np.ndarray, " count"]]) -> None:
    origin = source.layouts[name]
    sample = {own: columns[own][:: max(1, len(columns[own]) // 500)] for own in origin.horizontal.values()}
    if sample and min(origin.shape) > 1:
        count = len(next(iter(sample.values())))
        if np.mean(interpolate(origin, sample, count)[2] == Status.OUTSIDE) > 0.8:
            raise InputError(
                f"The two grids of {name} hardly overlap. "
                "Are they of one region? Give both coordinates over the same domain."
            )


def _as_map(matrix: "csr_array") -> SparseMap:
    """Each row gets as many entries as the longest has. The spare ones repeat its last node, with no weight."""
    matrix = matrix.tocsr()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)[None]
    slots = np.arange(max(1, lengths.max()))[:, None]
    entries = matrix.indptr[None, :-1] + np.minimum(slots, np.maximum(lengths - 1, 0))
    entries = np.minimum(entries, matrix.nnz - 1)
    weights = np.where(slots < lengths, matrix.data[entries], 0)
    return SparseMap(matrix.shape[1:], matrix.shape[:1], matrix.indices[entries].astype(np.int32), weights)


def volumes(layout: Layout) -> Float[np.ndarray, " wet"]:
    """Area times thickness, as fractions of the field's whole."""
    sizes = np.ones(layout.shape)
    if layout.horizontal_dims:
        sizes = sizes * layout.spread(_areas(layout), layout.horizontal_dims)
    if layout.vertical and layout.vertical_dim:
        sizes = sizes * _widths(layout.everywhere(layout.vertical), layout.dims.index(layout.vertical_dim))
    sizes = sizes[layout.wet]
    is_known = sizes > 0
    usual = np.median(sizes[is_known]) if is_known.any() else 1
    sizes = np.where(is_known, sizes, usual)
    return sizes / sizes.sum()


def _widths(values: np.ndarray, axis: int = 0) -> np.ndarray:
    if values.shape[axis] == 1:
        return np.ones(values.shape)
    return np.abs(np.gradient(values, axis=axis))


def _areas(layout: Layout) -> Float[np.ndarray, "*horizontal"]:
    dims = layout.horizontal_dims
    axes = {layout.coordinates[name].dims: (direction, name) for direction, name in layout.horizontal.items()}
    if len(axes) == len(layout.horizontal) and all((dim,) in axes for dim in dims):
        areas = np.ones(())
        for direction, name in (axes[dim,] for dim in dims):
            values = layout.numbers(name)
            widths = _widths(np.unwrap(values, period=360) if direction == "lon" else values)
            if direction == "lat":
                edges = np.sin(np.radians(np.clip([values - widths / 2, values + widths / 2], -90, 90)))
                widths = edges[1] - edges[0]
            areas = np.multiply.outer(areas, widths)
        return areas

    nodes = layout.embed(layout.surface_columns())
    nodes = np.pad(nodes, [(0, 0)] * len(dims) + [(0, max(0, 3 - nodes.shape[-1]))])
    if len(dims) == 2 and min(nodes.shape[:2]) > 1:
        return np.linalg.norm(np.cross(*np.gradient(nodes, axis=(0, 1))), axis=-1)
    if layout.triangles is not None:
        first, second, third = nodes[layout.triangles.T]
        cells = np.linalg.norm(np.cross(second - first, third - first), axis=-1)
        return np.bincount(layout.triangles.ravel(), np.repeat(cells, 3), len(nodes))
    return spacing_at(tree_of(nodes.reshape(-1, nodes.shape[-1])), nodes) ** len(layout.horizontal)

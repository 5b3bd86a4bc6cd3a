"""How much space each value of a field stands for."""

import numpy as np
from jaxtyping import Float

from jaxmfenkf.geometry.cells import spacing_at, tree_of
from jaxmfenkf.geometry.layout import Layout


def volumes(layout: Layout) -> Float[np.ndarray, " wet"]:
    """Area times thickness, as shares of the field's whole."""
    sizes = np.ones(layout.shape)
    if layout.horizontal_dims:
        sizes = sizes * layout.spread(_areas(layout), layout.horizontal_dims)
    if layout.vertical and layout.vertical_dim:
        sizes = sizes * _widths(layout.everywhere(layout.vertical), layout.dims.index(layout.vertical_dim))
    sizes = sizes[layout.wet]
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1)
    return sizes / sizes.sum()


def _widths(values: np.ndarray, axis: int = 0) -> np.ndarray:
    return np.abs(np.gradient(values, axis=axis)) if values.shape[axis] > 1 else np.ones(values.shape)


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

"""The same dynamics on a coarser grid."""

import numpy as np
from jaxtyping import ArrayLike

from jaxmfenkf.core.errors import InputError, check_range
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.geometry.resampling import interpolation_matrix
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import SeparableMap
from jaxmfenkf.models.base import Model


def grid_level(
    model: Model, *, members: int, inflation: ArrayLike = 1.0, coarsen: float = 2, coarse: Model | None = None
) -> Level:
    """The same dynamics on a coarser grid.

    Args:
        coarsen: how many times wider the spacing is; it need not be whole.
        coarse: your own coarse model, on a `Grid` over the same domain, instead.
    """
    grid = model.grid
    if not isinstance(grid, Grid):
        raise InputError("A grid level needs a model on a regular Grid.")
    if coarse is None:
        check_range("coarsen", coarsen, 1)
        shape = []
        for size, boundary in zip(grid.shape, grid.boundary, strict=True):
            ends = {"zero": 1, "open": -1}.get(boundary, 0)
            shape.append(size if boundary == "none" else round((size + ends) / coarsen) - ends)
        coarse = model.resized(tuple(shape))
    if len(coarse.shape) != len(grid.shape) or np.greater(coarse.shape, grid.shape).any():
        raise InputError(f"The coarse model's grid {coarse.shape} does not nest in the grid {grid.shape}.")

    def between(source: tuple[int, ...], target: tuple[int, ...]) -> SeparableMap:
        axes = zip(source, target, grid.boundary, strict=True)
        return SeparableMap(source, target, tuple(as_leaf(interpolation_matrix(*axis).T.copy()) for axis in axes))

    project, lift = between(grid.shape, coarse.shape), between(coarse.shape, grid.shape)
    return Level(coarse, project=project, lift=lift, members=members, inflation=inflation)

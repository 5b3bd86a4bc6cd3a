"""The same dynamics on a coarser grid."""

import dataclasses
import math

import numpy as np
from jaxtyping import ArrayLike

from jaxmfenkf.core.errors import InputError, check_range
from jaxmfenkf.core.numerics import as_leaf, replace
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.grid import Grid, Matrix, interpolation_matrix, sampling_matrix
from jaxmfenkf.integrators import RK4
from jaxmfenkf.levels.level import Level
from jaxmfenkf.levels.maps import SeparableMap
from jaxmfenkf.levels.regridding import maps_between
from jaxmfenkf.models.augmented import WithParameters
from jaxmfenkf.models.base import Model, Wrapper

# An axis has one spacing more than points between walls, and one fewer with open ends.
_FURTHER_SPACINGS = {"zero": 1, "open": -1}


def grid_level(
    model: Model,
    *,
    members: int,
    inflation: ArrayLike = 1.0,
    coarsen: float = 2,
    coarse: Model | None = None,
    cfl: float | None = None,
    displacement: ArrayLike | None = None,
) -> Level:
    """The same dynamics on a coarser grid.

    Args:
        model: the one above this level.
        members: the size of its ancillary ensemble.
        inflation: multiplies that ensemble's anomalies.
        coarsen: how many times wider the spacing is; it need not be whole.
        coarse: your own coarse model over the same domain, instead. With `Fields` it has the same names on any
            grids, and its coasts may differ.
        cfl: of the coarse model's RK4, if that chooses its own steps. A level can often take longer ones.
        displacement: as for `Level`. It supplies the small scales of a flow with fronts.

    Example:
        >>> mf.grid_level(mf.models.QG(), coarsen=2, members=20)
        Level(QG 127×63 → 63×31, members=20, inflation=1.0)
    """
    if isinstance(model, WithParameters):
        model = model.model
    grid = model.grid
    if isinstance(grid, Fields):
        return _fields_level(grid, coarse and _with_cfl(coarse, cfl), members, inflation).replace(
            displacement=displacement
        )
    if not isinstance(grid, Grid):
        raise InputError("A grid level needs a model on a regular Grid, or on Fields.")
    if coarse is None:
        check_range("coarsen", coarsen, 1)
        coarse = model.resized(_coarsened(grid, coarsen))
    coarse_grid = _checked_coarse_grid(coarse, grid)

    axes = [_axis_matrices(grid, coarse_grid, axis) for axis in range(len(grid.shape))]
    project = SeparableMap(grid.shape, coarse.shape, tuple(as_leaf(down.T.copy()) for down, _ in axes))
    lift = SeparableMap(coarse.shape, grid.shape, tuple(as_leaf(up.T.copy()) for _, up in axes))
    return Level(
        _with_cfl(coarse, cfl),
        project=project,
        lift=lift,
        members=members,
        inflation=inflation,
        displacement=displacement,
    )


def _coarsened(grid: Grid, coarsen: float) -> tuple[int, ...]:
    shape = []
    for size, boundary in zip(grid.shape, grid.boundary, strict=True):
        further_spacings = _FURTHER_SPACINGS.get(boundary, 0)
        spacings = round((size + further_spacings) / coarsen)
        shape.append(size if boundary == "none" else spacings - further_spacings)
    return tuple(shape)


def quick_coarsening(grid: Grid, wanted: float) -> float:
    """The `coarsen` nearest to `wanted` that leaves the longest axis a length that suits Fourier transforms."""
    from scipy.fft import next_fast_len  # Import time that a plain run can do without.

    axes = zip(grid.shape, grid.boundary, strict=True)
    spacings = max(size + _FURTHER_SPACINGS.get(boundary, 0) for size, boundary in axes if boundary != "none")
    lengths = [length for length in range(2, spacings + 1, 2) if next_fast_len(length, real=True) == length]
    nearest = min(lengths, key=lambda length: abs(math.log(spacings / length / wanted)))
    return round(spacings / nearest, 4)


def _checked_coarse_grid(coarse: Model, fine: Grid) -> Grid:
    if len(coarse.shape) != len(fine.shape) or np.greater(coarse.shape, fine.shape).any():
        raise InputError(f"The coarse model's grid {coarse.shape} does not nest in the grid {fine.shape}.")
    if not isinstance(coarse.grid, Grid):
        raise InputError("The model is on a regular Grid, and so must the coarse model be.")
    if set(coarse.grid.names) == set(fine.names) and coarse.grid.names != fine.names:
        raise InputError(f"The coarse model's axes are {coarse.grid.names}. Order them as the model's, {fine.names}.")
    return coarse.grid


def _with_cfl(model: Model, cfl: float | None) -> Model:
    if cfl is None:
        return model
    if isinstance(model, Wrapper):
        return replace(model, model=_with_cfl(model.model, cfl))
    integrator = getattr(model, "integrator", None)
    if not isinstance(integrator, RK4) or integrator.steps or integrator.step:
        raise InputError("cfl is for a model whose RK4 chooses its own steps. Give this one's steps in `coarse`.")
    return replace(model, integrator=dataclasses.replace(integrator, cfl=cfl))


def _axis_matrices(fine: Grid, coarse: Grid, axis: int) -> tuple[Matrix, Matrix]:
    """Down and up along one axis. A coarse axis that was given no coordinates of its own spans the fine one."""
    name = fine.names[axis]
    boundary = fine.boundary[axis]
    fine_size = fine.shape[axis]
    coarse_size = coarse.shape[axis]
    origin = coarse.origin[axis]
    spacing = coarse.spacing[axis]
    spanning = (
        interpolation_matrix(fine_size, coarse_size, boundary),
        interpolation_matrix(coarse_size, fine_size, boundary),
    )
    if boundary == "none" or (origin, spacing) in ((0, 1), (fine.origin[axis], fine.spacing[axis])):
        return spanning

    wanted = fine.bounds()[axis]
    found = replace(coarse, boundary=fine.boundary).bounds()[axis]
    offsets = np.subtract(found, wanted) / spacing
    if np.abs(offsets).max() < 1e-3:
        return spanning
    has_the_period = abs(offsets[1] - offsets[0]) <= 1e-2
    ends_within_a_cell = np.abs(offsets).max() <= 1 + 1e-3
    if not (has_the_period if boundary == "periodic" else ends_within_a_cell):
        raise InputError(
            f"The coarse model covers {name} from {found[0]:g} to {found[1]:g}, and the model from {wanted[0]:g} to "
            f"{wanted[1]:g}. Give its Grid the origin and spacing of the same domain."
        )
    up = sampling_matrix(coarse_size, (fine.coordinates()[name] - origin) / spacing, boundary)
    return np.linalg.pinv(up), up


def _fields_level(fine: Fields, coarse: Model | None, members: int, inflation: ArrayLike) -> Level:
    if coarse is None or not isinstance(coarse.grid, Fields):
        raise InputError(
            "A grid level of Fields needs `coarse`: your model again, on Fields with coarser grids. In a "
            'configuration, use kind = "custom" with a factory that calls grid_level(problem.model, coarse=...).'
        )
    project, lift = maps_between(fine.domain, coarse.grid.domain)
    inherited = fine.domain.bounds | coarse.grid.domain.bounds
    if (inherited != coarse.grid.domain.bounds or fine.transforms) and "grid" in vars(coarse):
        coarse = replace(coarse, grid=Fields(coarse.grid.domain.layouts, bounds=inherited, transforms=fine.transforms))
    return Level(coarse, project=project, lift=lift, members=members, inflation=inflation)

"""Stacks of model states from NetCDF, NumPy and MATLAB files."""

import logging
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError, check_states, suggest
from jaxmfenkf.core.fills import valid
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.cf import with_places
from jaxmfenkf.geometry.fields import Fields
from jaxmfenkf.geometry.grid import Grid, as_geometry
from jaxmfenkf.geometry.layout import layout_of
from jaxmfenkf.geometry.mesh import Mesh
from jaxmfenkf.geometry.packing import aligned
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.files import ARRAY_LIMIT, check_file, check_size, reading
from jaxmfenkf.io.netcdf import is_netcdf, open_netcdf, unpacked

logger = logging.getLogger("jaxmfenkf")

States = Float[np.ndarray, "count ..."]

_STACK_NAMES = {"time", "t", "cycle", "member", "members", "ensemble", "realization", "snapshot", "sample"}


def split_name(path: str | Path) -> tuple[Path, str | None]:
    """`file#name` picks one of several arrays in a file."""
    file, mark, name = str(path).rpartition("#")
    if mark and not Path(path).exists():
        return (Path(file), name)
    return (Path(path), None)


def read_states(path: str | Path, grid: Any) -> States:
    """A stack of states, (count, *shape), for a model's `grid` or a shape.

    NetCDF is read by dimension name. `.npy` and `.npz` have members first. `.mat` is column-major with
    members last. If the file holds several arrays that fit, name one: "states.nc#psi". `Fields` are read from
    NetCDF or `.npz` by their names, and returned packed.

    Args:
        path: of the file, with "#name" after it to pick a variable.
        grid: a `Grid`, `Mesh` or `Fields`, or a shape.
    """
    (path, name) = split_name(path)
    grid = as_geometry(grid)
    check_file(path, ARRAY_LIMIT)
    suffix = path.suffix.lower()
    if isinstance(grid, Fields) and name is None and (named := _read_fields(path, grid)) is not None:
        states = np.asarray(grid.as_states(named, str(path)))
    elif suffix == ".mat":
        states = _read_matlab(path, name, grid.shape)
    elif suffix in (".npy", ".npz"):
        states = _read_numpy(path, name, grid.shape)
    elif suffix == ".nc" or is_netcdf(path):
        states = _read_netcdf(path, name, grid)
    else:
        raise InputError(f"{path}: states are read from .nc, .npy, .npz or .mat files.")
    if states.dtype.kind not in "fiu":
        raise InputError(f"{path} holds values of type {states.dtype}; states must be real numbers.")
    states = np.array(states, dtype=states.dtype.newbyteorder("=") if states.dtype.kind == "f" else float, order="C")
    states[~valid(states)] = np.nan
    check_states(str(path), states, grid.shape)
    return states


def _choose(path: Path, name: str | None, shapes: dict[str, Any], fitting: list[str], wanted: str) -> str:
    if name is not None and name not in shapes:
        raise InputError(f"{path} has no array {name!r}. {suggest(name, shapes)}")
    fitting = [entry for entry in fitting if name in (None, entry)]
    if not fitting:
        found = ", ".join(f"{entry} has shape {shape}" for entry, shape in shapes.items() if name in (None, entry))
        raise InputError(f"{path}: {found or 'there is no array'}, but the model needs {wanted}.")
    if len(fitting) > 1 and "psi" in fitting:
        logger.warning(
            "%s has several arrays that fit: %s. psi is used; name another as #NAME.", path, ", ".join(fitting)
        )
    elif len(fitting) > 1:
        raise InputError(
            f"{path} has several arrays that fit: {', '.join(fitting)}. Name one: {path.name}#{fitting[0]}"
        )
    return "psi" if "psi" in fitting else fitting[0]


def _read_fields(path: Path, fields: Fields) -> Any:
    """None if the file is one of plain arrays."""
    if is_netcdf(path):
        with open_netcdf(path, mask_and_scale=False) as dataset:
            for name in fields.names:
                if name not in dataset.variables:
                    raise InputError(f"{path} has no variable {name!r}. {suggest(name, map(str, dataset.data_vars))}")
            chosen = with_places(dataset)[list(fields.names)]
            check_size(path, chosen.nbytes, ARRAY_LIMIT)
            return unpacked(chosen)
    arrays = _numpy_arrays(path) if path.suffix.lower() == ".npz" else {}
    if set(fields.names) <= set(arrays):
        return {name: arrays[name] for name in fields.names}
    return None


def _numpy_arrays(path: Path) -> dict[str, np.ndarray]:
    with reading(path, "a NumPy array of numbers"):
        if not zipfile.is_zipfile(path):
            return {"the array": np.lib.format.open_memmap(path, mode="r")}
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()), ARRAY_LIMIT)
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)


def _read_numpy(path: Path, name: str | None, shape: tuple[int, ...]) -> States:
    arrays = _numpy_arrays(path)
    fitting = [key for key, array in arrays.items() if array.shape[1:] in (shape, (math.prod(shape),))]
    wanted = f"(count, {', '.join(map(str, shape))}), members first"
    return arrays[_choose(path, name, {key: x.shape for key, x in arrays.items()}, fitting, wanted)].reshape(-1, *shape)


def _read_matlab(path: Path, name: str | None, shape: tuple[int, ...]) -> States:
    import h5py
    import scipy.io

    def pick(shapes: dict[str, Any]) -> str:
        fitting = [key for key, found in shapes.items() if found[:-1] in (shape[::-1], (math.prod(shape),), shape)]
        chosen = _choose(path, name, shapes, fitting, f"({', '.join(map(str, shape[::-1]))}, count), members last")
        check_size(path, 8 * math.prod(shapes[chosen]), ARRAY_LIMIT)
        return chosen

    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                array = file[pick({key: x.shape[::-1] for key, x in file.items() if hasattr(x, "shape")})][...].T
        else:
            chosen = pick({key: found for key, found, _ in scipy.io.whosmat(path)})
            array = np.asarray(scipy.io.loadmat(path, variable_names=[chosen])[chosen])
        if array.shape[:-1] == shape != shape[::-1]:
            return np.moveaxis(array, -1, 0)
        return array.T.reshape(-1, *shape)


def _read_netcdf(path: Path, name: str | None, grid: Geometry) -> States:
    axes = dict(zip(grid.names if isinstance(grid, Grid) else ["node"], grid.shape, strict=True))

    def state_dimensions(variable: Any) -> list[str] | None:
        named = {str(dimension).lower(): dimension for dimension in variable.dims}
        found = [named.get(axis.lower()) for axis in axes]
        others = [dimension for lowered, dimension in named.items() if lowered not in _STACK_NAMES]
        if found == [None] and len(others) == 1 and variable.ndim == 2:
            found = others
        sizes = tuple(variable.sizes.get(dimension) for dimension in found)
        stacked = [size for dimension, size in variable.sizes.items() if dimension not in found and size > 1]
        return found if sizes == grid.shape and len(stacked) <= 1 else None  # type: ignore[return-value]

    with open_netcdf(path, mask_and_scale=False) as dataset:
        variables = {str(key): variable for key, variable in dataset.data_vars.items()}
        fitting = [key for key, variable in variables.items() if state_dimensions(variable)]
        wanted = f"dimensions {axes} and one more for time or members"
        variable = variables[_choose(path, name, {k: dict(v.sizes) for k, v in variables.items()}, fitting, wanted)]
        check_size(path, variable.nbytes, ARRAY_LIMIT)
        dimensions: Any = state_dimensions(variable)
        variable = unpacked(with_places(dataset)[[variable.name]])[variable.name]
    for dimension in set(variable.dims) - set(dimensions):
        if dimension in variable.coords and variable[dimension].dtype.kind in "fiu":
            variable = variable.sortby(dimension)
    if isinstance(grid, Grid):
        for axis, dimension in enumerate(dimensions):
            variable = variable.isel({dimension: _order_along(path, variable, dimension, grid, axis)})
    elif isinstance(grid, Mesh):
        try:
            variable = aligned(str(variable.name), variable.rename({dimensions[0]: "node"}), layout_of(grid))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        dimensions = ["node"]
    return variable.transpose(..., *dimensions).values.reshape(-1, *grid.shape)


def _order_along(path: Path, variable: Any, dimension: str, grid: Grid, axis: int) -> np.ndarray:
    """Which of the file's points is each of the grid's. Many files run from north to south, or from 180° W."""
    name = grid.names[axis]
    wanted = list(grid.coordinates().values())[axis]
    own = {str(key): x for key, x in variable.coords.items() if x.dims == (dimension,) and x.dtype.kind in "fiu"}
    alike = [key for key, x in own.items() if role_of(key, x.attrs) == role_of(name) is not None]
    key = next(iter([key for key in own if key == dimension] + alike + list(own)[: len(own) == 1]), None)
    if key is None or grid.boundary[axis] == "none":
        return np.arange(len(wanted))
    found = own[key].values.astype(float)
    order = np.argsort(found, kind="stable")
    counted = (grid.origin[axis], grid.spacing[axis]) == (0, 1)
    if counted or np.array_equal(found, np.arange(len(found)) + (found[0] == 1)):  # One side has no coordinates.
        return order
    if role_of(name) == "lon":
        period = 360.0
    else:
        period = len(wanted) * grid.spacing[axis] * (grid.boundary[axis] == "periodic")
    slack = 0.01 * grid.spacing[axis] + 2e-7 * np.abs(found).max()
    if period:
        moved = (found - wanted[0] + slack) % period + wanted[0] - slack
    else:
        moved = found
    order = np.argsort(moved, kind="stable")
    if not np.abs(moved[order] - wanted).max() <= slack:
        raise InputError(
            f"{path}: its {key} runs from {found.min():g} to {found.max():g}, and the model's {name} from "
            f"{wanted[0]:g} to {wanted[-1]:g}, at other points. Interpolate the states to the model's grid, "
            "or drop that coordinate if only its units differ."
        )
    return order

"""Stacks of model states from NetCDF, NumPy and MATLAB files."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmfenkf.core.errors import InputError, check_states, suggest
from jaxmfenkf.geometry.base import Geometry
from jaxmfenkf.geometry.grid import Grid, as_geometry
from jaxmfenkf.io.files import ARRAY_LIMIT, check_file, check_size, is_netcdf, open_netcdf, reading

States = Float[np.ndarray, "count ..."]

_STACK_NAMES = {"time", "t", "cycle", "member", "members", "ensemble", "realization", "snapshot", "sample"}
# What NetCDF leaves in a place that was never written, when the file declares no fill value.
UNWRITTEN = 9.969209968386869e36


def split_name(path: str | Path) -> tuple[Path, str | None]:
    """`file#name` picks one of several arrays in a file."""
    file, mark, name = str(path).rpartition("#")
    return (Path(file), name) if mark and not Path(path).exists() else (Path(path), None)


def read_states(path: str | Path, grid: Any) -> States:
    """A stack of states, (count, *shape), for a model's `grid` or a shape.

    NetCDF is read by dimension name. `.npy` and `.npz` have members first. `.mat` is column-major with
    members last. If the file holds several arrays that fit, name one: "states.nc#psi".
    """
    (path, name), grid = split_name(path), as_geometry(grid)
    check_file(path, ARRAY_LIMIT)
    suffix = path.suffix.lower()
    if suffix == ".mat":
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
    states[np.abs(states) >= 0.999 * np.float64(UNWRITTEN)] = np.nan
    check_states(str(path), states, grid.shape)
    return states


def _choose(path: Path, name: str | None, shapes: dict[str, Any], fitting: list[str], wanted: str) -> str:
    if name is not None and name not in shapes:
        raise InputError(f"{path} has no array {name!r}. {suggest(name, shapes)}")
    fitting = [entry for entry in fitting if name in (None, entry)]
    if not fitting:
        found = ", ".join(f"{entry} has shape {shape}" for entry, shape in shapes.items() if name in (None, entry))
        raise InputError(f"{path}: {found or 'there is no array'}, but the model needs {wanted}.")
    if len(fitting) > 1 and "psi" not in fitting:
        raise InputError(
            f"{path} has several arrays that fit: {', '.join(fitting)}. Name one: {path.name}#{fitting[0]}"
        )
    return "psi" if "psi" in fitting else fitting[0]


def _read_numpy(path: Path, name: str | None, shape: tuple[int, ...]) -> States:
    with reading(path, "a NumPy array of numbers"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(path, sum(entry.file_size for entry in archive.infolist()), ARRAY_LIMIT)
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
        else:
            arrays = {"the array": np.lib.format.open_memmap(path, mode="r")}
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

    with open_netcdf(path) as dataset:
        variables = {str(key): variable for key, variable in dataset.data_vars.items()}
        fitting = [key for key, variable in variables.items() if state_dimensions(variable)]
        wanted = f"dimensions {axes} and one more for time or members"
        variable = variables[_choose(path, name, {k: dict(v.sizes) for k, v in variables.items()}, fitting, wanted)]
        check_size(path, variable.nbytes, ARRAY_LIMIT)
        dimensions: Any = state_dimensions(variable)
        variable = variable.load()
    # Many files run from north to south.
    backward = [
        d
        for d in variable.dims
        if d in variable.coords and variable[d].dtype.kind in "fiu" and not variable.indexes[d].is_monotonic_increasing
    ]
    variable = variable.sortby(backward) if backward else variable
    return variable.transpose(..., *dimensions).values.reshape(-1, *grid.shape)

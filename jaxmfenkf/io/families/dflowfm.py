"""D-Flow FM: restart files, and map files in their first format or in UGRID."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import Aid, first_of, from_corners, with_levels, with_place
from jaxmfenkf.io.followers import Follower, copies

NAME = "D-Flow FM"
_CELLS = r"nFlowElem|mesh2d_nFaces|nmesh2d_face"
_LINKS = r"nFlowLink|mesh2d_nEdges|nmesh2d_edge"
_LEVELS = {
    r"laydim|mesh2d_nLayers|nmesh2d_layer": ("LayCoord_cc", "mesh2d_layer_sigma", "mesh2d_layer_z"),
    r"wdim|mesh2d_nInterfaces|nmesh2d_interface": ("LayCoord_w", "mesh2d_interface_sigma", "mesh2d_interface_z"),
}


class Column(NamedTuple):
    """Heights in metres, at the cells."""

    bed: Aid
    surface: Aid


def recognises(dataset: xr.Dataset) -> bool:
    return "nFlowElem" in dataset.dims or "mesh2d_flowelem_bl" in dataset.variables


def followers(dataset: xr.Dataset) -> Sequence[Follower]:
    """A restart also has the water level and the velocity of the step before."""
    return [*copies("s1", "s0"), *copies("unorm", "u0")]


def mended(dataset: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """The water level of a dry cell is its bed's."""
    bed = _column(dataset).bed
    if name not in ("s1", "s0", "mesh2d_s1") or bed is None:
        return values
    return np.where(values < bed.values, bed.values, values)


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    dim = _dim_like(field, f"{_CELLS}|{_LINKS}")
    if dim is None:
        return field
    if dim == "nFlowElem":
        field = _placed(dataset, field, ("FlowElem_xcc", "FlowElem_xzw"), ("FlowElem_ycc", "FlowElem_yzw"))
    elif dim == "nFlowLink":
        field = _placed(dataset, field, ("FlowLink_xu",), ("FlowLink_yu",))

    for pattern, names in _LEVELS.items():
        level = _dim_like(field, pattern)
        heights = _heights(dataset, names) if level else None
        if heights is None:
            continue
        cells = _dim_like(heights, _CELLS)
        if cells is not None and cells != dim:
            heights = from_corners(heights, cells, first_of(dataset, "FlowLink", "mesh2d_edge_faces"), dim)
        field = with_levels(field.drop_vars(names, errors="ignore"), z=heights)

    if field.name in ("unorm", "u0", "mesh2d_u1", "mesh2d_u0"):
        field = field.assign_attrs(component="normal", other_component="ucx or ucy")
    return field


def _dim_like(array: xr.DataArray, pattern: str) -> str | None:
    return next((str(dim) for dim in array.dims if re.fullmatch(pattern, str(dim))), None)


def _placed(dataset: xr.Dataset, field: xr.DataArray, xs: Sequence[str], ys: Sequence[str]) -> xr.DataArray:
    """In a projected model these are metres, and its longitudes may never have been written."""
    east = first_of(dataset, *xs)
    north = first_of(dataset, *ys)
    if east is None or north is None:
        return field
    units = str(dataset[east.name].attrs.get("units", "m"))
    if units.startswith("deg"):
        return with_place(field, east, north)
    return with_place(field, east.assign_attrs(units=units), north.assign_attrs(units=units), flat=True)


def _column(dataset: xr.Dataset) -> Column:
    return Column(first_of(dataset, "FlowElem_bl", "mesh2d_flowelem_bl"), first_of(dataset, "s1", "mesh2d_s1"))


def _heights(dataset: xr.Dataset, names: Sequence[str]) -> Aid:
    levels = first_of(dataset, *names)
    if levels is None or "sigma" not in f"{levels.name} {dataset[levels.name].attrs.get('standard_name')}":
        return levels
    bed, surface = _column(dataset)
    if bed is None or surface is None:
        return None
    if levels.min() < 0:  # UGRID files count sigma from −1, as CF does, and the others from 0.
        levels = levels + 1
    return levels * (surface - bed) + bed

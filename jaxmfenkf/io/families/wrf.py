"""WRF (ARW): wrfinput, wrfout and wrfrst files."""

import re
from typing import Any

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import as_component, first_of, staggered, with_levels, with_place

NAME = "WRF"
_GRAVITY = 9.81


def recognises(dataset: xr.Dataset) -> bool:
    return any(str(dim).startswith("west_east") for dim in dataset.dims) and any(
        str(dim).startswith("south_north") for dim in dataset.dims
    )


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return dataset.get("Times")


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    name, dims = str(field.name), " ".join(map(str, field.dims))
    if "west_east" not in dims or "south_north" not in dims:
        return field
    suffix = "_U" * ("west_east_stag" in dims) + "_V" * ("south_north_stag" in dims)
    places = (first_of(dataset, f"{x}{suffix}", x, f"{x}_M") for x in ("XLONG", "XLAT"))
    field = field.drop_vars([x for x in field.coords if str(x).startswith(("XLONG", "XLAT"))])
    field = with_place(field, *(_moved(x, field, extrapolate=True) for x in places))
    if "bottom_top" in dims:
        pressure, geopotential = _total(dataset, "PB", "P"), _total(dataset, "PHB", "PH", "PH_2")
        height = None if geopotential is None else geopotential / _GRAVITY
        field = with_levels(field, pressure=_moved(pressure, field), height=_moved(height, field))
    elif "soil_layers_stag" in dims:
        field = with_levels(field, depth=first_of(dataset, "ZS"))
    if re.fullmatch(r"(T|THM)(_[12])?", name):
        field = field.assign_attrs(comment="WRF stores potential temperature less 300 K")
    if re.fullmatch(r"[UV](10|_[12])?", name):
        sine, cosine = first_of(dataset, "SINALPHA"), first_of(dataset, "COSALPHA")
        angle = None if sine is None or cosine is None or not cosine.any() else np.arctan2(sine, cosine)
        field = as_component(field, "x" if name[0] == "U" else "y", ("V" if name[0] == "U" else "U") + name[1:], angle)
    return field


def _total(dataset: xr.Dataset, base: str, *perturbations: str) -> Any:
    fixed, varying = first_of(dataset, base), first_of(dataset, *perturbations)
    return fixed if fixed is None or varying is None else fixed + varying


def _moved(aid: Any, field: xr.DataArray, extrapolate: bool = False) -> Any:
    """To the field's own points, along each dimension that is staggered in one and not in the other."""
    for dim in map(str, () if aid is None else aid.dims):
        other = dim.removesuffix("_stag") if dim.endswith("_stag") else f"{dim}_stag"
        if other in field.dims:
            aid = staggered(aid, dim, other, field.sizes[other], extrapolate=extrapolate or "bottom_top" in dim)
    return aid

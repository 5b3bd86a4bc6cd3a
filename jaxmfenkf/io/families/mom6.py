"""MOM6: restarts and diagnostics, with the static file or ocean_geometry.nc as the grid."""

import re

import numpy as np
import xarray as xr

from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.attaching import (
    Aid,
    as_component,
    first_of,
    fitted,
    staggered,
    with_levels,
    with_mask,
    with_place,
)

NAME = "MOM6"
# Layers under the sea bed keep a token thickness, of a millimetre or less, and values that mean nothing.
_VANISHED = 0.01
# RHO_0, in kg m⁻³.
_DENSITY = 1035
# By whether a field is staggered along x, and along y.
_POINTS = {(False, False): "", (True, False): "u", (False, True): "v", (True, True): "c"}


def recognises(dataset: xr.Dataset) -> bool:
    names = {*dataset.dims, *dataset.variables}
    is_diagnostic = {"yh", "xh"} <= set(dataset.dims) and bool({"zl", "z_l", "xq", "geolon", "wet"} & names)
    return is_diagnostic or {"lath", "lonh"} <= set(dataset.dims)


def mended(dataset: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """A negative thickness is fatal (MOM_regridding.F90). The column's other layers make up for it."""
    if name != "h" or not np.any(values <= 0):
        return values
    token = 0.1 * _VANISHED / _metres_per_unit(dataset, name)
    is_spent = values <= 0
    sound = np.where(is_spent, 0, values)
    # The column keeps its total, and so the sea surface its height.
    left = np.maximum(np.nansum(values, axis=0) - token * is_spent.sum(axis=0), token)
    share = left / np.maximum(np.nansum(sound, axis=0), token)
    return np.where(is_spent, token, np.where(is_spent.any(axis=0), share * sound, values))


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    dims = set(map(str, field.dims))
    if not ({"lonh", "lonq", "xh", "xq"} & dims and {"lath", "latq", "yh", "yq"} & dims):
        return field
    point = _POINTS[bool({"lonq", "xq"} & dims), bool({"latq", "yq"} & dims)]

    def at_point(stem: str, extrapolate: bool = False) -> Aid:
        found = first_of(dataset, f"{stem}_{point}", f"{stem}{point.replace('c', 'b')}")
        if found is not None and fitted(found, field) is not None:
            return found
        centred = first_of(dataset, stem)
        return None if centred is None else _moved(centred, field, extrapolate)

    field = with_place(field, at_point("geolon", extrapolate=True), at_point("geolat", extrapolate=True))
    field = with_mask(field, at_point("wet"))
    thickness = first_of(dataset, "h", "thkcello")
    if thickness is not None and thickness.ndim == 3:
        field = _in_layers(field, thickness.fillna(0) * _metres_per_unit(dataset, str(thickness.name)))

    if match := re.fullmatch(r"(|ss|SS)([uvUV])(o|2|btav)?", str(field.name)):
        other = match[1] + match[2].translate(str.maketrans("uvUV", "vuVU")) + (match[3] or "")
        field = as_component(field, "x" if match[2] in "uU" else "y", other)
    return field


def _metres_per_unit(dataset: xr.Dataset, name: str) -> float:
    """Without the Boussinesq approximation, a thickness is a mass for each area (MOM_verticalGrid.F90)."""
    units = dataset[name].attrs.get("units")
    if mass := size_in(units, "kg m-2"):
        return mass / _DENSITY
    return size_in(units, "m") or 1.0


def _in_layers(field: xr.DataArray, thickness: xr.DataArray) -> xr.DataArray:
    layer = str(thickness.dims[0])
    bottoms = thickness.cumsum(layer)
    has_water = 1.0 * (bottoms[-1] > _VANISHED * len(bottoms))
    field = with_mask(field, _moved(has_water, field).rename("h"))
    if layer in field.dims:
        field = with_levels(field, depth=_moved(bottoms - thickness / 2, field))
        return with_mask(field, _moved(1.0 * (thickness > _VANISHED), field))
    for interface in ("Interface", "zi"):
        if field.sizes.get(interface) == len(bottoms) + 1:
            depth = bottoms.pad({layer: (1, 0)}, constant_values=0).rename({layer: interface})
            return with_levels(field, depth=_moved(depth, field))
    return field


def _moved(aid: xr.DataArray, field: xr.DataArray, extrapolate: bool = False) -> xr.DataArray:
    """From the centres of the cells to the field's own points."""
    for axis in (-1, -2):
        dim = str(field.dims[axis])
        if dim.endswith("q"):
            aid = staggered(aid, str(aid.dims[axis]), dim, field.sizes[dim], extrapolate=extrapolate)
    return aid

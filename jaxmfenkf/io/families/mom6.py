"""MOM6: restarts and diagnostics, with the static file or ocean_geometry.nc as the grid."""

import re
from typing import Any

import xarray as xr

from jaxmfenkf.geometry.attaching import as_component, first_of, fitted, staggered, with_levels, with_mask, with_place

NAME = "MOM6"
# Layers under the sea bed keep a token thickness, of a millimetre or less, and values that mean nothing.
_VANISHED = 0.01


def recognises(dataset: xr.Dataset) -> bool:
    dims = set(dataset.dims)
    return {"lath", "lonh"} <= dims or (
        {"yh", "xh"} <= dims and bool({"zl", "z_l", "xq", "geolon", "wet"} & {*dims, *dataset.variables})
    )


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    """A restart counts days from the start of a calendar that it does not name, and so has the model's own time."""
    return None


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    name, dims = str(field.name), set(map(str, field.dims))
    if not ({"lonh", "lonq", "xh", "xq"} & dims and {"lath", "latq", "yh", "yq"} & dims):
        return field
    in_x, in_y = bool({"lonq", "xq"} & dims), bool({"latq", "yq"} & dims)
    suffix = "c" if in_x and in_y else "u" if in_x else "v" if in_y else ""

    def at_point(stem: str, extrapolate: bool = False) -> Any:
        found = first_of(dataset, f"{stem}_{suffix}", f"{stem}{suffix.replace('c', 'b')}")
        if found is not None and fitted(found, field) is not None:
            return found
        return _moved(first_of(dataset, stem), field, extrapolate)

    field = with_place(field, at_point("geolon", True), at_point("geolat", True))
    field = with_mask(field, at_point("wet"))
    layer = next(iter({"Layer", "zl", "Interface", "zi"} & dims), None)
    thickness = first_of(dataset, "h", "thkcello")
    if thickness is not None and thickness.ndim == 3:
        thickness, own = thickness.fillna(0), str(thickness.dims[0])
        bottoms = thickness.cumsum(own)
        field = with_mask(field, _moved(1.0 * (bottoms[-1] > _VANISHED * len(bottoms)), field).rename("h"))
        if layer == own:
            field = with_levels(field, depth=_moved(bottoms - thickness / 2, field))
            field = with_mask(field, _moved(1.0 * (thickness > _VANISHED), field))
        elif layer and field.sizes[layer] == len(bottoms) + 1:
            field = with_levels(
                field, depth=_moved(bottoms.pad({own: (1, 0)}, constant_values=0).rename({own: layer}), field)
            )
    if re.fullmatch(r"[uv](o|2|btav)?|SS[UV]|ss[uv]", name):
        field = as_component(field, "x" if "u" in name.lower()[:1] + name.lower()[2:3] else "y", _other(name))
    return field


def _other(name: str) -> str:
    at = 2 if name.lower().startswith("ss") else 0
    return name[:at] + name[at].translate(str.maketrans("uvUV", "vuVU")) + name[at + 1 :]


def _moved(aid: Any, field: xr.DataArray, extrapolate: bool = False) -> Any:
    """From the centres of the cells to the field's own points."""
    for axis in (-1, -2) if aid is not None else ():
        dim = str(field.dims[axis])
        if dim.endswith("q"):
            aid = staggered(aid, str(aid.dims[axis]), dim, field.sizes[dim], extrapolate=extrapolate)
    return aid

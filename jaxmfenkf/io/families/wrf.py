"""WRF (ARW): wrfinput, wrfrst and wrfout files."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import Aid, as_component, first_of, staggered, with_levels, with_place
from jaxmfenkf.io.followers import Follower, copies

NAME = "WRF"
_GRAVITY = 9.81
_BASE_THETA = 300
# The gas constant of water vapour, over that of dry air.
_VAPOUR_RATIO = 1.608
_AMOUNTS_OF_WATER = r"QN?(VAPOR|CLOUD|RAIN|ICE|SNOW|GRAUP(EL)?|HAIL)"


def recognises(dataset: xr.Dataset) -> bool:
    dims = " ".join(map(str, dataset.dims))
    return "west_east" in dims and "south_north" in dims


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return dataset.get("Times")


def bounds(dataset: xr.Dataset) -> dict[str, tuple[float, float]]:
    return {str(name): (0, np.inf) for name in dataset.variables if re.fullmatch(_AMOUNTS_OF_WATER, str(name))}


def followers(dataset: xr.Dataset) -> Sequence[Follower]:
    """Version 4 steps THM, and T is a diagnostic. A wrfrst has two time levels (Registry.EM_COMMON)."""
    stepped = [str(name).removesuffix("_2") for name in dataset.variables if str(name).endswith("_2")]
    levels = [copy for name in stepped for copy in copies(f"{name}_2", f"{name}_1")]
    theta = "THM_2" if "THM" in stepped else "THM"
    if dataset.attrs.get("USE_THETA_M", 1) == 0:
        return [*levels, *copies("T", theta)]
    return [*levels, Follower(theta, ("T", "QVAPOR"), _moist_theta), Follower("T", (theta, "QVAPOR"), _dry_theta)]


def _moist_theta(dry: np.ndarray, vapour: np.ndarray) -> np.ndarray:
    return (dry + _BASE_THETA) * (1 + _VAPOUR_RATIO * vapour) - _BASE_THETA


def _dry_theta(moist: np.ndarray, vapour: np.ndarray) -> np.ndarray:
    return (moist + _BASE_THETA) / (1 + _VAPOUR_RATIO * vapour) - _BASE_THETA


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    name = str(field.name)
    dims = " ".join(map(str, field.dims))
    if "west_east" not in dims or "south_north" not in dims:
        return field

    suffix = ""
    if "west_east_stag" in dims:
        suffix += "_U"
    if "south_north_stag" in dims:
        suffix += "_V"
    places = (first_of(dataset, f"{stem}{suffix}", stem, f"{stem}_M") for stem in ("XLONG", "XLAT"))
    field = field.drop_vars([own for own in field.coords if str(own).startswith(("XLONG", "XLAT"))])
    field = with_place(field, *(_moved(place, field, extrapolate=True) for place in places))

    if "bottom_top" in dims:
        pressure = _total(dataset, "PB", "P")
        geopotential = _total(dataset, "PHB", "PH", "PH_2")
        height = None if geopotential is None else geopotential / _GRAVITY
        field = with_levels(field, pressure=_moved(pressure, field), height=_moved(height, field))
    elif "soil_layers_stag" in dims:
        field = with_levels(field, depth=first_of(dataset, "ZS"))

    if re.fullmatch(r"(T|THM)(_[12])?", name):
        field = field.assign_attrs(comment="WRF stores potential temperature less 300 K")
    if re.fullmatch(r"[UV](10|_[12])?", name):
        axis, other = {"U": ("x", "V"), "V": ("y", "U")}[name[0]]
        field = as_component(field, axis, other + name[1:], _angle(dataset))
    return field


def _angle(dataset: xr.Dataset) -> Aid:
    sine = first_of(dataset, "SINALPHA")
    cosine = first_of(dataset, "COSALPHA")
    if sine is None or cosine is None or not cosine.any():
        return None
    return sine.copy(data=np.arctan2(sine.values, cosine.values))


def _total(dataset: xr.Dataset, base: str, *perturbations: str) -> Aid:
    fixed = first_of(dataset, base)
    varying = first_of(dataset, *perturbations)
    if fixed is None or varying is None:
        return fixed
    return fixed + varying


def _moved(aid: Aid, field: xr.DataArray, extrapolate: bool = False) -> Aid:
    """To the field's own points, along each dimension that is staggered in one and not in the other."""
    if aid is None:
        return None
    for dim in map(str, aid.dims):
        other = dim.removesuffix("_stag") if dim.endswith("_stag") else f"{dim}_stag"
        if other in field.dims:
            aid = staggered(aid, dim, other, field.sizes[other], extrapolate=extrapolate or "bottom_top" in dim)
    return aid

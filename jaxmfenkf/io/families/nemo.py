"""NEMO: restarts and XIOS output, with mesh_mask.nc or domain_cfg.nc as the grid."""

import re
from typing import Any

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import as_component, first_of, staggered, with_levels, with_mask, with_place
from jaxmfenkf.geometry.roles import role_of

NAME = "NEMO"
_ALONG_X = r"u([nbou]|os|oce\w*|_\w+|tau\w*|b2_\w+|[nb]_\w+)?|vozocrtx|sozotaux|ssu(_m)?|sivelu"
_ALONG_Y = r"v([nbov]|os|oce\w*|_ice|tau\w*|b2_\w+|[nb]_\w+)?|vomecrty|sometauy|ssv(_m)?|sivelv"
_PAIRS = {"vozocrtx": "vomecrty", "sozotaux": "sometauy", "uu": "vv", "utau": "vtau"}


def recognises(dataset: xr.Dataset) -> bool:
    return any(str(name).startswith(("nav_lon", "glamt", "nav_lev")) for name in (*dataset.variables, *dataset.dims))


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    """A restart's `ndastp` is the day of its last step, so that at midnight it is the day before."""
    if "ndastp" not in dataset.variables:
        return None
    day, elapsed, start = (float(np.ravel(dataset.get(name, 0))[0]) for name in ("ndastp", "adatrj", "ntime"))
    seconds = round(86400 * elapsed + 3600 * (start // 100) + 60 * (start % 100)) % 86400 or 86400
    date = f"{int(day):08d}"
    calendar = {0: "noleap", 30: "360_day"}.get(int(np.ravel(dataset.get("nn_leapy", 1))[0]), "standard")
    calendar = "360_day" if date[4:] == "0230" else calendar
    return xr.DataArray(
        seconds, attrs={"units": f"seconds since {date[:-4]}-{date[-4:-2]}-{date[-2:]}", "calendar": calendar}
    )


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    if field.ndim < 2:
        return field
    name, point = str(field.name), _point(field)
    own = {role_of(x, field[x].attrs): str(x) for x in field.coords if field[x].ndim == 2}
    lon, lat = first_of(dataset, f"glam{point}"), first_of(dataset, f"gphi{point}")
    if lon is None and point != "t" and ("nav_lev" in dataset.dims or "kt" in dataset) and {"lon", "lat"} <= set(own):
        dim = str(field.dims[-1 if point == "u" else -2])  # A restart has the positions of its T points alone.
        centres: list[Any] = [first_of(dataset, own[role]) for role in ("lon", "lat")]
        lon, lat = (
            staggered(x, dim, dim, field.sizes[dim], extrapolate=True).rename(f"{x.name}_{point}") for x in centres
        )
    field = with_place(field, lon, lat)

    level = str(field.dims[0])
    deep = field.ndim == 3 and (role_of(level, field[level].attrs) == "vertical" or level in ("z", "nav_lev"))
    if deep:
        kind = "w" if "depthw" in level or name in ("wn", "wb", "avt_k", "avm_k", "en") else "t"
        depth = first_of(dataset, f"gdep{kind}_0", f"gdep{kind}", f"gdep{kind}_1d")
        if depth is None and level in field.coords and "units" not in field[level].attrs:
            depth = first_of(dataset, level)
        whole = depth is not None and field.sizes[level] in depth.shape[:1]  # Output may hold only the upper levels.
        field = with_levels(field, depth=depth) if whole else field
    mask = _mask(dataset, point)
    if mask is not None and mask.ndim == 3:
        mask = mask[: field.sizes[level]].rename({mask.dims[0]: level}) if deep else mask.max(mask.dims[0])
    field = with_mask(field, mask)
    if re.fullmatch(f"{_ALONG_X}|{_ALONG_Y}", name) and "ward" not in str(field.attrs.get("standard_name")).replace(
        "downward", ""
    ):
        pairs = _PAIRS | {y: x for x, y in _PAIRS.items()}
        other = name.replace("u", "v", 1) if point == "u" else "u".join(name.rsplit("v", 1))
        field = as_component(field, "x" if point == "u" else "y", pairs.get(name, other))
    return field


def _point(field: xr.DataArray) -> str:
    """Of the C grid: "t", "u" or "v"."""
    words = " ".join(map(str, [*field.dims, field.encoding.get("coordinates", "")]))
    if stated := re.search(r"(?:grid_|depth)([tuv])(?![a-z])", words.lower()):
        return stated[1]
    return "u" if re.fullmatch(_ALONG_X, str(field.name)) else "v" if re.fullmatch(_ALONG_Y, str(field.name)) else "t"


def _mask(dataset: xr.Dataset, point: str) -> Any:
    if (mask := first_of(dataset, f"{point}mask")) is not None:
        return mask
    mask, bottom, top = first_of(dataset, "tmask"), first_of(dataset, "bottom_level"), first_of(dataset, "top_level")
    if mask is None and bottom is not None:
        count = next((dataset.sizes[dim] for dim in ("nav_lev", "z", "deptht") if dim in dataset.dims), 1)
        numbers = xr.DataArray(np.arange(1, count + 1), dims="level")
        mask = ((numbers <= bottom) & (numbers >= (1 if top is None else top))).rename("bottom_level")
    if mask is None or point == "t":
        return mask
    return mask * mask.roll({mask.dims[-1 if point == "u" else -2]: -1})

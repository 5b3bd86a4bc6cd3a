"""NEMO: restarts and XIOS output, with mesh_mask.nc or domain_cfg.nc as the grid."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import Aid, as_component, first_of, staggered, with_levels, with_mask, with_place
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.followers import Follower, copies

NAME = "NEMO"
_ALONG_X = r"u([nbou]|os|oce\w*|_\w+|tau\w*|b2_\w+|[nb]_\w+)?|vozocrtx|sozotaux|ssu(_m)?|sivelu"
_ALONG_Y = r"v([nbov]|os|oce\w*|_ice|tau\w*|b2_\w+|[nb]_\w+)?|vomecrty|sometauy|ssv(_m)?|sivelv"
_PAIRS = {"vozocrtx": "vomecrty", "sozotaux": "sometauy", "uu": "vv", "utau": "vtau"}
_OTHER_COMPONENTS = _PAIRS | {along_y: along_x for along_x, along_y in _PAIRS.items()}
_CALENDARS = {0: "noleap", 1: "standard", 30: "360_day"}
_DAY = 86400


def recognises(dataset: xr.Dataset) -> bool:
    return any(str(name).startswith(("nav_lon", "glamt", "nav_lev")) for name in (*dataset.variables, *dataset.dims))


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    """A restart's `ndastp` is the day of its last step, so that at midnight it is the day before."""
    if "ndastp" not in dataset.variables:
        return None

    def number(name: str) -> float:
        return float(np.ravel(dataset.get(name, 0))[0])

    hours, minutes = divmod(number("ntime"), 100)
    seconds = round(_DAY * number("adatrj") + 3600 * hours + 60 * minutes) % _DAY or _DAY
    date = f"{int(number('ndastp')):08d}"
    notes = {"units": f"seconds since {date[:-4]}-{date[-4:-2]}-{date[-2:]}"}
    if "nn_leapy" in dataset.variables:
        notes["calendar"] = _CALENDARS.get(int(number("nn_leapy")), "standard")
    else:  # By default there are no leap years (daymod.F90).
        notes["usual_calendar"] = {"0229": "standard", "0230": "360_day"}.get(date[-4:], "noleap")
    return xr.DataArray(seconds, attrs=notes)


def followers(dataset: xr.Dataset) -> Sequence[Follower]:
    """The leapfrog keeps less than half of a change to the fields "now" unless those "before" have it too."""
    pairs = [(f"{stem}n", f"{stem}b") for stem in ("t", "s", "u", "v", "ssh")]
    tracers = [str(name).removeprefix("TRN") for name in dataset.variables if str(name).startswith("TRN")]
    pairs += [(f"TRN{tracer}", f"TRB{tracer}") for tracer in tracers]
    return [copy for pair in pairs for copy in copies(*pair)]


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    if field.ndim < 2:
        return field
    name = str(field.name)
    point = _point(field)
    field = with_place(field, *_place(dataset, field, point))

    level = str(field.dims[0])
    is_deep = field.ndim == 3 and (role_of(level, field[level].attrs) == "vertical" or level in ("z", "nav_lev"))
    if is_deep:
        field = with_levels(field, depth=_depth(dataset, field, level))

    mask = _mask(dataset, point)
    if mask is not None and mask.ndim == 3:
        if is_deep:
            mask = mask[: field.sizes[level]].rename({mask.dims[0]: level})
        else:
            mask = mask.max(str(mask.dims[0]))
    field = with_mask(field, mask)

    is_geographic = re.search("(east|north|up)ward", str(field.attrs.get("standard_name")))
    if re.fullmatch(_ALONG_X, name) and not is_geographic:
        return as_component(field, "x", _OTHER_COMPONENTS.get(name, name.replace("u", "v", 1)))
    if re.fullmatch(_ALONG_Y, name) and not is_geographic:
        return as_component(field, "y", _OTHER_COMPONENTS.get(name, "u".join(name.rsplit("v", 1))))
    return field


def _point(field: xr.DataArray) -> str:
    """Of the C grid: "t", "u" or "v"."""
    words = " ".join(map(str, [*field.dims, field.encoding.get("coordinates", "")]))
    if stated := re.search(r"(?:grid_|depth)([tuv])(?![a-z])", words.lower()):
        return stated[1]
    if re.fullmatch(_ALONG_X, str(field.name)):
        return "u"
    if re.fullmatch(_ALONG_Y, str(field.name)):
        return "v"
    return "t"


def _place(dataset: xr.Dataset, field: xr.DataArray, point: str) -> list[Aid]:
    """From the grid file. A restart itself has the positions of its T points alone."""
    stated = [first_of(dataset, f"glam{point}"), first_of(dataset, f"gphi{point}")]
    own = {role_of(name, known.attrs): str(name) for name, known in field.coords.items() if known.ndim == 2}
    is_restart = "nav_lev" in dataset.dims or "kt" in dataset
    if stated[0] is not None or point == "t" or not is_restart or not {"lon", "lat"} <= set(own):
        return stated
    dim = str(field.dims[-1 if point == "u" else -2])
    centres = (first_of(dataset, own[role]) for role in ("lon", "lat"))
    return [
        staggered(centre, dim, dim, field.sizes[dim], extrapolate=True).rename(f"{centre.name}_{point}")
        for centre in centres
        if centre is not None
    ]


def _depth(dataset: xr.Dataset, field: xr.DataArray, level: str) -> Aid:
    if "depthw" in level or field.name in ("wn", "wb", "avt_k", "avm_k", "en"):
        kind = "w"
    else:
        kind = "t"
    depth = first_of(dataset, f"gdep{kind}_0", f"gdep{kind}", f"gdep{kind}_1d")
    if depth is None and level in field.coords and "units" not in field[level].attrs:
        depth = first_of(dataset, level)
    if depth is None or field.sizes[level] not in depth.shape[:1]:  # Output may hold only the upper levels.
        return None
    return depth


def _mask(dataset: xr.Dataset, point: str) -> Aid:
    if (mask := first_of(dataset, f"{point}mask")) is not None:
        return mask
    mask = first_of(dataset, "tmask")
    bottom = first_of(dataset, "bottom_level")
    if mask is None and bottom is not None:
        count = next((dataset.sizes[dim] for dim in ("nav_lev", "z", "deptht") if dim in dataset.dims), 1)
        numbers = xr.DataArray(np.arange(1, count + 1), dims="level")
        top = first_of(dataset, "top_level")
        mask = ((numbers <= bottom) & (numbers >= (1 if top is None else top))).rename("bottom_level")
    if mask is None or point == "t":
        return mask
    return mask * mask.roll({mask.dims[-1 if point == "u" else -2]: -1})

"""ROMS and CROCO: initial, history and restart files, with the grid file if they lack its variables."""

import re

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import Aid, as_component, first_of, staggered, with_levels, with_mask, with_place
from jaxmfenkf.geometry.conventions import parametric_levels

NAME = "ROMS"
# By whether a field is staggered along xi, and along eta.
_POINTS = {(False, False): "rho", (True, False): "u", (False, True): "v", (True, True): "psi"}


def recognises(dataset: xr.Dataset) -> bool:
    return {"xi_rho", "eta_rho"} <= set(dataset.dims)


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return next((dataset[name] for name in ("ocean_time", "scrum_time") if name in dataset.variables), None)


def time_levels(dataset: xr.Dataset) -> dict[str, int]:
    """PERFECT_RESTART keeps two levels of the 3-D fields, and three of the 2-D ones (def_rst.F)."""
    counters = {"two": "nstp", "three": "kstp"}
    return {dim: int(dataset.get(counter, 1)) - 1 for dim, counter in counters.items() if dim in dataset.dims}


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    name = str(field.name)
    dims = set(map(str, field.dims))
    if not {"xi", "eta"} <= {dim.partition("_")[0] for dim in dims}:
        return field
    point = _POINTS[bool({"xi_u", "xi_psi"} & dims), bool({"eta_v", "eta_psi"} & dims)]

    def at_point(stem: str) -> Aid:
        found = first_of(dataset, f"{stem}_{point}")
        return _moved(first_of(dataset, f"{stem}_rho"), field) if found is None else found

    if at_point("lon") is None:
        field = with_place(field, at_point("x"), at_point("y"), flat=True)
    else:
        field = with_place(field, at_point("lon"), at_point("lat"))
    # Between a wet and a dry cell the mean is ½, which is dry.
    field = with_mask(field, at_point("mask"), at_point("wetdry_mask"))
    for level in {"s_rho", "s_w"} & dims:
        if not {"formula_terms", "standard_name"} <= set(field[level].attrs):
            field = with_levels(field, z=_moved(_heights(dataset, level), field))
    if re.fullmatch(r"[uv](bar)?", name):
        axis, other = {"u": ("x", "v"), "v": ("y", "u")}[name[0]]
        field = as_component(field, axis, other + name[1:], first_of(dataset, "angle"))
    return field


def _moved(aid: Aid, field: xr.DataArray) -> Aid:
    """From the centres of the cells to the field's own points."""
    if aid is None:
        return None
    for axis in ("xi", "eta"):
        dim = next(str(dim) for dim in field.dims if str(dim).startswith(f"{axis}_"))
        if field.sizes[dim] < aid.sizes[f"{axis}_rho"]:
            aid = staggered(aid, f"{axis}_rho", dim, field.sizes[dim])
    return aid


def _heights(dataset: xr.Dataset, level: str) -> Aid:
    """For files that do not give the terms of their formula. CROCO keeps some of them in attributes."""
    point = level.removeprefix("s_")
    spellings = {
        "s": (level, f"sc_{point[0]}"),
        "C": (f"Cs_{point[0]}", f"Cs_{point}"),
        "depth_c": ("hc",),
        "depth": ("h",),
    }
    terms = {}
    for term, names in spellings.items():
        values = first_of(dataset, *reversed(names))
        stated = next((np.asarray(dataset.attrs[name], float) for name in names if name in dataset.attrs), None)
        if stated is not None and (values is None or term == "s"):
            values = xr.DataArray(stated, dims=[level][: stated.ndim])
        if values is None:
            return None
        terms[term] = values
    terms["depth_c"] = terms["depth_c"].squeeze()
    sea = first_of(dataset, "zeta")
    terms["eta"] = xr.DataArray(0.0) if sea is None else sea

    kind = f"ocean_s_coordinate_g{_transform(dataset)}"
    return parametric_levels(xr.Dataset(terms), kind, {term: term for term in terms}, level).transpose(level, ...)


def _transform(dataset: xr.Dataset) -> int:
    if (stated := first_of(dataset, "Vtransform")) is not None:
        return int(stated.item())
    if dataset.attrs.get("VertCoordType") == "NEW" or dataset.attrs.get("Vtransform") == 2:
        return 2
    return 1

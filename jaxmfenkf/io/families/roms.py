"""ROMS and CROCO: initial, history and restart files, with the grid file if they lack its variables."""

import re
from typing import Any

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import as_component, first_of, staggered, with_levels, with_mask, with_place
from jaxmfenkf.geometry.conventions import parametric_levels

NAME = "ROMS"


def recognises(dataset: xr.Dataset) -> bool:
    return {"xi_rho", "eta_rho"} <= set(dataset.dims)


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return next((dataset[name] for name in ("ocean_time", "scrum_time") if name in dataset.variables), None)


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    name, dims = str(field.name), set(map(str, field.dims))
    if not (any(dim.startswith("xi_") for dim in dims) and any(dim.startswith("eta_") for dim in dims)):
        return field
    in_x, in_y = bool({"xi_u", "xi_psi"} & dims), bool({"eta_v", "eta_psi"} & dims)
    point = "psi" if in_x and in_y else "u" if in_x else "v" if in_y else "rho"

    def at_point(stem: str) -> Any:
        found = first_of(dataset, f"{stem}_{point}")
        return _moved(first_of(dataset, f"{stem}_rho"), field) if found is None else found

    flat = at_point("lon") is None
    field = with_place(field, *map(at_point, ("x", "y") if flat else ("lon", "lat")), flat=flat)
    # Between a wet and a dry cell the mean is ½, which is dry.
    field = with_mask(field, at_point("mask"), at_point("wetdry_mask"))
    for level in {"s_rho", "s_w"} & dims:
        if "formula_terms" not in field[level].attrs or "standard_name" not in field[level].attrs:
            field = with_levels(field, z=_moved(_heights(dataset, level), field))
    if re.fullmatch(r"[uv](bar)?", name):
        other = ("v" if name[0] == "u" else "u") + name[1:]
        field = as_component(field, "x" if name[0] == "u" else "y", other, first_of(dataset, "angle"))
    return field


def _moved(aid: Any, field: xr.DataArray) -> Any:
    """From the centres of the cells to the field's own points."""
    for axis in ("xi", "eta") if aid is not None else ():
        dim = next(str(dim) for dim in field.dims if str(dim).startswith(f"{axis}_"))
        if field.sizes[dim] < aid.sizes[f"{axis}_rho"]:
            aid = staggered(aid, f"{axis}_rho", dim, field.sizes[dim])
    return aid


def _heights(dataset: xr.Dataset, level: str) -> Any:
    """For files that do not give the terms of their formula. CROCO keeps some of them in attributes."""
    letter = level[2]
    terms = {
        "s": (level, f"sc_{letter}"),
        "C": (f"Cs_{letter}", f"Cs_{level[2:]}"),
        "depth_c": ("hc",),
        "depth": ("h",),
    }
    found = {}
    for term, names in terms.items():
        values = first_of(dataset, *names[::-1])
        stated = next((np.asarray(dataset.attrs[name], float) for name in names if name in dataset.attrs), None)
        if stated is not None and (values is None or term == "s"):
            values = xr.DataArray(stated, dims=[level][: stated.ndim])
        if values is None:
            return None
        found[term] = values.squeeze() if term == "depth_c" else values
    sea = first_of(dataset, "zeta")
    found["eta"] = xr.DataArray(0.0) if sea is None else sea
    transform = first_of(dataset, "Vtransform")
    newer = dataset.attrs.get("VertCoordType") == "NEW" or dataset.attrs.get("Vtransform") == 2
    kind = f"ocean_s_coordinate_g{(2 if newer else 1) if transform is None else int(transform.item())}"
    return parametric_levels(xr.Dataset(found), kind, {term: term for term in found}, level).transpose(level, ...)

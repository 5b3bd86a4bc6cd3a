"""FVCOM: restarts and output, with scalars at the nodes of triangles and velocities at their centres."""

import xarray as xr

from jaxmfenkf.geometry.attaching import Aid, first_of, from_corners, with_levels, with_mask, with_place

NAME = "FVCOM"


def recognises(dataset: xr.Dataset) -> bool:
    return {"node", "nele"} <= set(dataset.dims) and bool({"siglay", "siglev"} & set(dataset.dims))


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    """`time` is in float32, and may be minutes off."""
    return dataset.get("Times")


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    if not {"node", "nele"} & set(field.dims):
        return field

    def moved(aid: Aid) -> Aid:
        if "node" in field.dims:
            return aid
        return from_corners(aid, "node", first_of(dataset, "nv"), "nele")

    def at_point(stem: str) -> Aid:
        own = first_of(dataset, f"{stem}c") if "nele" in field.dims else None
        return moved(first_of(dataset, stem)) if own is None else own

    field = field.drop_vars(list(field.coords))
    lon = at_point("lon")
    if lon is not None and lon.any():
        field = with_place(field, lon, at_point("lat"))
    else:  # A Cartesian run writes zeros for them.
        field = with_place(field, at_point("x"), at_point("y"), flat=True)

    bed = first_of(dataset, "h")
    sea = first_of(dataset, "zeta")
    for level in {"siglay", "siglev"} & set(map(str, field.dims)):
        sigma = first_of(dataset, level)
        if sigma is not None and bed is not None:
            surface = 0 if sea is None else sea
            field = with_levels(field, z=moved(sigma * (bed + surface) + surface))
    return with_mask(field, first_of(dataset, "wet_nodes" if "node" in field.dims else "wet_cells"))

"""FESOM2: restarts and output, with fesom.mesh.diag.nc as the grid."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.attaching import Aid, first_of, from_corners, with_levels, with_mask, with_place

NAME = "FESOM2"
# Output, restarts and the mesh file each have their own names.
_NODES = ("nod2", "node", "nod_n")
_ELEMENTS = ("elem", "elem_n")
_LAYERS = ("nz1", "nz_1", "nl1")
_INTERFACES = ("nz", "nl")


def recognises(dataset: xr.Dataset) -> bool:
    dims = set(dataset.dims)
    return "nod2" in dims or bool(dims & {*_NODES, *_ELEMENTS} and dims & set(_LAYERS))


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    dim = _among(field, (*_NODES, *_ELEMENTS))
    if dim is None:
        return field
    lon, lat = _nodes(dataset)
    corners = first_of(dataset, "elements", "face_nodes", "elem")
    if lon is not None and lat is not None and corners is not None and corners.ndim == 2:
        corners = corners.transpose(..., _among(corners, _ELEMENTS))
        if dim in _ELEMENTS:
            lon = from_corners(lon, str(lon.dims[0]), corners, str(corners.dims[1]))
            lat = from_corners(lat, str(lat.dims[0]), corners, str(corners.dims[1]))
        else:
            field = field.copy(deep=False)
            field.encoding["triangles"] = corners.values.T.astype(int) - 1
    field = with_place(field, _along(lon, dim), _along(lat, dim))

    level = _among(field, (*_LAYERS, *_INTERFACES))
    if level is None:
        return field
    count = _along(first_of(dataset, "nlevels_nod2D" if dim in _NODES else "nlevels"), dim)
    if count is None:
        raise InputError(
            f"FESOM writes 0 under the sea bed, and only its mesh says where that is for {field.name}. "
            'Set state.grid = "fesom.mesh.diag.nc".'
        )
    if level in _LAYERS:
        depth = first_of(dataset, *_LAYERS, "Z")
    else:
        depth = first_of(dataset, *_INTERFACES, "zbar")
    if depth is not None:
        field = with_levels(field.drop_vars(level, errors="ignore"), depth=_along(abs(depth), level))

    # `count` is of the interfaces, which are one more than the layers. Under an ice shelf they start lower down.
    numbers = xr.DataArray(np.arange(1, field.sizes[level] + 1), dims=level)
    wet = numbers < count if level in _LAYERS else numbers <= count
    top = _along(first_of(dataset, "ulevels_nod2D" if dim in _NODES else "ulevels"), dim)
    if top is not None:
        wet &= numbers >= top
    return with_mask(field, wet.rename(count.name))


def _nodes(dataset: xr.Dataset) -> tuple[Aid, Aid]:
    lon = first_of(dataset, "lon")
    both = first_of(dataset, "nodes")
    if lon is not None or both is None:
        return lon, first_of(dataset, "lat")
    if np.abs(both.values[1]).max() <= np.pi / 2:
        both = both * 180 / np.pi
    return both[0].rename("lon"), both[1].rename("lat")


def _among(array: xr.DataArray, names: Collection[str]) -> str | None:
    return next((str(dim) for dim in array.dims if dim in names), None)


def _along(aid: Aid, dim: str) -> Aid:
    return None if aid is None else aid.rename({aid.dims[0]: dim})

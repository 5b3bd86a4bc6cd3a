"""Giving a field its coordinates and its mask, from variables on dimensions with other names, or half a cell away."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid
from jaxmfenkf.geometry.roles import role_of

if TYPE_CHECKING:
    import xarray as xr

MASK, ANGLE = "sea_binary_mask", "angle_of_rotation_from_east_to_x"
_LEVELS = {
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
    "z": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "height": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "pressure": {"standard_name": "air_pressure", "units": "Pa", "positive": "down"},
}


def first_of(dataset: "xr.Dataset", *names: str) -> "xr.DataArray | None":
    """The first of these variables that there is, as bare float64 numbers with NaN for fills."""
    import xarray as xr

    for name in names:
        if name in dataset.variables:
            variable = dataset.variables[name]
            values = np.asarray(variable.values, float)
            return xr.DataArray(np.where(valid(values), values, np.nan), dims=variable.dims, name=name)
    return None


def staggered(aid: "xr.DataArray", dim: str, target: str, size: int, *, extrapolate: bool = False) -> "xr.DataArray":
    """Half a cell along `dim`: between its points if `size` is one less, round them if one more, else after them."""
    import xarray as xr

    values = np.moveaxis(aid.values, aid.dims.index(dim), 0)
    if role_of(aid.name) == "lon":
        values = np.unwrap(values, period=360, axis=0)
    before, after = (size > len(values)), (size >= len(values))
    ends: Any = {"mode": "reflect", "reflect_type": "odd"} if extrapolate and len(values) > 1 else {"mode": "edge"}
    padded = np.pad(values, [(int(before), int(after)), *[(0, 0)] * (values.ndim - 1)], **ends)
    moved = np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, aid.dims.index(dim))
    return xr.DataArray(moved, dims=[target if own == dim else own for own in aid.dims], name=aid.name)


def fitted(aid: "xr.DataArray", field: "xr.DataArray", *, stagger: bool = False) -> "xr.DataArray | None":
    """`aid` on the field's dimensions: by name, and the rest by order and size. With `stagger`, a size may be 1 off."""
    aid = aid.squeeze([dim for dim in aid.dims if aid.sizes[dim] == 1 and dim not in field.dims], drop=True)
    strange = [str(dim) for dim in aid.dims if dim not in field.dims]
    free = [str(dim) for dim in field.dims if dim not in aid.dims]
    choices = list(itertools.combinations(free, len(strange)))
    # Levels come before the horizontal dimensions.
    for choice in choices if aid.ndim == 1 and role_of(aid.name) not in ("lon", "lat") else reversed(choices):
        pairs = dict(zip(strange, choice, strict=True))
        if all(abs(aid.sizes[own] - field.sizes[theirs]) <= stagger for own, theirs in pairs.items()):
            for own, theirs in pairs.items():
                alike = aid.sizes[own] == field.sizes[theirs]
                aid = aid.rename({own: theirs}) if alike else staggered(aid, own, theirs, field.sizes[theirs])
            return aid
    return None


def _attached(field: "xr.DataArray", name: str, aid: "xr.DataArray", attributes: Mapping[str, Any]) -> "xr.DataArray":
    found = fitted(aid, field, stagger=role_of(name, attributes) == "vertical" and aid.ndim > 1)
    if found is None:
        raise InputError(
            f"{aid.name or name} has the shape {dict(aid.sizes)}, which does not fit {field.name}, of "
            f"{dict(field.sizes)}. "
            "Is it of another grid?"
        )
    name = f"{name}_of_level" if name in field.dims and found.dims != (name,) else name
    return field.assign_coords({name: (found.dims, found.values, dict(attributes))})


def with_place(field: "xr.DataArray", east: Any, north: Any, *, flat: bool = False) -> "xr.DataArray":
    """With this longitude and latitude in degrees, or if `flat` this x and y, in place of any that it has."""
    if east is None or north is None:
        return field
    old = {str(name): role_of(name, x.attrs) for name, x in field.coords.items()}
    old = {name: role for name, role in old.items() if role in ("lon", "lat", *(("x", "y") if flat else ()))}
    placed = field.drop_vars(list(old))
    for aid, role, name in ((east, "lon", "longitude"), (north, "lat", "latitude")):
        notes = {"standard_name": name, "units": "degrees_east" if role == "lon" else "degrees_north"}
        if flat:
            notes = {"standard_name": f"projection_{'x' if role == 'lon' else 'y'}_coordinate"} | aid.attrs
        placed = _attached(placed, str(aid.name), aid, notes)
        for own in (x for x in old if old[x] == role and not flat and x != aid.name and aid.name in placed.coords):
            _check_region(field[own], placed[aid.name])
    return placed


def _check_region(own: "xr.DataArray", given: "xr.DataArray") -> None:
    """A file may hold the positions of its cells' centres for every field, so half a cell off is no fault."""
    if (
        own.ndim < 2
        or own.dims != given.dims
        or not np.any(known := valid(own.values) & (np.abs(own.values) > 1e-9) & (own.values != -1))
    ):
        return
    gap = np.nanmedian(np.abs((own.values - given.values + 180) % 360 - 180)[known])
    spacing = sum(np.nanmedian(np.abs(np.diff(given.values, axis=axis))) for axis in range(2) if given.shape[axis] > 1)
    if gap > spacing + 1e-3:
        raise InputError(
            f"{given.name} lies {gap:.3g}° from the file's own {own.name}. Is the grid file of another region?"
        )


def with_levels(field: "xr.DataArray", **levels: Any) -> "xr.DataArray":
    """With a `depth`, `z` or `height` in metres, or an air `pressure` in pascals. The first is the main one."""
    names = []
    for name, aid in levels.items():
        if aid is not None:
            field = _attached(field, name, aid, _LEVELS[name])
            names += [name, f"{name}_of_level"]
    field.encoding = field.encoding | {"coordinates": " ".join(names)} if names else field.encoding
    return field


def with_mask(field: "xr.DataArray", *masks: Any) -> "xr.DataArray":
    """Wet where all of these are above ½. A field with no levels takes a mask's top level."""
    for aid in (mask for mask in masks if mask is not None):
        aid = aid.squeeze([dim for dim in aid.dims if aid.sizes[dim] == 1 and dim not in field.dims], drop=True)
        wet = (aid.isel({aid.dims[0]: 0}) if aid.ndim == field.ndim + 1 == 3 else aid) > 0.5
        name = f"{MASK}_{sum(x.attrs.get('standard_name') == MASK for x in field.coords.values())}"
        field = _attached(field, name, wet, {"standard_name": MASK, "long_name": str(aid.name)})
    return field


def as_component(field: "xr.DataArray", axis: str, other: str, angle: Any = None) -> "xr.DataArray":
    """Along the grid's `axis`, "x" or "y". `other` is the variable along the other, and `angle` is x's from east."""
    field = field.assign_attrs(component=axis, other_component=other)
    found = None if angle is None else fitted(angle, field, stagger=True)
    return field if found is None else _attached(field, ANGLE, found, {"standard_name": ANGLE, "units": "radians"})

"""Giving a field its coordinates and its mask, from variables on dimensions with other names, or half a cell away."""

import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import valid
from jaxmfenkf.geometry.roles import role_of

if TYPE_CHECKING:
    import xarray as xr

# A variable that helps to describe a field, such as its longitudes. It is None if the files lack it.
Aid: TypeAlias = "xr.DataArray | None"

MASK = "sea_binary_mask"
ANGLE = "angle_of_rotation_from_east_to_x"
_LEVELS = {
    "depth": {"standard_name": "depth", "units": "m", "positive": "down"},
    "z": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "height": {"standard_name": "altitude", "units": "m", "positive": "up"},
    "pressure": {"standard_name": "air_pressure", "units": "Pa", "positive": "down"},
}
_ON_THE_SPHERE = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}


def first_of(dataset: "xr.Dataset", *names: str) -> Aid:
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

    axis = aid.dims.index(dim)
    values = np.moveaxis(aid.values, axis, 0)
    if role_of(aid.name) == "lon":
        values = np.unwrap(values, period=360, axis=0)
    widths = [(int(size > len(values)), int(size >= len(values)))] + [(0, 0)] * (values.ndim - 1)
    if extrapolate and len(values) > 1:
        padded = np.pad(values, widths, mode="reflect", reflect_type="odd")
    else:
        padded = np.pad(values, widths, mode="edge")
    moved = np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis)
    return xr.DataArray(moved, dims=[target if own == dim else own for own in aid.dims], name=aid.name)


def from_corners(aid: Aid, dim: str, corners: Aid, target: str, combine: Callable[..., np.ndarray] = np.mean) -> Aid:
    """On a mesh, from the points along `dim` to those along `target`, such as from nodes to cells.

    Args:
        corners: for each point of `target`, its neighbours along `dim`, counted from 1. Any other number is none.
    """
    import xarray as xr

    if aid is None or corners is None:
        return None
    table = np.nan_to_num(corners.transpose(target, ...).values).astype(int) - 1
    is_there = (table >= 0) & (table < aid.sizes[dim])
    table = np.where(is_there, table, np.max(table * is_there, axis=1, keepdims=True))
    aid = aid.transpose(dim, ...)
    values = aid.values[table]
    if role_of(aid.name) == "lon":
        values = np.unwrap(values, period=360, axis=1)
    return xr.DataArray(combine(values, axis=1), dims=(target, *aid.dims[1:]), name=f"{aid.name}_of_{target}")


def fitted(aid: "xr.DataArray", field: "xr.DataArray", *, stagger: bool = False) -> Aid:
    """`aid` on the field's dimensions: by name, and the rest by order and size. With `stagger`, a size may be 1 off."""
    aid = _without_spare_dims(aid, field)
    strange = [str(dim) for dim in aid.dims if dim not in field.dims]
    free = [str(dim) for dim in field.dims if dim not in aid.dims]
    choices = list(itertools.combinations(free, len(strange)))
    # Levels come before the horizontal dimensions.
    if aid.ndim > 1 or role_of(aid.name) in ("lon", "lat"):
        choices.reverse()

    for choice in choices:
        pairs = dict(zip(strange, choice, strict=True))
        if any(abs(aid.sizes[own] - field.sizes[theirs]) > stagger for own, theirs in pairs.items()):
            continue
        for own, theirs in pairs.items():
            if aid.sizes[own] == field.sizes[theirs]:
                aid = aid.rename({own: theirs})
            else:
                aid = staggered(aid, own, theirs, field.sizes[theirs])
        return aid
    return None


def _without_spare_dims(aid: "xr.DataArray", field: "xr.DataArray") -> "xr.DataArray":
    return aid.squeeze([dim for dim in aid.dims if aid.sizes[dim] == 1 and dim not in field.dims], drop=True)


def _attached(field: "xr.DataArray", name: str, aid: "xr.DataArray", attributes: Mapping[str, str]) -> "xr.DataArray":
    found = fitted(aid, field, stagger=role_of(name, attributes) == "vertical" and aid.ndim > 1)
    if found is None:
        raise InputError(
            f"{aid.name or name} has the shape {dict(aid.sizes)}, which does not fit {field.name}, of "
            f"{dict(field.sizes)}. Is it of another grid?"
        )
    if name in field.dims and found.dims != (name,):
        name = f"{name}_of_level"
    return field.assign_coords({name: (found.dims, found.values, dict(attributes))})


def with_place(field: "xr.DataArray", east: Aid, north: Aid, *, flat: bool = False) -> "xr.DataArray":
    """With this longitude and latitude in degrees, or if `flat` this x and y, in place of any that it has."""
    if east is None or north is None:
        return field
    roles = {str(name): role_of(name, known.attrs) for name, known in field.coords.items()}
    if flat:
        placed = field.drop_vars([name for name, role in roles.items() if role in ("lon", "lat", "x", "y")])
        for axis, aid in {"x": east, "y": north}.items():
            placed = _attached(
                placed, str(aid.name), aid, {"standard_name": f"projection_{axis}_coordinate"} | aid.attrs
            )
        return placed

    placed = field.drop_vars([name for name, role in roles.items() if role in _ON_THE_SPHERE])
    for role, aid in {"lon": east, "lat": north}.items():
        placed = _attached(placed, str(aid.name), aid, _ON_THE_SPHERE[role])
        for name, own_role in roles.items():
            if own_role == role and name != aid.name and aid.name in placed.coords:
                _check_region(field[name], placed[aid.name])
    return placed


def _check_region(own: "xr.DataArray", given: "xr.DataArray") -> None:
    """A file may hold the positions of its cells' centres for every field, so half a cell off is no fault."""
    if own.ndim < 2 or own.dims != given.dims:
        return
    # Where a model has left out land, it writes 0 or −1.
    is_known = valid(own.values) & (np.abs(own.values) > 1e-9) & (own.values != -1)
    if not is_known.any():
        return
    gap = np.nanmedian(np.abs((own.values - given.values + 180) % 360 - 180)[is_known])
    spacing = sum(np.nanmedian(np.abs(np.diff(given.values, axis=axis))) for axis in range(2) if given.shape[axis] > 1)
    if gap > spacing + 1e-3:
        raise InputError(
            f"{given.name} lies {gap:.3g}° from the file's own {own.name}. Is the grid file of another region?"
        )


def with_levels(field: "xr.DataArray", **levels: Aid) -> "xr.DataArray":
    """With a `depth`, `z` or `height` in metres, or an air `pressure` in pascals. The first is the main one."""
    names = []
    for name, aid in levels.items():
        if aid is not None:
            field = _attached(field, name, aid, _LEVELS[name])
            names += [name, f"{name}_of_level"]
    if names:
        field.encoding = field.encoding | {"coordinates": " ".join(names)}
    return field


def with_mask(field: "xr.DataArray", *masks: Aid) -> "xr.DataArray":
    """Wet where all of these are above ½. A field with no levels takes a mask's top level."""
    for mask in masks:
        if mask is None:
            continue
        mask = _without_spare_dims(mask, field)
        if mask.ndim == 3 and field.ndim == 2:
            mask = mask[0]
        name = f"{MASK}_{len(masks_of(field))}"
        field = _attached(field, name, mask > 0.5, {"standard_name": MASK, "long_name": str(mask.name)})
    return field


def masks_of(field: "xr.DataArray") -> list[str]:
    """The names of the coordinates that `with_mask` gave it."""
    return [str(name) for name, known in field.coords.items() if known.attrs.get("standard_name") == MASK]


def as_component(field: "xr.DataArray", axis: str, other: str, angle: Aid = None) -> "xr.DataArray":
    """Along the grid's `axis`, "x" or "y". `other` is the variable along the other, and `angle` is x's from east."""
    field = field.assign_attrs(component=axis, other_component=other)
    found = None if angle is None else fitted(angle, field, stagger=True)
    if found is None:
        return field
    return _attached(field, ANGLE, found, {"standard_name": ANGLE, "units": "radians"})

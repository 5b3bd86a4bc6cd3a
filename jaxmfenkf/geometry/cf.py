"""The layouts of a dataset's variables."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.fills import valid
from jaxmfenkf.geometry.conventions import by_conventions, mesh_descriptions
from jaxmfenkf.geometry.layout import Coordinate, Layout, directions_of
from jaxmfenkf.geometry.masks import looks_like_mask, own_masks
from jaxmfenkf.geometry.roles import role_of, vertical_kind

if TYPE_CHECKING:
    import xarray as xr

_CONNECTIONS = ("nv", "element", "triangles")

Masks: TypeAlias = "str | xr.DataArray | Sequence[str] | Mapping[str, str | xr.DataArray | np.ndarray] | None"


def stacking_dims(variable: "xr.DataArray") -> list[str]:
    """Time and members, which count states and are no part of one."""

    def stacks(dim: str) -> bool:
        known = variable[dim] if dim in variable.coords else None
        dated = known is not None and known.dtype.kind in "Mm"
        return dated or role_of(dim, {} if known is None else known.attrs) in ("time", "member")

    return [str(dim) for dim in variable.dims if stacks(str(dim))]


def with_places(dataset: "xr.Dataset") -> "xr.Dataset":
    """Longitudes and latitudes become coordinates where a file does not declare them so."""
    cells = _descriptions(dataset)
    found = [name for name, x in dataset.data_vars.items() if role_of(name, x.attrs) in ("lon", "lat")]
    return dataset.set_coords([name for name in found if name not in cells])


def _descriptions(dataset: "xr.Dataset") -> set[str]:
    """The variables that describe others: cell bounds, projections and a mesh's connections."""
    names = {str(name) for name in dataset.variables if re.search(r"_(bnds|bounds)$", str(name))}
    for name, variable in dataset.variables.items():
        notes = {**variable.encoding, **variable.attrs}
        names |= {str(notes[key]) for key in ("bounds", "climatology", "grid_mapping") if key in notes}
        if "cf_role" in notes or "grid_mapping_name" in notes or name in ("nv", "nbe"):
            names |= {str(name)}
    return names


def state_variables(dataset: "xr.Dataset") -> list[str]:
    """Those that could be fields."""
    others = _descriptions(dataset) | mesh_descriptions(dataset)
    numeric = [str(name) for name, x in with_places(dataset).data_vars.items() if x.dtype.kind in "fiu"]
    return [name for name in numeric if name not in others and not looks_like_mask(name)]


def layouts_of(dataset: "xr.Dataset", names: Sequence[str] | None = None, mask: Masks = None) -> dict[str, Layout]:
    dataset = with_places(dataset)
    given: Sequence[Any] = [mask]
    if isinstance(mask, Mapping):
        given = list(mask.values())
    elif isinstance(mask, list | tuple):
        given = mask
    named = [entry for entry in given if isinstance(entry, str)]
    for name in named:
        check_choice("mask", name, map(str, dataset.variables))
    if names is None:
        names = [name for name in state_variables(dataset) if name not in named]
    if not names:
        raise InputError("The dataset has no numeric variable to make a field of.")
    if isinstance(mask, Mapping):
        for name in mask:
            check_choice("The field in mask", name, names)
    layouts = {}
    applied: set[int] = set()
    for name in names:
        variable = by_conventions(dataset, dataset[name])
        wet = _wet(name, variable)
        own = given
        if mask is None:
            own = own_masks(dataset, variable, "mask")
        elif isinstance(mask, Mapping):
            own = [entry for field, entry in mask.items() if field == name]
        for number, entry in enumerate(own):
            marks = dataset[entry] if isinstance(entry, str) else entry
            if marks is not None and (kept := _marks(name, marks, variable, isinstance(mask, Mapping))) is not None:
                wet = wet & kept
                applied = applied | {number}
        if not wet.any():
            raise InputError(f"{name} is masked everywhere. Leave it out, or check the mask: 1 is water and 0 is land.")
        layouts[name] = layout_of_variable(dataset, variable, wet)
    if mask is not None and not isinstance(mask, Mapping) and len(applied) < len(given):
        raise InputError(f"A mask shares its dimensions with none of {', '.join(names)}. Name the mask of their grid.")
    return layouts


def _wet(name: str, variable: "xr.DataArray") -> Bool[np.ndarray, "*shape"]:
    stacked = stacking_dims(variable)
    if variable.dtype.kind == "c":
        raise InputError(f"{name} is complex. Make its real and imaginary parts two fields.")
    present = valid(variable.transpose(*stacked, ...).values)
    present = present.reshape(-1, *present.shape[len(stacked) :])
    differing = np.flatnonzero((present != present[:1]).reshape(len(present), -1).any(axis=1))
    if len(differing):
        raise InputError(
            f"The masks of {name} differ along {' and '.join(stacked)}: state {differing[0]} is not masked as state 0 "
            f"is. Keep the points that all have, as in ds.where(ds.notnull().all({stacked!r}))."
        )
    return np.array(present[0])


def _marks(name: str, marks: "xr.DataArray | np.ndarray", variable: "xr.DataArray", insist: bool) -> np.ndarray | None:
    """`marks` as booleans that broadcast to one state, or None if they belong to another grid."""
    sizes = {dim: size for dim, size in variable.sizes.items() if dim not in stacking_dims(variable)}
    if hasattr(marks, "dims"):
        labelled = marks.isel(dict.fromkeys(stacking_dims(marks), 0))  # type: ignore[union-attr,arg-type]
        if set(labelled.dims) <= set(sizes):
            values = labelled.variable.set_dims(sizes).values
        else:
            values = None
    else:
        fits = np.shape(marks) == tuple(sizes.values())[len(sizes) - np.ndim(marks) :]
        values = np.asarray(marks) if fits else None
    if values is None and insist:
        raise InputError(f"The mask of {name} does not fit its dimensions, {sizes}.")
    # A packed mask unpacks to nearly 0 and nearly 1.
    return None if values is None else values > 0.5


def layout_of_variable(dataset: "xr.Dataset", variable: "xr.DataArray", wet: np.ndarray) -> Layout:
    stacked = stacking_dims(variable)
    dims = tuple(str(dim) for dim in variable.dims if dim not in stacked)
    coordinates = {}
    for name, known in variable.coords.items():
        role = role_of(name, known.attrs)
        if role in ("lon", "lat", "vertical") and name not in stacked:
            known = known.isel({dim: 0 for dim in stacked if dim in known.dims})
        if set(known.dims) <= set(dims) and role not in ("time", "member") and known.dtype.kind in "fiu":
            if role in ("lon", "lat") and not valid(np.asarray(known.values, float)).any():
                continue  # It was never written.
            own = tuple(dim for dim in dims if dim in known.dims)
            coordinates[str(name)] = Coordinate(own, known.variable.transpose(*own).values, dict(known.attrs))
    preferred = str(variable.encoding.get("coordinates", variable.attrs.get("coordinates", ""))).split()
    ranked = sorted(coordinates, key=lambda name: (-len(coordinates[name].dims), name not in preferred))
    roles = {name: role_of(name, coordinates[name].attrs) for name in ranked}
    horizontal = directions_of(roles)
    spanned = {dim for name in horizontal.values() for dim in coordinates[name].dims}
    upright = [name for name, role in roles.items() if role == "vertical"]
    vertical = next((name for name in upright if len(set(coordinates[name].dims) - spanned) == 1), None)
    vertical = vertical or next((name for name in upright if not coordinates[name].dims), None)
    if vertical:
        coordinates[vertical] = _with_true_sign(vertical, coordinates[vertical])
    anonymous = not horizontal
    for dim, size in zip(dims, wet.shape, strict=True):
        if dim in spanned or (vertical and dim in coordinates[vertical].dims):
            continue
        if dim not in coordinates or coordinates[dim].dims != (dim,):
            coordinates[dim] = Coordinate((dim,), np.arange(size), {"long_name": f"index along {dim}"})
        if role_of(dim) == "vertical" and not vertical:
            vertical = dim
        elif anonymous or (role_of(dim) in ("x", "y") and set(horizontal) <= {"x", "y"}):
            horizontal[role_of(dim) if role_of(dim) in ("x", "y") else dim] = dim  # type: ignore[index]
    nodes = [size for dim, size in zip(dims, wet.shape, strict=True) if dim in spanned]
    triangles = variable.encoding.get("triangles")
    if (
        triangles is None
        and len(nodes) == 1
        and len(horizontal) == 2
        and variable.attrs.get("location", "node") == "node"
    ):
        triangles = _triangles(dataset, nodes[0])
    projection = variable.encoding.get("projection")
    return Layout(
        dims, wet, coordinates, horizontal, vertical, dict(variable.attrs), triangles=triangles, projection=projection
    )


def _with_true_sign(name: str, levels: Coordinate) -> Coordinate:
    """What calls itself a depth lies under the surface, whichever way its `positive` points."""
    words = f"{name} {levels.attrs.get('long_name', '')} {levels.attrs.get('standard_name', '')}".lower()
    kind = vertical_kind(name, levels.attrs)
    if "depth" not in words or not np.isfinite(levels.values).any():
        return levels
    plain = {key: x for key, x in levels.attrs.items() if key != "standard_name"}
    if kind == "height" and np.nanmin(levels.values) >= 0 < np.nanmax(levels.values):
        return levels._replace(attrs=plain | {"positive": "down"})
    if kind == "depth" and np.nanmax(levels.values) <= 0 > np.nanmin(levels.values):
        return levels._replace(attrs=plain | {"positive": "up"})
    return levels


def _triangles(dataset: "xr.Dataset", nodes: int) -> Int[np.ndarray, "cells 3"] | None:
    """A table of three nodes to a cell, as UGRID, FVCOM and ADCIRC have, if it is one for this many nodes."""
    for name, variable in dataset.variables.items():
        listed = variable.attrs.get("cf_role") == "face_node_connectivity" or name in _CONNECTIONS
        if listed and variable.ndim == 2 and 3 in variable.shape and np.isfinite(variable.values).all():
            table = (variable.values if variable.shape[1] == 3 else variable.values.T).astype(int)
            table = table - int(variable.attrs.get("start_index", min(table.min(), 1)))
            if table.max() == nodes - 1:
                return table
    return None

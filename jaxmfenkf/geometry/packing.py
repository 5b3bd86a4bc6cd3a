"""Checking named states against their layouts, on the way into a packed array."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.errors import InputError, check_choice, is_traced
from jaxmfenkf.core.fills import valid
from jaxmfenkf.core.numerics import as_leaf
from jaxmfenkf.geometry.layout import Layout

if TYPE_CHECKING:
    import xarray as xr


def arrays_of(states: Mapping[Any, Any], layouts: Mapping[str, Layout]) -> dict[str, Float[Array, "..."]]:
    """Each field as a plain array of shape (..., *its shape). A Dataset may hold other variables too."""
    for name in layouts:
        if name not in states:
            raise InputError(f"The states have no field {name!r}. They need each of: {', '.join(layouts)}.")
    if not hasattr(states, "data_vars"):
        for name in states:
            check_choice("The field", name, layouts)
    arrays = {}
    leading = None
    for name, layout in layouts.items():
        values = states[name]
        if hasattr(values, "dims") and set(layout.dims) <= set(values.dims):
            own = [dim for dim in values.dims if dim not in layout.dims]
            if leading is None or set(own) != set(leading):
                leading = own
            values = aligned(name, values, layout).transpose(*leading, *layout.dims)
        values = as_leaf(getattr(values, "values", values), name)
        if values.shape[max(0, values.ndim - len(layout.shape)) :] != layout.shape:
            wanted = ", ".join(
                ["...", *(f"{dim}: {size}" for dim, size in zip(layout.dims, layout.shape, strict=True))]
            )
            raise InputError(f"{name} has shape {values.shape}, but its field has ({wanted}).")
        arrays[name] = values
    return arrays


def aligned(name: str, variable: "xr.DataArray", layout: Layout) -> "xr.DataArray":
    """With its axes in the layout's order of values. Other coordinates are refused."""
    for key, (dims, wanted, _) in layout.coordinates.items():
        if key not in variable.coords or not dims or set(variable[key].dims) != set(dims):
            continue
        found = variable[key].variable.transpose(*dims).values
        turn = 360 * (key == layout.horizontal.get("lon"))
        if found.shape != wanted.shape or found.dtype.kind not in "fiu" or same_points(found, wanted, turn):
            continue
        if len(dims) == 1:
            ranks = [np.argsort(x % turn if turn else x, kind="stable") for x in (found, wanted)]
            order = ranks[0][np.argsort(ranks[1])]
            if same_points(found[order], wanted, turn):
                variable = variable.isel({dims[0]: order})
                continue
        raise InputError(
            f"{name} is on another grid: its {key} runs from {np.nanmin(found):g} to {np.nanmax(found):g}, and the "
            f"field's from {np.nanmin(wanted):g} to {np.nanmax(wanted):g}, at other points. Interpolate it first."
        )
    return variable


def same_points(found: np.ndarray, wanted: np.ndarray, turn: float) -> bool:
    """To a thousandth of a spacing, and up to whole turns."""
    if found.shape != wanted.shape:
        return False
    gap = np.nan_to_num(found.astype(float) - wanted)
    if turn:
        gap = (gap + turn / 2) % turn - turn / 2
    extent = np.nanmax(wanted) - np.nanmin(wanted)
    return bool(np.abs(gap).max() <= 2e-7 * np.nanmax(np.abs(wanted)) + 1e-3 * extent / max(wanted.shape))


def check_masks(name: str, values: Float[Array, "..."], layout: Layout) -> None:
    """Every state has a value at each wet point, and all are masked alike."""
    if is_traced(values):
        return
    present = valid(np.asarray(values)).reshape(-1, layout.wet.size)
    faulty = (~present & layout.wet.reshape(1, -1)) | (present != present[:1])
    if faulty.any():
        point = np.argwhere(faulty)[0][1]
        place = ", ".join(f"{d} = {i}" for d, i in zip(layout.dims, np.unravel_index(point, layout.shape), strict=True))
        raise InputError(
            f"The masks of {name} differ: state {np.argmin(present[:, point])} (counting from 0) has no value"
            f"{f' at index {place}' if place else ''}, where another state or the field has one. "
            "Give all members one mask, or fill that gap."
        )

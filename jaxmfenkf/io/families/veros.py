"""Veros: restarts, which are plain HDF5, with a snapshot file as the grid.

A field of the group `core` is (x, y, z, time level). It has halos of two cells, z counts from the bottom up, the three
time levels rotate, and land is 0.
"""

from collections.abc import Collection, Sequence

import numpy as np
import xarray as xr

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.attaching import Aid, as_component, first_of, with_levels, with_mask, with_place

NAME = "Veros"
_HALO = 2
_LEVEL = "time_level"
_TRACERS = ("core/temp", "core/salt")
_FLOW = ("core/u", "core/v", "core/w")
# Those that lie east of the cells' centres, north of them, and above them.
_EAST = ("core/u", "core/du", "core/psi", "core/dpsi")
_NORTH = ("core/v", "core/dv", "core/psi", "core/dpsi")
_ABOVE = ("core/w", "core/tke", "core/eke", "core/E_iw", "core/Nsqr")


def recognises(dataset: xr.Dataset) -> bool:
    return "core/tau" in dataset.variables and "core/temp" in dataset.variables


def dimensions(dataset: xr.Dataset) -> dict[str, Sequence[str]]:
    shape = dataset["core/temp"].shape
    by_shape = {
        shape[:2]: ("x", "y"),
        shape[:3]: ("x", "y", "z"),
        shape: ("x", "y", "z", _LEVEL),
    }
    named = {str(name): by_shape[own.shape] for name, own in dataset.variables.items() if own.shape in by_shape}
    surfaces = [name for name in ("core/psi", "core/dpsi") if name in dataset.variables]
    return named | dict.fromkeys(surfaces, ("x", "y", _LEVEL))


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    if "core/time" in dataset.variables:
        return dataset["core/time"].assign_attrs(units="s")
    return None


def time_levels(dataset: xr.Dataset) -> dict[str, int]:
    return {_LEVEL: int(dataset["core/tau"])}


def fields(differing: Sequence[str]) -> list[str]:
    """The flow adjusts to them within days. A localized increment of its own would not be free of divergence."""
    return [name for name in differing if name in _TRACERS]


def advice(dataset: xr.Dataset, fields: Collection[str]) -> list[str]:
    if not set(_FLOW) & set(fields) or {*_FLOW, "core/psi"} <= set(fields):
        return []
    return ["Veros takes its depth-mean flow from core/psi, and needs a core/w that fits. Analyse all of the four."]


def mended(dataset: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """A model that is cyclic in x reads its halos as they are, so they must repeat the far side."""
    if dataset[name].dims[:2] != ("x", "y"):
        return values
    tracer = dataset["core/temp"].values
    if not tracer[:_HALO].any() or not np.array_equal(tracer[:_HALO], tracer[-2 * _HALO : -_HALO]):
        return values
    return np.concatenate([values[-2 * _HALO : -_HALO], values[_HALO:-_HALO], values[_HALO : 2 * _HALO]])


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    name = str(field.name)
    if field.dims[:2] != ("x", "y"):
        return field
    east = _axis(dataset, "xu" if name in _EAST else "xt", "x")
    north = _axis(dataset, "yu" if name in _NORTH else "yt", "y")
    is_flat = east is not None and not str(east.attrs.get("units")).startswith("deg")
    field = with_place(field, east, north, flat=is_flat)
    if "z" in field.dims and (heights := first_of(dataset, "zw" if name in _ABOVE else "zt")) is not None:
        field = with_levels(field, depth=-heights.rename({heights.dims[0]: "z"}))

    field = field.assign_attrs({"core/temp": {"units": "degC"}, "core/salt": {"units": "1e-3"}}.get(name, {}))
    if name in _FLOW:
        field = field.assign_attrs(units="m s-1")
    if name == "core/u":
        field = as_component(field, "x", "core/v")
    elif name == "core/v":
        field = as_component(field, "y", "core/u")
    return with_mask(field, _wet(dataset, field))


def _axis(dataset: xr.Dataset, name: str, dim: str) -> Aid:
    """The snapshot's, carried on through the halos."""
    inner = first_of(dataset, name)
    if inner is None:
        return None
    if inner.size + 2 * _HALO != dataset.sizes[dim]:
        raise InputError(
            f"The grid file's {name} has {inner.size} points, and the restart has "
            f"{dataset.sizes[dim] - 2 * _HALO} inside its halos. Is it a snapshot of another set-up?"
        )
    values = np.pad(inner.values, _HALO, mode="reflect", reflect_type="odd")
    units = str(dataset[name].attrs.get("units", ""))
    if dim == "y" and units.startswith("deg"):
        values = np.clip(values, -90, 90)
    return xr.DataArray(values, dims=dim, name=name, attrs={"units": units})


def _wet(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    wet = np.any([dataset[name].values != 0 for name in _TRACERS if name in dataset.variables], axis=0)
    if "z" not in field.dims:
        wet = wet[..., -1]
    if field.name in _EAST:
        wet &= np.roll(wet, -1, axis=0)
    if field.name in _NORTH:
        wet &= np.roll(wet, -1, axis=1)
    inner = (slice(_HALO, -_HALO),) * 2
    inside = np.zeros_like(wet)
    inside[inner] = wet[inner]
    return xr.DataArray(inside, dims=("x", "y", "z")[: wet.ndim], name="land")

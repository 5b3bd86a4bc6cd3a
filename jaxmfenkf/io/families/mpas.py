"""MPAS, of the atmosphere or the ocean, with the mesh as the grid file if the members lack it."""

from typing import Any

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import first_of, staggered, with_levels, with_mask, with_place

NAME = "MPAS"
_POINTS = {"nCells": "Cell", "nEdges": "Edge", "nVertices": "Vertex"}


def recognises(dataset: xr.Dataset) -> bool:
    return any(dim in dataset.dims and f"lat{point}" in dataset.variables for dim, point in _POINTS.items()) or (
        "nCells" in dataset.dims and "xtime" in dataset.variables
    )


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return dataset.get("xtime")


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    dim = next((dim for dim in _POINTS if dim in field.dims), None)
    if dim is None:
        return field
    point, flat = _POINTS[dim], str(dataset.attrs.get("on_a_sphere")).strip() == "NO"
    places: list[Any] = [first_of(dataset, f"{axis}{point}") for axis in (("x", "y") if flat else ("lon", "lat"))]
    if not flat and all(x is not None for x in places) and np.abs(places[1]).max() <= 1.0001 * np.pi / 2:
        places = [np.degrees(x) for x in places]
    field = with_place(field, *places, flat=flat)

    level = next((x for x in ("nVertLevels", "nVertLevelsP1") if x in field.dims), None)
    wet = _wet(dataset)
    if level:
        levels = {name: _at(dataset, x, dim, level, field.sizes[level]) for name, x in _levels(dataset, wet).items()}
        field = with_levels(field, **levels)
    if wet is not None and (wet := _at(dataset, 1.0 * wet, dim, "nVertLevels", 0, np.min)) is not None:
        field = with_mask(field, (wet if level == "nVertLevels" else wet.max("nVertLevels")).rename("maxLevelCell"))
    if dim == "nEdges" and field.name in ("u", "normalVelocity"):
        field = field.assign_attrs(component="normal", other_component="uReconstructZonal or velocityZonal")
    if dim == "nCells" and (cells := first_of(dataset, "cellsOnVertex")) is not None and cells.shape[1] == 3:
        table = np.nan_to_num(cells.values).astype(int) - 1
        field.encoding = field.encoding | {"triangles": table[((table >= 0) & (table < field.sizes[dim])).all(axis=1)]}
    return field


def _wet(dataset: xr.Dataset) -> Any:
    last, first = first_of(dataset, "maxLevelCell"), first_of(dataset, "minLevelCell")
    if last is None or "nVertLevels" not in dataset.dims:
        return None
    numbers = xr.DataArray(np.arange(1, dataset.sizes["nVertLevels"] + 1), dims="nVertLevels")
    return (last >= numbers) & (numbers >= (1 if first is None else first))


def _levels(dataset: xr.Dataset, wet: Any) -> dict[str, Any]:
    """At the cells."""
    if (thickness := first_of(dataset, "layerThickness", "restingThickness")) is not None:
        thickness = (thickness if wet is None else thickness.where(wet)).fillna(0)
        return {"depth": thickness.cumsum("nVertLevels") - thickness / 2}
    if (bottoms := first_of(dataset, "refBottomDepth")) is not None:
        return {"depth": (bottoms + bottoms.shift(nVertLevels=1, fill_value=0)) / 2}
    base, perturbation = first_of(dataset, "pressure_base"), first_of(dataset, "pressure_p")
    pressure = first_of(dataset, "pressure") if base is None or perturbation is None else base + perturbation
    return {"pressure": pressure, "height": first_of(dataset, "zgrid")}


def _at(dataset: xr.Dataset, aid: Any, dim: str, level: str, size: int, combine: Any = np.mean) -> Any:
    """From the cells to edges or vertices, and from layers to their interfaces or back."""
    if aid is None:
        return None
    if level not in aid.dims:
        own = next(str(x) for x in aid.dims if x != "nCells")
        aid = staggered(aid, own, level, size, extrapolate=True)
    if dim == "nCells" or "nCells" not in aid.dims:
        return aid
    if (cells := first_of(dataset, f"cellsOn{_POINTS[dim]}")) is None:
        return None
    table = np.nan_to_num(cells.values).astype(int) - 1
    table = np.where(
        (table >= 0) & (table < aid.sizes["nCells"]), table, table.max(axis=1, keepdims=True) % aid.sizes["nCells"]
    )
    return xr.DataArray(combine(aid.transpose("nCells", level).values[table], axis=1), dims=(dim, level))

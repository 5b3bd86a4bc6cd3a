"""MPAS, of the atmosphere or the ocean, with the mesh as the grid file if the members lack it."""

from collections.abc import Callable, Collection

import numpy as np
import xarray as xr

from jaxmfenkf.geometry.attaching import Aid, first_of, from_corners, staggered, with_levels, with_mask, with_place

NAME = "MPAS"
_POINTS = {"nCells": "Cell", "nEdges": "Edge", "nVertices": "Vertex"}
_AMOUNTS = ("qv", "qc", "qr", "qi", "qs", "qg", "nc", "nr", "ni")


def recognises(dataset: xr.Dataset) -> bool:
    has_a_mesh = any(dim in dataset.dims and f"lat{point}" in dataset.variables for dim, point in _POINTS.items())
    return has_a_mesh or ("nCells" in dataset.dims and "xtime" in dataset.variables)


def clock(dataset: xr.Dataset) -> xr.DataArray | None:
    return dataset.get("xtime")


def bounds(dataset: xr.Dataset) -> dict[str, tuple[float, float]]:
    return dict.fromkeys(_AMOUNTS, (0, np.inf))


def advice(dataset: xr.Dataset, fields: Collection[str]) -> list[str]:
    """The atmosphere steps theta_m and rho_zz, and makes them anew only when it is asked to (mpas_atm_core.F)."""
    sentences = []
    unread = [name for name in ("theta", "rho") if name in fields]
    if unread and str(dataset.attrs.get("config_do_DAcycling")).strip().upper() != "YES":
        sentences.append(
            f"MPAS ignores the analysed {' and '.join(unread)} unless you set config_do_DAcycling = true "
            "in namelist.atmosphere."
        )
    if {"uReconstructZonal", "uReconstructMeridional"} & set(fields) and "u" not in fields:
        sentences.append("MPAS restarts from u, and not from the reconstructed winds. Add u to state.fields.")
    return sentences


def plain(dataset: xr.Dataset, field: xr.DataArray) -> xr.DataArray:
    dim = next((dim for dim in _POINTS if dim in field.dims), None)
    if dim is None:
        return field
    field = _placed(dataset, field, _POINTS[dim])

    level = next((name for name in ("nVertLevels", "nVertLevelsP1") if name in field.dims), None)
    wet = _wet(dataset)
    if level is not None:
        levels = {name: _on_level(own, level, field.sizes[level]) for name, own in _levels(dataset, wet).items()}
        field = with_levels(field, **{name: _at(dataset, own, dim, np.mean) for name, own in levels.items()})
    if (wet := _at(dataset, wet, dim, np.min)) is not None:
        if level != "nVertLevels":
            wet = wet.max("nVertLevels")
        field = with_mask(field, wet.rename("maxLevelCell"))

    if dim == "nEdges" and field.name in ("u", "normalVelocity"):
        field = field.assign_attrs(component="normal", other_component="uReconstructZonal or velocityZonal")
    cells = first_of(dataset, "cellsOnVertex")
    if dim == "nCells" and cells is not None and cells.shape[1] == 3:
        table = np.nan_to_num(cells.values).astype(int) - 1
        is_whole = ((table >= 0) & (table < field.sizes[dim])).all(axis=1)
        field.encoding = field.encoding | {"triangles": table[is_whole]}
    return field


def _placed(dataset: xr.Dataset, field: xr.DataArray, point: str) -> xr.DataArray:
    if str(dataset.attrs.get("on_a_sphere")).strip() == "NO":
        return with_place(field, first_of(dataset, f"x{point}"), first_of(dataset, f"y{point}"), flat=True)
    lon = first_of(dataset, f"lon{point}")
    lat = first_of(dataset, f"lat{point}")
    if lon is not None and lat is not None and np.abs(lat.values).max() <= 1.0001 * np.pi / 2:
        lon = lon * 180 / np.pi
        lat = lat * 180 / np.pi
    return with_place(field, lon, lat)


def _wet(dataset: xr.Dataset) -> Aid:
    last = first_of(dataset, "maxLevelCell")
    first = first_of(dataset, "minLevelCell")
    if last is None or "nVertLevels" not in dataset.dims:
        return None
    numbers = xr.DataArray(np.arange(1, dataset.sizes["nVertLevels"] + 1), dims="nVertLevels")
    return 1.0 * ((last >= numbers) & (numbers >= (1 if first is None else first)))


def _levels(dataset: xr.Dataset, wet: Aid) -> dict[str, Aid]:
    """At the cells."""
    if (thickness := first_of(dataset, "layerThickness", "restingThickness")) is not None:
        thickness = thickness.fillna(0) * (1 if wet is None else wet)
        return {"depth": thickness.cumsum("nVertLevels") - thickness / 2}
    if (bottoms := first_of(dataset, "refBottomDepth")) is not None:
        return {"depth": (bottoms + bottoms.shift(nVertLevels=1, fill_value=0)) / 2}
    pressure = first_of(dataset, "pressure")
    base = first_of(dataset, "pressure_base")
    perturbation = first_of(dataset, "pressure_p")
    if base is not None and perturbation is not None:
        pressure = base + perturbation
    return {"pressure": pressure, "height": first_of(dataset, "zgrid")}


def _on_level(aid: Aid, level: str, size: int) -> Aid:
    """From layers to their interfaces, or back."""
    if aid is None or level in aid.dims:
        return aid
    own = next(str(dim) for dim in aid.dims if dim != "nCells")
    return staggered(aid, own, level, size, extrapolate=True)


def _at(dataset: xr.Dataset, aid: Aid, dim: str, combine: Callable[..., np.ndarray]) -> Aid:
    """From the cells to edges or vertices."""
    if aid is None or dim == "nCells" or "nCells" not in aid.dims:
        return aid
    return from_corners(aid, "nCells", first_of(dataset, f"cellsOn{_POINTS[dim]}"), dim, combine)

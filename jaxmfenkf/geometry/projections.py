"""Between longitude and latitude and the coordinates of a CF grid mapping."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.units import size_in
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.roles import role_of

ROTATED = "rotated_latitude_longitude"


def transformer(projection: Mapping[str, Any]) -> Any:
    """From true longitude and latitude to the mapping's x and y."""
    import pyproj

    try:
        system = pyproj.CRS.from_cf(dict(projection))
        rotated = system.is_geographic and system.source_crs is not None
        return pyproj.Transformer.from_crs(
            system.source_crs if rotated else system.geodetic_crs, system, always_xy=True
        )
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError) as error:
        name = projection.get("grid_mapping_name", "")
        raise InputError(f"The grid mapping {name} is not understood ({error}). Give lon and lat instead.") from None


def _unit(layout: Layout, axis: str, mapped: Any) -> float:
    """The coordinate's unit, in the mapping's."""
    attributes = next((x.attrs for name, x in layout.coordinates.items() if role_of(name, x.attrs) == axis), {})
    if mapped.target_crs.is_geographic:
        return 1.0
    own = mapped.target_crs.axis_info[0].unit_conversion_factor
    if str(attributes.get("units")).startswith("rad"):  # A geostationary satellite's scan angles.
        return float((layout.projection or {}).get("perspective_point_height", 1.0))
    return (size_in(attributes.get("units"), "m") or own) / own


def reprojected(layout: Layout, points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The layout's horizontal coordinates, for points that are given in the other system of its grid mapping."""
    attributes = {name: x.attrs for name, x in layout.coordinates.items()}
    given = {key if key in ("lon", "lat") else role_of(key, attributes.get(key)): x for key, x in points.items()}
    if layout.spherical:
        source = ("x", "y")
        target = ("lon", "lat")
    else:
        source = ("lon", "lat")
        target = ("x", "y")
    if not layout.projection or not set(source) <= set(given) or set(target) != set(layout.horizontal):
        return {}
    mapped = transformer(layout.projection)
    east = _unit(layout, "x", mapped)
    north = _unit(layout, "y", mapped)
    if layout.spherical:
        found = mapped.transform(given["x"] * east, given["y"] * north, direction="INVERSE")
    else:
        x, y = mapped.transform(given["lon"], given["lat"])
        found = (np.asarray(x) / east, np.asarray(y) / north)
    # What the mapping cannot show lies outside the domain.
    return {layout.horizontal[axis]: np.clip(x, -1e30, 1e30) for axis, x in zip(target, found, strict=True)}


def true_places(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The longitude and latitude of every column."""
    columns = layout.surface_columns()
    if layout.spherical:
        return columns["lon"], columns["lat"]
    mapped = transformer(layout.projection or {})
    x, y = (columns[axis] * _unit(layout, axis, mapped) for axis in "xy")
    return mapped.transform(x, y, direction="INVERSE")

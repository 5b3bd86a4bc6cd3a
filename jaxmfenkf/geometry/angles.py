"""The angle from east to a grid's x axis."""

import numpy as np
from jaxtyping import Float

from jaxmfenkf.geometry.attaching import ANGLE
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.projections import true_places

# Under this angle, a component that is not turned is off by less than 2% of the speed.
_SLIGHT = np.radians(1)


def angles(layout: Layout) -> Float[np.ndarray, "*shape"]:
    """In radians and anticlockwise, at every point: as the file states it, or else from the grid's own lines."""
    if ANGLE in layout.coordinates:
        return np.nan_to_num(layout.everywhere(ANGLE))
    dims = layout.horizontal_dims
    if len(dims) != 2 or not (layout.spherical or layout.projection):
        return np.broadcast_to(0.0, layout.shape)
    along = layout.coordinates[layout.horizontal.get("lon") or layout.horizontal["x"]].dims[-1]
    lon, lat = map(np.radians, true_places(layout))
    axis = dims.index(along)
    if lon.shape[axis] < 2:
        return np.broadcast_to(0.0, layout.shape)
    east = np.gradient(np.unwrap(lon, axis=axis), axis=axis) * np.cos(lat)
    north = np.gradient(lat, axis=axis)
    if len(layout.coordinates[layout.horizontal.get("lon") or layout.horizontal["x"]].dims) == 1:
        sign = np.sign(np.gradient(layout.numbers(layout.horizontal.get("lon") or layout.horizontal["x"])))
        east, north = (x * np.median(sign) for x in (east, north))  # An axis may be stored in descending order.
    return layout.spread(np.nan_to_num(np.arctan2(north, east)), dims)


def is_turned(layout: Layout) -> bool:
    top = tuple(slice(None) if dim in layout.horizontal_dims else 0 for dim in layout.dims)
    return bool(np.abs(angles(layout)[top]).max() > _SLIGHT)

"""Longitude and latitude on the Earth, taken as a sphere."""

import numpy as np
from jaxtyping import Float

EARTH_RADIUS = 6371.0  # km


def cartesian(lon: Float[np.ndarray, "*shape"], lat: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape 3"]:
    """In kilometres from the Earth's centre, where neither the date line nor a pole is special."""
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return EARTH_RADIUS * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def seen_from(
    centres: Float[np.ndarray, "count 3"], points: Float[np.ndarray, "count k 3"]
) -> Float[np.ndarray, "count k 2"]:
    """The gnomonic map about each centre, on which great circles are straight. The far hemisphere is NaN."""
    up = centres / np.linalg.norm(centres, axis=-1, keepdims=True)
    east = np.cross(np.eye(3)[np.abs(up).argmin(axis=-1)], up)
    east /= np.linalg.norm(east, axis=-1, keepdims=True)
    local = points @ np.stack([east, np.cross(up, east), up], axis=-1)
    return EARTH_RADIUS * local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan)

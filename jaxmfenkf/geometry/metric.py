"""Distances between positions, in flat space and on the Earth, taken as a sphere."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmfenkf.core.errors import is_traced

EARTH_RADIUS = 6371.0  # km


def cartesian(lon: Float[np.ndarray, "*shape"], lat: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape 3"]:
    """In kilometres from the Earth's centre, where neither the date line nor a pole is special."""
    xp = jnp if is_traced((lon, lat)) else np
    lon, lat = xp.broadcast_arrays(xp.radians(lon), xp.radians(lat))
    return EARTH_RADIUS * xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=-1)


def seen_from(
    centres: Float[np.ndarray, "count 3"], points: Float[np.ndarray, "count k 3"]
) -> Float[np.ndarray, "count k 2"]:
    """The gnomonic map about each centre, on which great circles are straight. The far hemisphere is NaN."""
    up = centres / np.linalg.norm(centres, axis=-1, keepdims=True)
    east = np.cross(np.eye(3)[np.abs(up).argmin(axis=-1)], up)
    east /= np.linalg.norm(east, axis=-1, keepdims=True)
    local = points @ np.stack([east, np.cross(up, east), up], axis=-1)
    return EARTH_RADIUS * local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan)


Positions = Float[Array, "... axes"]


@dataclasses.dataclass(frozen=True)
class Metric:
    """How the columns of a position count.

    Attributes:
        periods: for each column that counts toward the distance, its period or infinity.
        spherical: those columns are Cartesian kilometres on the Earth, and distances are great circles.
        vertical: the column that a vertical radius applies to.
        vertical_unit: the length, in the vertical coordinate, of one unit of that column.
        box: roughly the range of every column, by which a search sorts positions.
    """

    periods: tuple[tuple[int, float], ...]
    spherical: bool = False
    vertical: int | None = None
    vertical_unit: float = 1.0
    box: tuple[tuple[float, float], ...] = ()

    def horizontal(self) -> "Metric":
        """Without the vertical column, for when that has a radius of its own."""
        return dataclasses.replace(self, periods=tuple(pair for pair in self.periods if pair[0] != self.vertical))

    @property
    def half_period(self) -> float:
        """The distance at which the shortest way between two places can change sides."""
        shortest = min((period for _, period in self.periods), default=math.inf)
        return math.pi * EARTH_RADIUS if self.spherical else shortest / 2

    def gaps(self, a: Positions, b: Positions) -> list[Float[Array, "..."]]:
        """Along each column that counts, the short way round."""
        straight = [(jnp.abs(a[..., column] - b[..., column]), period) for column, period in self.periods]
        return [gap if period == math.inf else jnp.minimum(gap, jnp.abs(period - gap)) for gap, period in straight]

    def squared_chord(self, a: Positions, b: Positions) -> Float[Array, "..."]:
        nothing = jnp.zeros(jnp.broadcast_shapes(a.shape[:-1], b.shape[:-1]), a.dtype)
        return sum((gap**2 for gap in self.gaps(a, b)), nothing)

    def squared_distance(self, a: Positions, b: Positions) -> Float[Array, "..."]:
        squared = self.squared_chord(a, b)
        if not self.spherical:
            return squared
        return (2 * EARTH_RADIUS * jnp.arcsin(jnp.minimum(jnp.sqrt(squared) / (2 * EARTH_RADIUS), 1))) ** 2


def box_of(positions: Float[np.ndarray, "count axes"]) -> tuple[tuple[float, float], ...]:
    return tuple(zip(positions.min(axis=0).tolist(), positions.max(axis=0).tolist(), strict=True))

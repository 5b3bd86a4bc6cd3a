"""One field's shape, mask and coordinates. All of it stays on the host."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.geometry.grid import Grid
from jaxmfenkf.geometry.mesh import Mesh
from jaxmfenkf.geometry.metric import cartesian
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.geometry.vertical import Scale


class Coordinate(NamedTuple):
    """`dims` are in the order that the field has them."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """
    Attributes:
        wet: where the field has values.
        horizontal: coordinates by direction: "lon" and "lat" on the sphere, otherwise such as "x" and "y".
        steps: for the axes of a `Grid`, the spacing, which is the unit of localization.
        periods, walls: the axes that wrap round, and those beyond whose ends the field is 0.
        triangles: the nodes of a mesh's cells, if they are known.
        projection: the attributes of its CF grid mapping.
    """

    dims: tuple[str, ...]
    wet: Bool[np.ndarray, "*shape"]
    coordinates: Mapping[str, Coordinate] = dataclasses.field(default_factory=dict)
    horizontal: Mapping[str, str] = dataclasses.field(default_factory=dict)
    vertical: str | None = None
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    steps: Mapping[str, float] = dataclasses.field(default_factory=dict)
    periods: Mapping[str, float] = dataclasses.field(default_factory=dict)
    walls: tuple[str, ...] = ()
    triangles: Int[np.ndarray, "cells 3"] | None = None
    projection: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.spherical and np.nanmax(np.abs(self.numbers(self.horizontal["lat"]))) > 90.001:
            lon = self.horizontal["lon"]
            lat = self.horizontal["lat"]
            raise InputError(
                f"The latitude {lat} reaches {np.nanmax(np.abs(self.numbers(lat))):g}, past a pole. "
                f"Are {lon} and {lat} swapped? If they are not degrees, name them x and y."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.wet.shape

    @functools.cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.wet))

    @property
    def spherical(self) -> bool:
        return set(self.horizontal) == {"lon", "lat"}

    @property
    def horizontal_dims(self) -> tuple[str, ...]:
        spanned = {dim for name in self.horizontal.values() for dim in self.coordinates[name].dims}
        return tuple(dim for dim in self.dims if dim in spanned)

    @property
    def vertical_dim(self) -> str | None:
        dims = self.coordinates[self.vertical].dims if self.vertical else ()
        return next((dim for dim in dims if dim not in self.horizontal_dims), None)

    @property
    def uprights(self) -> list[str]:
        """All that can say which level is meant: the vertical coordinate, any others, and the dimension itself."""
        if not self.vertical_dim:
            return []
        along = {name: x for name, x in self.coordinates.items() if self.vertical_dim in x.dims}
        others = [name for name, x in along.items() if role_of(name, x.attrs) == "vertical"]
        return list(dict.fromkeys([str(self.vertical), *others, self.vertical_dim]))

    @property
    def follows_terrain(self) -> bool:
        """Whether its levels differ from column to column, and so perhaps from member to member."""
        return bool(self.vertical_dim) and len(self.coordinates[str(self.vertical)].dims) > 1

    def scale(self, name: str | None = None) -> Scale:
        """Of one of the `uprights`; by default the vertical coordinate."""
        name = name or str(self.vertical)
        if name in self.coordinates:
            return Scale.of(name, self.coordinates[name].attrs)
        return Scale("index", 1.0)

    @property
    def other_dims(self) -> tuple[str, ...]:
        """Those that are not space, such as a list of tracers."""
        return tuple(dim for dim in self.dims if dim not in (*self.horizontal_dims, self.vertical_dim))

    @property
    def space_names(self) -> list[str]:
        """The coordinates that distances depend on."""
        return [*self.horizontal.values(), *filter(None, [self.vertical])]

    @property
    def place_names(self) -> tuple[str, ...]:
        """The coordinates that place a value, in the order of the dimensions."""
        names = [*self.horizontal.values(), *([self.vertical] if self.vertical_dim else []), *self.other_dims]

        def first_axis(name: str | None) -> int:
            if name == self.vertical:
                return self.dims.index(str(self.vertical_dim))
            own = self.coordinates[str(name)].dims
            return min((self.dims.index(str(dim)) for dim in own), default=0)

        return tuple(sorted(map(str, names), key=first_axis))

    def stride(self, dim: str) -> int:
        return math.prod(self.shape[self.dims.index(dim) + 1 :])

    def numbers(self, name: str) -> Float[np.ndarray, "..."]:
        return np.asarray(self.coordinates[name].values, float)

    def spread(self, values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
        """`values` over some of the dimensions, as a view with the field's shape."""
        sizes = [size if dim in dims else 1 for dim, size in zip(self.dims, self.shape, strict=True)]
        return np.broadcast_to(np.reshape(values, sizes), self.shape)

    def everywhere(self, name: str) -> Float[np.ndarray, "*shape"]:
        return self.spread(self.numbers(name), self.coordinates[name].dims)

    def embed(self, columns: Mapping[str, np.ndarray]) -> Float[np.ndarray, "... axes"]:
        """Horizontal coordinates, by direction, as points in a space where straight lines measure nearness."""
        if self.spherical:
            return cartesian(columns["lon"], columns["lat"])
        return np.stack([columns[direction] for direction in sorted(self.horizontal)], axis=-1)

    def surface_columns(self) -> dict[str, Float[np.ndarray, "*horizontal"]]:
        """The horizontal coordinates over the horizontal dimensions alone."""
        top = tuple(slice(None) if dim in self.horizontal_dims else 0 for dim in self.dims)
        return {direction: self.everywhere(name)[top] for direction, name in self.horizontal.items()}

    @property
    def in_air(self) -> bool:
        """Whether the levels are air pressures, which are largest at the surface. Water's are in decibars."""
        return self.scale().kind == "air pressure"

    def surface(self) -> float:
        """The vertical coordinate of the level nearest the Earth's surface."""
        values = self.numbers(str(self.vertical))
        return float(np.nanmax(values) if self.in_air else values.flat[np.nanargmin(np.abs(values))])


def directions_of(roles: Mapping[str, str | None]) -> dict[str, str]:
    """Longitude and latitude if both are among the coordinates, and otherwise whichever flat axes are."""
    found = {role: name for name, role in list(roles.items())[::-1] if role}
    if {"lon", "lat"} <= set(found):
        return {"lon": found["lon"], "lat": found["lat"]}
    flat = {"x": found.get("x") or found.get("lon"), "y": found.get("y") or found.get("lat")}
    return {direction: name for direction, name in flat.items() if name}


def layout_of(place: Grid | Mesh) -> Layout:
    """Axes that are named lon and lat lie on the sphere."""
    if isinstance(place, Grid):
        dims = place.names
        kinds = dict(zip(place.names, place.boundary, strict=True))
        coordinates = {name: Coordinate((name,), values, {}) for name, values in place.coordinates().items()}
        steps = dict(zip(dims, place.spacing, strict=True))
    else:
        dims = ("node",)
        kinds = dict.fromkeys(place.names, "open")
        steps = {}
        columns = zip(place.names, np.asarray(place.points, float).T, strict=True)
        coordinates = {name: Coordinate(dims, column, {}) for name, column in columns}
    roles = {name: role_of(name) for name, kind in kinds.items() if kind != "none"}
    vertical = next((name for name, role in roles.items() if role == "vertical"), None)
    horizontal = directions_of(roles)
    if set(horizontal) != {"lon", "lat"}:
        horizontal |= {name: name for name in roles if name not in (*horizontal.values(), vertical)}
    if isinstance(place, Mesh) and vertical:
        if not horizontal:
            return Layout(dims, np.ones(place.shape, bool), coordinates, vertical=vertical)
        if set(horizontal) != {"lon", "lat"}:
            horizontal = horizontal | {vertical: vertical}
            vertical = None
    periods = {name: steps[name] * len(coordinates[name].values) for name in steps if kinds[name] == "periodic"}
    walls = tuple(name for name, kind in kinds.items() if kind == "zero")
    return Layout(dims, np.ones(place.shape, bool), coordinates, horizontal, vertical, {}, steps, periods, walls)

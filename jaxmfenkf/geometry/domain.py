"""The layouts of all of a state's fields, and the one space in which distances between them are measured."""

import functools
import hashlib
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.geometry.cells import tree_of
from jaxmfenkf.geometry.interpolation import Column, interpolate
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Locations, Status
from jaxmfenkf.geometry.metric import Metric, box_of
from jaxmfenkf.geometry.projections import reprojected
from jaxmfenkf.geometry.ranges import Bounds, checked_bounds
from jaxmfenkf.geometry.roles import role_of, vertical_kind
from jaxmfenkf.geometry.vertical import common_scale


class Domain:
    """Host data. Two with the same content are equal, so that they share compilations.

    The field with the most horizontal axes sets the space. One with other horizontal axes has no place in it,
    and one with no levels lies at the surface.
    """

    def __init__(self, layouts: Mapping[str, Layout], bounds: Bounds | None = None):
        self.layouts = dict(layouts)
        for name in bounds or {}:
            check_choice("The field in bounds", name, layouts)
        self.bounds = {name: checked_bounds(name, pair) for name, pair in (bounds or {}).items()}
        borders = [0, *itertools.accumulate(layout.size for layout in self.layouts.values())]
        self.slices = {name: slice(*pair) for name, pair in zip(layouts, itertools.pairwise(borders), strict=True)}
        self.size = borders[-1]
        self.reference = max(self.layouts.values(), key=lambda x: (x.spherical, len(x.horizontal), bool(x.vertical)))
        self.placed = [
            name
            for name, layout in self.layouts.items()
            if set(layout.horizontal) == set(self.reference.horizontal) and (layout.horizontal or layout.vertical)
        ]
        upright = [self.layouts[name] for name in self.placed if self.layouts[name].vertical]
        self.upright = max(upright, key=_standing, default=None)
        self.scale = common_scale([x.scale() for x in (self.upright, *upright) if x])

    @functools.cached_property
    def _digest(self) -> str:
        hasher = hashlib.sha256(repr(self.bounds).encode())
        for name, layout in self.layouts.items():
            plain = (name, layout.dims, layout.shape, layout.horizontal, layout.vertical, layout.periods, layout.walls)
            hasher.update(repr((plain, layout.steps, layout.attrs.get("units"))).encode())
            arrays = [layout.wet, *(x.values for x in layout.coordinates.values()), layout.triangles]
            for array in arrays:
                hasher.update(b"" if array is None else np.ascontiguousarray(array).data)
        return hasher.hexdigest()

    def _fingerprinted(self) -> str:
        return self._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Domain({self._digest[:20]})"

    @functools.cached_property
    def _units(self) -> Float[np.ndarray, " axes"]:
        """The length of one unit of each column of a position: a `Grid` counts in spacings."""
        layout = self.reference
        flat = [layout.steps.get(name, 1.0) for _, name in sorted(layout.horizontal.items())]
        if self.upright:
            upright = [self.upright.steps.get(str(self.upright.vertical), 1.0)]
        else:
            upright = []
        return np.array(([1.0] * 3 if layout.spherical else flat) + upright)

    @functools.cached_property
    def _origin(self) -> Float[np.ndarray, " axes"]:
        """Positions count from here, so that a small domain far from zero keeps its digits in float32."""
        layout = self.reference
        if not layout.horizontal:
            return np.zeros(0)
        nodes = layout.embed(
            {direction: x.ravel()[:: max(1, x.size // 999)] for direction, x in layout.surface_columns().items()}
        )
        return np.nanmean(nodes, axis=0) if layout.spherical else np.nanmin(nodes, axis=0)

    @functools.cached_property
    def metric(self) -> Metric:
        layout = self.reference
        upright = self.upright
        if layout.spherical:
            names = [""] * 3
        else:
            names = [name for _, name in sorted(layout.horizontal.items())]
        periods = [layout.periods.get(name, math.inf) / float(self._units[i]) for i, name in enumerate(names)]
        strides = {name: tuple(slice(None, None, max(1, n // 30)) for n in x.shape) for name, x in self.layouts.items()}
        box = box_of(
            np.concatenate(
                [self._scaled(name, self._columns(name, part, everything=True)) for name, part in strides.items()]
            )
        )
        if upright is None:
            return Metric(tuple(enumerate(periods)), layout.spherical, box=box)
        if not names or (upright.steps and not layout.spherical):
            periods.append(upright.periods.get(str(upright.vertical), math.inf) / float(self._units[-1]))
        return Metric(tuple(enumerate(periods)), layout.spherical, len(names), float(self._units[-1]), box)

    def _scaled(self, name: str, columns: Mapping[str, np.ndarray], count: int = 1) -> Float[np.ndarray, "count axes"]:
        layout = self.layouts[name]
        positions = np.zeros((max(map(len, columns.values()), default=count), max(1, len(self._units))))
        if name not in self.placed:
            return positions
        if layout.horizontal:
            flat = layout.embed({direction: columns[own] for direction, own in layout.horizontal.items()})
            positions[:, : len(self._origin)] = flat - self._origin
        if self.upright:
            if layout.vertical:
                levels = layout.scale().converted(columns[layout.vertical], self.scale)
            else:
                levels = None
            positions[:, -1] = self._surface(positions[:, :-1]) if levels is None else levels
        return np.nan_to_num(positions / self._units)

    @functools.cached_property
    def _ground(self) -> tuple[Any, Float[np.ndarray, " columns"]] | None:
        """A tree of the columns, and the lowest level of each, where levels follow the ground up a mountain."""
        layout: Any = self.upright
        kind = layout.scale().kind
        levels = layout.everywhere(layout.vertical)
        in_air = kind == "air pressure" or (
            kind == "height" and np.nanmedian(levels.flat[:: 1 + levels.size // 999]) > 0
        )
        if not (layout.follows_terrain and layout.horizontal and in_air):
            return None
        others = tuple(axis for axis, dim in enumerate(layout.dims) if dim not in layout.horizontal_dims)
        lowest = (np.fmax if layout.in_air else np.fmin).reduce(levels, axis=others).ravel()
        return tree_of(layout.embed(layout.surface_columns()).reshape(len(lowest), -1) - self._origin), lowest

    def _surface(self, places: Float[np.ndarray, "count axes"]) -> Any:
        layout: Any = self.upright
        if self._ground is None:
            return layout.scale().converted(layout.surface(), self.scale)
        tree, lowest = self._ground
        return layout.scale().converted(lowest[tree.query(np.nan_to_num(places))[1]], self.scale)

    def positions(self, name: str, columns: Mapping[str, np.ndarray], count: int) -> Float[np.ndarray, "count axes"]:
        """Of points in one field, given by that field's coordinates."""
        positions = self._scaled(name, columns, count)
        for column, period in self.metric.periods:
            if period < math.inf:
                positions[:, column] %= period
        return positions

    def _columns(self, name: str, part: tuple[slice, ...], everything: bool = False) -> dict[str, Column]:
        layout = self.layouts[name]
        wet = layout.wet[part or ...] | everything
        return {own: layout.everywhere(own)[part or ...][wet] for own in layout.space_names}

    def node_positions(self, name: str, part: tuple[slice, ...] = ()) -> Float[np.ndarray, "wet axes"]:
        """Of a field's wet values, or of those in a `part` of it."""
        return self.positions(name, self._columns(name, part), int(self.layouts[name].wet[part or ...].sum()))

    def columns_for(self, name: str, points: Mapping[str, Column]) -> dict[str, Column]:
        """`points` under one field's own coordinates. Any longitude or latitude stands for the field's."""
        layout = self.layouts[name]
        columns: dict[str, Column] = {}
        roles = {own: direction for x in self.layouts.values() for direction, own in x.horizontal.items()}
        for direction, own in layout.horizontal.items():
            stand_ins = [key for key in points if (roles.get(key) or role_of(key)) == direction]
            for key in sorted({*stand_ins, own} & set(points), key=lambda key: key != own):
                columns[own] = np.where(np.isnan(columns.get(own, np.nan)), points[key], columns.get(own, np.nan))
        columns |= {
            key: points[key] for key in (layout.vertical, *layout.uprights, *layout.other_dims) if key and key in points
        }
        if not set(layout.horizontal.values()) <= set(columns):
            columns |= reprojected(layout, points)
        if layout.vertical and not {layout.vertical, *layout.uprights} & set(columns):
            kind = vertical_kind(layout.vertical, layout.coordinates[layout.vertical].attrs)
            if kind in points:
                columns[layout.vertical] = points[kind]
            elif other := next(
                (key for key in ("depth", "height") if key in points and kind in ("depth", "height")), None
            ):
                columns[layout.vertical] = -points[other]
        for own in self.needed_columns(name):
            if own not in columns and not (own == layout.vertical and set(layout.uprights) & set(columns)):
                raise InputError(
                    f"points has no {own!r}, which observations of {name} need. "
                    f"Give {', '.join(layout.place_names)}; it has {', '.join(points) or 'none'}."
                )
        return columns

    def needed_columns(self, name: str) -> list[str]:
        """A field's coordinates, but for those with one value."""
        layout = self.layouts[name]
        one_level = layout.vertical_dim and layout.shape[layout.dims.index(layout.vertical_dim)] == 1
        varying = [own for own in layout.place_names if layout.numbers(own).size > 1]
        return [own for own in varying if not (one_level and own == layout.vertical)]

    def check_names(self, points: Mapping[str, Column]) -> None:
        known = dict.fromkeys(own for layout in self.layouts.values() for own in (*layout.coordinates, *layout.dims))
        directions = {direction for layout in self.layouts.values() for direction in layout.horizontal}
        kinds = {
            vertical_kind(x.vertical, x.coordinates[x.vertical].attrs) for x in self.layouts.values() if x.vertical
        }
        if any(x.projection for x in self.layouts.values()):
            directions |= {"lon", "lat", "x", "y"}
        if kinds & {"depth", "height"}:
            kinds |= {"depth", "height"}
        for key in points:
            if role_of(key) not in directions and key not in kinds:
                check_choice("The coordinate in points", key, known)

    def at_indices(self, name: str, indices: Int[np.ndarray, " count"]) -> Locations:
        """`locate`, for flat indices into the whole field."""
        layout = self.layouts[name]
        at = np.unravel_index(indices, layout.shape)
        columns = {own: layout.everywhere(own)[at] for own in layout.space_names}
        status = np.where(layout.wet[at], Status.USED, Status.MASKED).astype(np.int8)
        return Locations(
            indices[:, None], 1.0 * layout.wet[at][:, None], self.positions(name, columns, len(indices)), status
        )

    def locate(self, name: str, points: Mapping[str, Column], count: int) -> Locations:
        """Points in one field, with `nodes` as flat indices into the whole of that field, land included."""
        layout = self.layouts[name]
        columns = self.columns_for(name, points)
        for own in layout.horizontal.values():
            columns.setdefault(own, np.full(count, layout.numbers(own).flat[0]))
        _check_latitudes(layout, columns)
        nodes, weights, status = interpolate(layout, columns, count)
        _check_order(name, layout, columns, status)
        if layout.vertical:
            if layout.dims:
                heights = layout.everywhere(layout.vertical)[np.unravel_index(nodes, layout.shape)]
            else:
                heights = layout.numbers(layout.vertical)
            found = np.sum(weights * np.nan_to_num(heights), axis=1)
            given = columns.get(layout.vertical, found) if layout.vertical_dim else found
            columns[layout.vertical] = np.where(np.isnan(given), found, given)
        return Locations(nodes, weights, self.positions(name, columns, count), status)

    def packed_indices(self, name: str, nodes: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """Of flat indices into a whole field. A masked one gives some other, valid index."""
        wet = self.layouts[name].wet.reshape(-1)
        if wet.all():
            own = nodes
        else:
            own = np.maximum(np.cumsum(wet, dtype=np.int32)[nodes] - 1, 0)
        return (self.slices[name].start + own).astype(np.int32)


def _standing(layout: Layout) -> tuple[bool, bool, int]:
    """Of the layouts with levels, the one whose coordinate measures most, and best, sets the vertical."""
    return (
        bool(layout.vertical_dim),
        layout.scale().kind != "index",
        layout.coordinates[str(layout.vertical)].values.size,
    )


def _check_latitudes(layout: Layout, columns: Mapping[str, Column]) -> None:
    if layout.spherical:
        lon = layout.horizontal["lon"]
        lat = layout.horizontal["lat"]
        for value in columns[lat][np.abs(columns[lat]) > 90.001][:1]:
            raise InputError(f"{lat} = {value:g} is past a pole, so it is no latitude. Are {lon} and {lat} swapped?")


def _check_order(name: str, layout: Layout, columns: Mapping[str, Column], status: np.ndarray) -> None:
    if len(layout.horizontal) != 2 or not len(status) or np.any(status != Status.OUTSIDE):
        return
    first, second = layout.horizontal.values()
    sample = {key: column[:: max(1, len(status) // 200)] for key, column in columns.items()}
    plain = {key: sample[key] for key in (first, second)}
    as_given = interpolate(layout, plain, len(sample[first]))[2]
    swapped = interpolate(layout, {first: plain[second], second: plain[first]}, len(sample[first]))[2]
    if np.all(as_given == Status.OUTSIDE) and np.mean(swapped != Status.OUTSIDE) > 0.5:
        raise InputError(
            f"Every observation of {name} lies outside the domain, such as {first} = {plain[first][0]:g}, "
            f"{second} = {plain[second][0]:g}, and they would lie inside the other way round. "
            f"Are {first} and {second} swapped?"
        )

"""The names, dimensions, coordinates and CF attributes under which states are stored."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxmfenkf.geometry.attaching import ANGLE
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.roles import vertical_kind

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]

# The others describe the packing of the user's file, or name variables that ours does not have.
_KEPT_ATTRIBUTES = ("standard_name", "long_name", "units", "positive", "axis", "comment")
_ON_THE_SPHERE = {"lon": ("longitude", "degrees_east"), "lat": ("latitude", "degrees_north")}


def free_name(wanted: str, taken: Collection[str], suffix: str) -> str:
    wanted = wanted.replace("/", "_")
    return free_name(f"{wanted}_{suffix}", taken, suffix) if wanted in taken else wanted


def described(name: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {"long_name": name} | {key: attributes[key] for key in _KEPT_ATTRIBUTES if str(attributes.get(key, ""))}


def derived(attributes: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Of a spread, an error or an increment of a field: it has the field's units, and is not that quantity."""
    units = {"units": attributes["units"]} if "units" in attributes else {}
    return {"long_name": f"{attributes['long_name']}: {what}", **units}


@dataclasses.dataclass
class Frame:
    """Where fields lie in one file. Two that give one name to different axes get a dimension each."""

    dimensions: dict[str, tuple[str, ...]]
    auxiliaries: dict[str, list[str]]
    coordinates: dict[str, Variable]

    @classmethod
    def of(cls, layouts: Mapping[str, Layout], reserved: Collection[str]) -> "Frame":
        frame = cls({}, {}, {})
        sizes = dict.fromkeys(reserved, -1)
        for field, layout in layouts.items():
            clash = any(sizes.get(dim, size) != size for dim, size in zip(layout.dims, layout.shape, strict=True))
            staggered = set()  # Levels that another field has too, at other points.
            for name, (dims, values, _) in layout.coordinates.items():
                known = frame.coordinates.get(name, (dims, values, {}))
                if known[0] != dims and len(dims) > 1 and name in (*layout.uprights, ANGLE):
                    staggered.add(name)
                else:
                    clash |= name in reserved or known[0] != dims or not _equal(known[1], values)
            taken = {*sizes, *frame.coordinates}
            own = {
                name: free_name(name, taken if clash or name in staggered else (), field)
                for name in (*layout.dims, *layout.coordinates)
            }
            frame.dimensions[field] = tuple(own[dim] for dim in layout.dims)
            frame.auxiliaries[field] = []
            sizes |= dict(zip(frame.dimensions[field], layout.shape, strict=True))
            for name, (dims, values, _) in layout.coordinates.items():
                is_auxiliary = dims != (name,)
                stored = own[name]
                if is_auxiliary and name in layout.dims:
                    stored += "_values"
                if values.dtype.kind in "bu" or values.dtype == np.int64:
                    numbers = values.astype(float)
                else:
                    numbers = values
                if numbers.dtype.kind in "fi":
                    attributes = _coordinate_attributes(layout, name)
                    frame.coordinates[stored] = (tuple(own[dim] for dim in dims), numbers, attributes)
                    if is_auxiliary:
                        frame.auxiliaries[field].append(stored)
        return frame

    @property
    def names(self) -> set[str]:
        return {*self.coordinates, *(dim for dims in self.dimensions.values() for dim in dims)}


def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def _coordinate_attributes(layout: Layout, name: str) -> dict[str, Any]:
    dims, _, given = layout.coordinates[name]
    attributes = described(name, given)
    if dims != (name,):
        attributes.pop("axis", None)
    if layout.spherical:
        for direction, own in layout.horizontal.items():
            if own == name:
                attributes |= dict(zip(("standard_name", "units"), _ON_THE_SPHERE[direction], strict=True))
    if name == layout.vertical:
        kind = vertical_kind(name, given)
        if kind == "index":
            attributes.pop("standard_name", None)  # It would call for the terms of its formula.
        elif kind == "depth":
            attributes = {"standard_name": "depth", "units": "m"} | attributes
        attributes.setdefault("positive", "up" if kind == "height" else "down")
    return attributes

"""A source's values and places, in the units and coordinates of the field that it observes."""

import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.geometry.base import PlainGeometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.roles import vertical_kind
from jaxmfenkf.io.observations.names import PLACE, role_named
from jaxmfenkf.io.observations.readings import Readings
from jaxmfenkf.io.observations.table import matching
from jaxmfenkf.io.schema import SourceConfig
from jaxmfenkf.io.units import conversion

Places = dict[str, np.ndarray]


def field_of(source: SourceConfig, domain: Domain) -> str:
    field = source.field or matching(str(source.columns.get("value")), domain.layouts)
    if field is None and len(domain.layouts) > 1:
        raise InputError(f"Say which field {source.path} observes: `field` may be {', '.join(domain.layouts)}.")
    check_choice("field", field := field or next(iter(domain.layouts)), domain.layouts)
    return field


def value_conversion(readings: Readings, field: str, layout: Layout) -> tuple[float, float]:
    try:
        return conversion(readings.units, str(layout.attrs.get("units", "")))
    except InputError as error:
        readings.table.refuse(f"its values do not fit the field {field}: {error} If the file is wrong, set units.")


def _given(readings: Readings, axes: tuple[str, ...]) -> Places:
    """The file's places, and `at` where it has none."""
    places, count = dict(readings.places), len(readings.values)
    for key, number in readings.table.source.at.items():
        role = key if key in axes else role_named(key) or key
        check_choice("The coordinate in at", role, (*PLACE, *axes))
        if (
            role in places
            and not np.isnan(places[role]).all()
            and not np.allclose(places[role], number, equal_nan=True)
        ):
            readings.table.warn(f"at.{key} replaces the file's own {readings.table.roles[role]}.")
        places[role] = np.full(count, number)
    return places


def _needed(readings: Readings, name: str, wanted: list[str]) -> InputError:
    at = ", ".join(f"{x} = ..." for x in wanted)
    return InputError(
        f"{readings.table.path.name} gives no {wanted[0]}, which observations of {name} need. "
        f"Name its column as columns.{wanted[0]}, or give a station's place as at = {{ {at} }}."
    )


def in_plain(readings: Readings, grid: PlainGeometry) -> Places:
    given = _given(readings, grid.names)
    keys = {name: name if name in given else role_named(name) for name in grid.names}
    if lacking := [name for name, key in keys.items() if key not in given]:
        if "index" not in given:
            raise _needed(readings, "this model", lacking)
        return {"index": given["index"]}
    return {name: given[str(key)] for name, key in keys.items()}


def in_field(readings: Readings, domain: Domain, name: str) -> Places:
    """By the field's own coordinates."""
    layout, table = domain.layouts[name], readings.table
    given, places = _given(readings, layout.place_names), {}
    directions = {own: direction for direction, own in layout.horizontal.items()}
    for own in dict.fromkeys([*layout.horizontal.values(), *domain.needed_columns(name)]):
        stand_ins = [own, directions.get(own), role_named(own)]
        key = next((key for key in stand_ins if key in given), None)
        if key is None and own == layout.vertical:
            continue
        if key is None and own in domain.needed_columns(name):
            lacking = [x if x in ("lon", "lat") else y for y, x in directions.items() if not {x, y} & set(given)]
            raise _needed(readings, name, lacking or [own])
        if key is not None:
            angle = layout.spherical and own in directions
            units = table.units.get(table.roles.get(key, "")) if key not in table.source.at and not angle else None
            places[own] = given[key] * _scale(readings, own, units, layout)
    if layout.vertical in domain.needed_columns(name) and layout.vertical not in places:
        places[str(layout.vertical)] = _vertical(readings, given, layout, name)
    elif (
        not layout.vertical_dim
        and "depth" in given
        and len(np.unique(np.round(given["depth"][~np.isnan(readings.values)], -1))) > 3
    ):
        table.warn(f"its values are from many depths, and {name} has one level. All are taken as of that level.")
    return places


def _scale(readings: Readings, own: str, units: str | None, layout: Layout) -> float:
    try:
        return conversion(units, str(layout.coordinates[own].attrs.get("units", "")))[0]
    except InputError as error:
        readings.table.refuse(f"its places do not fit the coordinate {own}: {error}")


def _vertical(readings: Readings, given: Places, layout: Layout, name: str) -> np.ndarray:
    """Depth, height and the pressure of sea water stand in for each other."""
    own, table = str(layout.vertical), readings.table
    attributes = layout.coordinates[own].attrs
    kind = vertical_kind(own, attributes)

    def column(key: str, target: str) -> np.ndarray:
        return given[key] * conversion(None if key in table.source.at else table.units.get(table.roles[key]), target)[0]

    if kind in given:
        return given[kind] * _scale(
            readings, own, None if kind in table.source.at else table.units.get(table.roles[kind]), layout
        )
    if "z" in given or (kind == "index" and "level" in given):
        return given["z" if "z" in given else "level"]
    latitude = np.sin(np.radians(given.get("lat", 45.0))) ** 2
    slope = 1 - (5.92 + 5.25 * latitude) * 1e-3  # Saunders (1981): depth = slope · p − 2.21e-6 · p², in dbar.
    try:
        in_water = "pressure" in given and (kind == "depth" or np.nanmax(layout.numbers(own)) <= 0)
        if "depth" in given or "height" in given:
            depth = column("depth", "m") if "depth" in given else -column("height", "m")
        elif in_water:
            depth = column("pressure", "dbar") * (slope - 2.21e-6 * column("pressure", "dbar"))
        else:
            raise _needed(readings, name, [own if kind == "index" else kind])
        if kind == "index" and np.all((depth == 0) | np.isnan(depth)):
            return depth + layout.surface()
        if kind == "index" or layout.in_air:
            raise InputError(
                f"its depths or heights cannot be placed on the levels {own} of {name}. Give {own} itself."
            )
        if kind == "pressure":
            return 2 * depth / (slope + np.sqrt(slope**2 - 8.84e-6 * depth)) * _scale(readings, own, "dbar", layout)
        return (depth if kind == "depth" else -depth) * _scale(readings, own, "m", layout)
    except InputError as error:
        table.refuse(str(error).removeprefix(f"{table.path.name}: ").replace(f"{table.path.name} gives", "it gives"))

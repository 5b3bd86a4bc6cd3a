"""A source's values and places, in the units and coordinates of the field that it observes."""

import re

import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.units import conversion, is_difference, is_salinity
from jaxmfenkf.geometry.angles import is_turned
from jaxmfenkf.geometry.base import PlainGeometry
from jaxmfenkf.geometry.domain import Domain
from jaxmfenkf.geometry.layout import Layout
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.geometry.projections import reprojected
from jaxmfenkf.geometry.roles import role_of
from jaxmfenkf.io.observations.cf import meaning_of
from jaxmfenkf.io.observations.names import PLACE, role_named
from jaxmfenkf.io.observations.readings import Readings
from jaxmfenkf.io.observations.table import matching
from jaxmfenkf.io.schema.observations import SourceConfig

Places = dict[str, np.ndarray]

_AT_THE_SURFACE = r"surface|\b(ss[tsuv]|[tsuv]os)\b"
# Fields that have no level, whatever the depth of the gauge.
_OF_THE_COLUMN = r"height|elevation|level|head|thickness|bottom|floor|depth|\b(ssh|zos|zeta|eta|sla|h|s1|[uv]bar)\b"
# Rows are of a restart's current time level, so a place along those says nothing.
_TIME_LEVELS = r"two|three|phony_dim_\d+"
# In metres.
_SURFACE_LAYER = 10
# As a share of the pressure.
_SAME_PRESSURE = 0.025
# In metres for each square decibar.
_COMPRESSION = 2.21e-6


def field_of(source: SourceConfig, domain: Domain) -> str:
    field = source.field or matching(str(source.columns.get("value")), domain.layouts)
    if field is None and len(domain.layouts) > 1:
        raise InputError(f"Say which field {source.path} observes: `field` may be {', '.join(domain.layouts)}.")
    check_choice("field", field := field or next(iter(domain.layouts)), domain.layouts)
    return field


def value_conversion(readings: Readings, field: str, layout: Layout) -> tuple[float, float]:
    table = readings.table
    meaning = meaning_of(layout.attrs)
    salinity = is_salinity(field, meaning, layout.attrs.get("long_name"), table.roles["value"], table.meaning)
    try:
        scale, offset = conversion(readings.units, str(layout.attrs.get("units", "")), salinity=salinity)
    except InputError as error:
        table.refuse(f"its values do not fit the field {field}: {error} If the file is wrong, set units.")
    # A difference of temperatures is the same in kelvin and in °C.
    is_observed_so = is_difference(table.meaning, table.roles["value"])
    is_modelled_so = is_difference(meaning, field, layout.attrs.get("long_name"))
    if (is_observed_so and is_modelled_so) or "temperature: difference" in f"{table.meaning} {meaning}":
        offset = 0.0
    signs = [set(re.findall(r"(up|down)ward", words)) for words in (table.meaning, meaning)]
    opposed = all(len(x) == 1 for x in signs) and signs[0] != signs[1]
    return (-scale, -offset) if opposed else (scale, offset)


def direction_of(readings: Readings, layout: Layout | None) -> str | None:
    """Whether the values are "eastward" or "northward", or along the "grid", if that is known."""
    table = readings.table
    if table.source.direction:
        return table.source.direction
    words = f"{table.meaning} {table.roles['value']} {table.source.columns.get('value', '')}".lower()
    patterns = {
        "grid": r"(?<![a-z])[xy]_(wind|velocity|stress)|grid_(east|north)",
        "eastward": r"east|zonal|\b(ewct|ucur|ve)\b",
        "northward": r"north|meridional|\b(nsct|vcur|vn)\b",
    }
    for direction, pattern in patterns.items():
        if re.search(pattern, words):
            return direction

    component = layout.attrs.get("component") if layout else None
    is_computed = table.source.operator or table.source.predicted
    if layout is None or component not in ("x", "y") or is_computed or not is_turned(layout):
        return None
    if "lon" not in _given(readings, axes_of(layout)):
        table.refuse(
            "it is placed by the coordinates of a turned grid, so its values may lie along that grid or not. "
            'Set direction = "grid", "eastward" or "northward".'
        )
    # An instrument knows nothing of a model's grid.
    return "eastward" if component == "x" else "northward"


def _given(readings: Readings, axes: tuple[str, ...]) -> Places:
    """The file's places, and `at` where it has none."""
    places = dict(readings.places)
    count = len(readings.values)
    for key, number in readings.table.source.at.items():
        if re.fullmatch(_TIME_LEVELS, key) and key not in axes:
            continue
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
    if readings.table.units.get("x") == "turn":
        low, high = grid.bounds()[0]
        given["x"] = low + given["x"] * (high - low)
    return {name: given[str(key)] for name, key in keys.items()}


def axes_of(layout: Layout) -> tuple[str, ...]:
    """The names under which a table may give this field's own coordinates."""
    mapped = [
        name for name, x in layout.coordinates.items() if layout.projection and role_of(name, x.attrs) in ("x", "y")
    ]
    return tuple(dict.fromkeys([*layout.place_names, *layout.uprights, *(x for x in mapped if role_named(x) is None)]))


def fill_places(readings: Readings, layout: Layout) -> bool:
    """A value that the model predicts needs a place only to be localized. Returns whether it has none at all."""
    given = set(_given(readings, axes_of(layout)))
    count = len(readings.values)
    at = np.unravel_index(np.argmax(layout.wet), layout.shape)
    placeless = not given & {*layout.horizontal, *layout.horizontal.values(), "lon", "x"}
    for own in (*(layout.horizontal.values() if placeless else ()), *(x for x in layout.other_dims if x not in given)):
        readings.places[own] = np.full(count, layout.everywhere(own)[at])
    if layout.vertical_dim and not given & {"depth", "height", "pressure", "z", "level", *layout.uprights}:
        readings.places["level"] = np.full(count, 1 + _surface_level(layout))
    return placeless


def in_field(readings: Readings, domain: Domain, name: str) -> Places:
    """By the field's own coordinates."""
    layout = domain.layouts[name]
    table = readings.table
    given = _given(readings, axes_of(layout))
    places = {}
    directions = {own: direction for direction, own in layout.horizontal.items()}
    if not all({own, direction} & set(given) for own, direction in directions.items()):
        places = reprojected(layout, given)
    for own in dict.fromkeys([*layout.horizontal.values(), *domain.needed_columns(name)]):
        if own == layout.vertical or own in places:
            continue
        key = next((key for key in (own, directions.get(own), role_named(own)) if key in given), None)
        if key is None and own in domain.needed_columns(name):
            lacking = [x if x in ("lon", "lat") else y for y, x in directions.items() if not {x, y} & set(given)]
            raise _needed(readings, name, lacking or [own])
        if key is not None:
            angle = layout.spherical and own in directions
            if key not in table.source.at and not angle:
                units = table.units.get(table.roles.get(key, ""))
            else:
                units = None
            if units == "turn":
                numbers = layout.numbers(own)
                places[own] = numbers[0] + given[key] * len(numbers) * (numbers[1] - numbers[0])
            else:
                places[own] = given[key] * _scale(readings, own, units, layout)
    if layout.vertical in domain.needed_columns(name):
        places |= _levels(readings, given, layout, name)
    elif not (table.source.operator or table.source.predicted):
        _leave_out_other_levels(readings, given, layout, name)
    return places


def _leave_out_other_levels(readings: Readings, given: Places, layout: Layout, name: str) -> None:
    """A field with one level is observed only by the rows that lie near it."""
    table = readings.table
    words = f"{name} {layout.attrs.get('standard_name', '')} {layout.attrs.get('long_name', '')}".lower()
    words = re.sub(r"[\W_]+", " ", words)
    scale = layout.scale() if layout.vertical else None
    if scale and scale.kind == "air pressure" and "pressure" in given:
        pressure = _air_pressure(readings, given, layout, str(layout.vertical))
        is_far = np.abs(pressure / layout.surface() - 1) > _SAME_PRESSURE
        readings.status[is_far & (readings.status == Status.USED)] = Status.OUTSIDE
        return

    is_at_the_surface = re.search(_AT_THE_SURFACE, words) is not None
    if "depth" in given:
        depth = np.abs(given["depth"] * conversion(_units(readings, "depth"), "m")[0])
    elif "pressure" in given and str(_units(readings, "pressure") or "").lower().startswith("d"):
        depth = given["pressure"]  # A decibar is about a metre.
    elif is_at_the_surface and (key := next((key for key in ("z", "height") if key in given), None)):
        depth = np.maximum(-given[key], 0)
    else:
        return
    if re.search(_OF_THE_COLUMN, words):
        return

    level = None
    if scale and scale.kind in ("depth", "height"):
        level = abs(layout.surface()) * (scale.size or 1)
    elif is_at_the_surface:
        level = 0.0
    is_far = np.abs(depth - (level or 0)) > max(_SURFACE_LAYER, 0.1 * (level or 0))
    is_far &= readings.status == Status.USED
    if level is None and is_far.any():
        table.fail(
            np.argmax(is_far),
            f"it is from {depth[is_far][0]:g} m down, and {name} has one level, of no stated depth. If depth does not "
            "matter, set columns.depth = false. Otherwise choose the rows with `where`, or name the field's depth.",
        )
    readings.status[is_far] = Status.OUTSIDE


def _scale(readings: Readings, own: str, units: str | None, layout: Layout) -> float:
    try:
        return conversion(units, str(layout.coordinates[own].attrs.get("units", "")))[0]
    except InputError as error:
        readings.table.refuse(f"its places do not fit the coordinate {own}: {error}")


def _levels(readings: Readings, given: Places, layout: Layout, name: str) -> Places:
    """Each row by the first of the field's vertical coordinates that it can be placed on."""
    table = readings.table
    count = len(readings.values)
    uprights = layout.uprights or [str(layout.vertical)]
    found = {}
    for own in (own for own in uprights if own in given and own not in ("depth", "height", "pressure", "z")):
        found[own] = given[own] * (
            _scale(readings, own, _units(readings, own), layout) if own in layout.coordinates else 1
        )
    try:
        measured = [own for own in uprights if layout.scale(own).kind != "index" and own not in found]
        found |= {own: x for own in measured if (x := _measured(readings, given, layout, own)) is not None}
    except InputError as error:
        table.refuse(str(error).removeprefix(f"{table.path.name}: "))
    if "level" in given and "level" not in found:
        found |= _numbered(layout, given["level"] - 1)
    if "z" in given and not found:
        found[uprights[0]] = given["z"]
    depths = given.get("depth", given.get("height", np.full(count, np.nan)))
    unplaced = np.isnan(np.fmax.reduce([np.full(count, np.nan), *found.values()])) & ~np.isnan(readings.values)
    if np.any(unplaced & (depths == 0)):
        (own, surface), *_ = _numbered(layout, np.full(count, _surface_level(layout))).items()
        found[own] = np.where(unplaced & (depths == 0), surface, found.get(own, np.nan))
    stated = [
        key
        for key in ("depth", "height", "pressure")
        if key in given and np.any(unplaced & (np.nan_to_num(given[key]) != 0))
    ]
    if stated and not (measured and found):
        table.refuse(
            f"its {stated[0]}s cannot be placed on the levels {uprights[0]} of {name}. "
            f"Give {uprights[0]} itself, or name "
            "the model's depths or pressures in state.coordinates, or a file that has the terms of their formula in "
            "state.grid."
        )
    if not found:
        kind = layout.scale().kind.split()[-1]
        under_water = kind == "height" and np.nanmedian(layout.numbers(uprights[0])) < 0
        raise _needed(readings, name, [uprights[0] if kind == "index" else "depth" if under_water else kind])
    return {uprights[0]: np.full(count, np.nan)} | found


def _units(readings: Readings, key: str) -> str | None:
    table = readings.table
    return None if key in table.source.at else table.units.get(table.roles.get(key, ""))


def _level_means(layout: Layout, own: str) -> np.ndarray:
    dims = layout.coordinates[own].dims
    others = tuple(axis for axis, dim in enumerate(dims) if dim != layout.vertical_dim)
    return np.nanmean(np.nan_to_num(layout.numbers(own)), axis=others)


def _surface_level(layout: Layout) -> float:
    levels = _level_means(layout, str(layout.vertical))
    return float(np.argmax(levels) if layout.in_air else np.argmin(np.abs(levels)))


def _numbered(layout: Layout, numbers: np.ndarray) -> Places:
    """Levels that are counted from 0, along the dimension's own coordinate."""
    dim = str(layout.vertical_dim)
    if dim not in layout.coordinates:
        return {dim: numbers}
    knots = _level_means(layout, dim)
    return {dim: np.interp(numbers, np.arange(len(knots)), knots, left=1e30, right=1e30)}


def _measured(readings: Readings, given: Places, layout: Layout, own: str) -> np.ndarray | None:
    """The rows on the vertical coordinate `own`, or None if they give nothing that can be put on it."""
    scale = layout.scale(own)
    if scale.kind == "air pressure":
        return _air_pressure(readings, given, layout, own) if "pressure" in given else None
    if scale.kind == "water pressure" and "pressure" in given:
        return given["pressure"] * _scale(readings, own, _units(readings, "pressure"), layout)

    is_above_ground = scale.kind == "height" and not np.nanmedian(_level_means(layout, own)) < 0
    if is_above_ground:
        for key in ("height", "z"):
            if key in given:
                return _in_own_units(readings, given, layout, own, key)
        if "depth" in given and np.nanmax(np.abs(given["depth"])) > 0:
            return -_in_own_units(readings, given, layout, own, "depth")
        return None

    depth = _depth_in_metres(readings, given, layout, own)
    if depth is None:
        return None
    if scale.kind == "water pressure":
        slope = _metres_a_decibar(given)
        pressure = 2 * depth / (slope + np.sqrt(slope**2 - 4 * _COMPRESSION * depth))
        return pressure * _scale(readings, own, "dbar", layout)
    sign = 1 if scale.kind == "depth" else -1
    return sign * depth / (scale.size or 1)


def _in_own_units(readings: Readings, given: Places, layout: Layout, own: str, key: str) -> np.ndarray:
    """A bare number is in metres. But if its column has the coordinate's very name, it may be in that one's units."""
    size = layout.scale(own).size
    if _units(readings, key) or not size:
        return given[key] * _scale(readings, own, _units(readings, key), layout)
    if size != 1 and key == own:
        units = layout.coordinates[own].attrs["units"]
        readings.table.refuse(
            f"{key} has no units, and the model's is in {units}. Name it '{key} (m)' or '{key} ({units})'."
        )
    return given[key] / size


def _metres_a_decibar(given: Places) -> np.ndarray:
    """At the surface. Depth is p(this − _COMPRESSION p), by Saunders (1981)."""
    return 1 - (5.92 + 5.25 * np.sin(np.radians(given.get("lat", 45.0))) ** 2) * 1e-3


def _depth_in_metres(readings: Readings, given: Places, layout: Layout, own: str) -> np.ndarray | None:
    """Depth, height and the pressure of sea water stand in for each other."""
    scale = layout.scale(own)

    def metres(key: str) -> np.ndarray:
        if scale.kind == "water pressure":
            return given[key] * conversion(_units(readings, key), "m")[0]
        return (scale.size or 1) * _in_own_units(readings, given, layout, own, key)

    depth = None
    if "depth" in given:
        depth = metres("depth")
        if np.nanmax(depth, initial=0) <= 0:  # Some files count depths upward.
            depth = -depth
    elif "height" in given:
        depth = -metres("height")
    elif "z" in given and scale.kind != "water pressure":
        z = metres("z")
        counts_down = scale.kind == "depth" or np.nanmin(z, initial=0) >= 0
        depth = np.abs(z) if counts_down else -z

    if "pressure" in given and (depth is None or _has_sea_bed_for_depth(readings, given, depth)):
        pressure = given["pressure"] * conversion(_units(readings, "pressure"), "dbar")[0]
        return pressure * (_metres_a_decibar(given) - _COMPRESSION * pressure)
    return depth


def _has_sea_bed_for_depth(readings: Readings, given: Places, depth: np.ndarray) -> bool:
    """In a ship's tables, `depth` is the water's at the station, and the pressure says where the sample was."""
    table = readings.table
    named = [key for key in ("depth", "pressure") if key in table.source.columns or key in table.source.at]
    units = str(_units(readings, "pressure") or "dbar").lower()
    if named or not units.startswith("d"):
        return named == ["pressure"]
    known = np.isfinite(depth + given["pressure"])
    depth = depth[known]
    pressure = given["pressure"][known]
    found = known.any() and np.all(depth > 0.9 * pressure - 5) and np.any(depth > 1.1 * pressure + 5)
    if found:
        table.notes.append(f"{table.roles['pressure']} places the samples, since their depth is the sea bed's.")
    return bool(found)


def _air_pressure(readings: Readings, given: Places, layout: Layout, own: str) -> np.ndarray:
    """Bare numbers that fit the levels only as hectopascals, or only as pascals, are those."""
    pressure = given["pressure"]
    size = layout.scale(own).size
    if (units := _units(readings, "pressure")) or not size or np.isnan(pressure).all():
        return pressure * _scale(readings, own, units, layout)
    most = np.nanmax(pressure)
    if size == 1 and most <= 1100 and most < np.nanmin(layout.numbers(own)):
        units = "hPa"
    elif size == 100 and most > 2000:
        units = "Pa"
    if units:
        readings.table.notes.append(f"The pressures have no units, and fit the model's levels as {units}.")
    return pressure * _scale(readings, own, units, layout)

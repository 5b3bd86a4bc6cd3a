"""What a coordinate measures, by its CF attributes or else by its usual names."""

import re
from collections.abc import Mapping
from typing import Any

_NAMES = {
    "lon": r"(nav_|x|geo|t|u)?lon(g|gitude)?(_?(rho|psi|[chtuvwq])|_\d)?|[ex]lon|glam[tuvf]",
    "lat": r"(nav_|x|geo|t|u)?lat(itude)?(_?(rho|psi|[chtuvwq])|_\d)?|[ny]lat|gphi[tuvf]",
    "vertical": r"z(_?(rho|[ltwi]|lev))?|dep(th|h)[tuvw]?|lev(el)?s?|plev|pres(sure)?(_level)?|isobaric.*|height"
    r"|alt(itude)?|sig(ma|lay|lev)|s_(rho|w)|nav_lev|st_ocean",
    "time": r"t|(ocean_|valid_|date_?)?time(_counter|s)?|date|cycle|record",
    "member": r"n?_?mem(bers?)?|member_id|n?_?ens(emble)?(_members?)?|realizations?|number|snapshots?|samples?",
    "x": r"x(_?(rho|[chtuvq]))?|easting",
    "y": r"y(_?(rho|[chtuvq]))?|northing",
}
_STANDARD_NAMES = {
    "lon": "longitude",
    "lat": "latitude",
    "vertical": r"depth|height|altitude|air_pressure|sea_water_pressure|(ocean|atmosphere)_.*coordinate.*",
    "time": "time",
    "member": "realization",
    "x": "projection_x_coordinate|grid_longitude",
    "y": "projection_y_coordinate|grid_latitude",
}
_UNITS = {"lon": r"degrees?[_ ]?(east|e)", "lat": r"degrees?[_ ]?(north|n)", "time": r"\w+ (since|after|from|ref) .*"}
_PRESSURE_UNITS = {"pa", "hpa", "kpa", "mb", "mbar", "millibar", "millibars", "bar", "dbar", "decibar", "decibars"}


def _match(patterns: Mapping[str, str], text: object) -> str | None:
    word = str(text).strip().lower()
    return next((role for role, pattern in patterns.items() if re.fullmatch(pattern, word)), None)


def role_of(name: object, attributes: Mapping[str, Any] | None = None) -> str | None:
    """One of "lon", "lat", "vertical", "time", "member", "x" and "y", or None."""
    attributes = attributes or {}
    stated = _match(_STANDARD_NAMES, attributes.get("standard_name")) or _match(_UNITS, attributes.get("units"))
    named = _match(_NAMES, name)
    axis = str(attributes.get("axis")).upper()
    if stated or ("standard_name" in attributes and not (named or "axis" in attributes)):
        return stated
    if named in ("lon", "lat"):
        return named
    marked = {"X": "x", "Y": "y", "Z": "vertical", "T": "time"}.get(axis)
    return marked or ("vertical" if "positive" in attributes else named)


def vertical_kind(name: str, attributes: Mapping[str, Any]) -> str:
    """One of "depth", "height", "pressure", and "index" for sigma layers and numbered levels."""
    units, standard = (str(attributes.get(key, "")).lower() for key in ("units", "standard_name"))
    words = f"{name.lower()} {standard}"
    direction = str(attributes.get("positive", "")).lower()
    if units in _PRESSURE_UNITS or re.search("pres|plev|isobaric", words):
        return "pressure"
    if "coordinate" in standard or (re.match(r"sig|s_|lev", words) and units in ("", "1", "level")):
        return "index"
    if direction:
        return "depth" if direction == "down" else "height"
    return "depth" if re.search(r"dep|nav_lev|st_ocean", words) else "height"


def is_reference_time(name: object, attributes: Mapping[str, Any]) -> bool:
    """Whether it is the time at which a forecast began, and not the time that its values are of."""
    words = f"{name} {attributes.get('standard_name')}".lower()
    return re.search(r"(ref(erence)?|init(ial(i[sz]ation)?)?|issued?|base)[_ ]?(time|date)", words) is not None


def is_lead_time(name: object, attributes: Mapping[str, Any]) -> bool:
    """Whether it is the time from the start of a forecast."""
    is_named_so = re.fullmatch(r"step|lead(_?time)?|forecast_(period|hour)", str(name).lower())
    return attributes.get("standard_name") == "forecast_period" or is_named_so is not None

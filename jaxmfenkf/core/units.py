"""Converting between the units that files state."""

import re

from jaxmfenkf.core.errors import InputError

_SPELLINGS = {
    r"(°|º|deg(rees?)?[ _.]?)?(c|celsius|centigrade)": "degC",
    r"(°|º|deg(rees?)?[ _.]?)?(f|fahrenheit)": "degF",
    r"(°|º|deg(rees?)?[ _.]?)?(k|kelvins?)": "K",
    r"°|deg(rees?)?[ _]?(t|true|north|n)?": "degree",
    r"cfs|cusecs?": "ft3/s",
    r"cms|cumecs?": "m3/s",
    r"mb|mbars?": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"kts?|kn": "knot",
    r"mph": "mile/hour",
    r"nmi": "nautical_mile",
    r"met(re|er)s?": "m",
    r"percent|pct": "%",
    r"ppmv?": "1e-6",
    r"ppbv?": "1e-9",
    r"fraction|unitless|dimensionless|\(?0 ?- ?1\)?": "1",
    r"its-?90|ipts-?68": "degC",
}
# Salinity is written in all of these, with the same numbers.
_SALINITY = r"psu|pss(-?78)?|ppt|1(\.0*)?e-0?3|0\.001|g ?/ ?kg|g[ .]kg\^?-1|‰|1|unitless|dimensionless"
_ONLY_SALINITY = r"psu|pss(-?78)?|ppt"
_SCALED = re.compile(
    r"(\d*\.?\d+(?:e[+-]?\d+)?|10\^[+-]?\d+|1/10+|tenths?|hundredths?)(?: of)?(?: an?)?[ *]*(\D.*)", re.I
)
_WORDS = {"tenth": 0.1, "hundredth": 0.01, "1/10": 0.1, "1/100": 0.01, "1/1000": 0.001}
_DIFFERENCE = re.compile(r"anomal|difference|increment|perturbation|change|tendency|standard_error|range")


def _spelled(units: str) -> str:
    text = units.strip().replace("**", "^").replace("²", "2").replace("³", "3").replace("µ", "u").replace("μ", "u")
    return next((usual for pattern, usual in _SPELLINGS.items() if re.fullmatch(pattern, text.lower())), text)


def _factored(units: str) -> tuple[float, str]:
    """Tenths of a degree are a factor on degrees. UDUNITS would scale the zero point too."""
    match = _SCALED.fullmatch(_spelled(units))
    if match is None or _spelled(match[2]) not in ("degC", "degF", "K", "degree", "hPa", "mm", "m", "m/s", "%", "knot"):
        return 1.0, _spelled(units)
    number = match[1].lower().removesuffix("s")
    return _WORDS.get(number) or float(number.replace("10^", "1e")), _spelled(match[2])


def is_salinity(*descriptions: object) -> bool:
    """From a quantity's names."""
    return bool(re.search(r"sal[it]|\b(p?sal|sss|so|soce|s[nb]?|sos)\b", " ".join(map(str, descriptions)).lower()))


def is_difference(*descriptions: object) -> bool:
    """From a quantity's standard name and `units_metadata`. A difference of 1 K is one of 1 °C."""
    return bool(_DIFFERENCE.search(" ".join(map(str, descriptions)).lower()))


def conversion(source: str | None, target: str | None, *, salinity: bool = False) -> tuple[float, float]:
    """(scale, offset) from one unit to another, or no change unless both are stated."""
    if not source or not target or _spelled(source) == _spelled(target):
        return 1.0, 0.0
    words = [units.strip().lower() for units in (source, target)]
    salinity = salinity or any(re.fullmatch(_ONLY_SALINITY, word) for word in words)
    if salinity and all(re.fullmatch(_SALINITY, word) for word in words):
        return 1.0, 0.0
    from cf_units import Unit, suppress_errors

    source_factor, source_name = _factored(source[:100])
    target_factor, target_name = _factored(target[:100])
    with suppress_errors():
        try:
            first, second = (Unit(name.replace("‰", "1e-3")) for name in (source_name, target_name))
            zero, one, two = (float(first.convert(x, second)) for x in (0.0, 1024.0, 2048.0))
            # UDUNITS also converts a unit to its inverse, and takes angles for plain numbers.
            linear = abs(two - 2 * one + zero) <= 1e-9 * abs(two)
            if linear and (first == second or "degree" not in (first, second) or "rad" in source + target):
                return (one - zero) / 1024 * source_factor / target_factor, zero / target_factor
        except ValueError:
            pass
    raise InputError(f"{source!r} cannot be converted to {target!r}.")


def size_in(units: object, base: str) -> float | None:
    """How many of `base` one unit is, if it measures the same thing."""
    try:
        return conversion(str(units), base)[0] if units else None
    except InputError:
        return None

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
}
# Salinity is written in all of these, with the same numbers.
_SALINITY = r"psu|pss(-?78)?|ppt|1(\.0*)?e-0?3|0\.001|g ?/ ?kg|g[ .]kg\^?-1|‰|1|unitless|dimensionless"


def _spelled(units: str) -> str:
    text = units.strip().replace("**", "^").replace("²", "2").replace("³", "3").replace("µ", "u").replace("μ", "u")
    return next((usual for pattern, usual in _SPELLINGS.items() if re.fullmatch(pattern, text.lower())), text)


def conversion(source: str | None, target: str | None) -> tuple[float, float]:
    """(scale, offset) from one unit to another, or no change unless both are stated."""
    if not source or not target or _spelled(source) == _spelled(target):
        return 1.0, 0.0
    if all(re.fullmatch(_SALINITY, units.strip().lower()) for units in (source, target)):
        return 1.0, 0.0
    from cf_units import Unit, suppress_errors

    with suppress_errors():
        try:
            first, second = (Unit(_spelled(units[:100])) for units in (source, target))
            zero, one, two = (float(first.convert(x, second)) for x in (0.0, 1024.0, 2048.0))
            # UDUNITS also converts a unit to its inverse, and takes angles for plain numbers.
            if abs(two - 2 * one + zero) <= 1e-9 * abs(two) and ("degree" in (first, second)) <= (
                "rad" in source + target
            ):
                return (one - zero) / 1024, zero
        except ValueError:
            pass
    raise InputError(f"{source!r} cannot be converted to {target!r}.")

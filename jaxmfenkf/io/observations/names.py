"""What a column holds, going by its name."""

import re
from collections.abc import Iterable

from jaxmfenkf.geometry.roles import role_of

CLOCK = ("cycle", "date", "time", "year", "month", "day", "day_of_year", "hour", "minute", "second", "zone")
PLACE = ("lon", "lat", "depth", "height", "pressure", "x", "y", "z", "index")
ROLES = ("value", "error", "variance", "flag", "quantity", "units", *CLOCK, *PLACE)

ERROR = r"(obs_|std_|standard_|value_)?(err(or)?s?|sigma|unc(ertainty)?|sd|std(ev|_dev|dev)?|noise|rmse?)(_std|_sd)?"
VARIANCE = r"(obs_)?(err(or)?_)?var(iance)?"
FLAG = r"(qc|qa|q|qf|quality|qual|qualifiers?|status|flags?|cd)(_(flags?|code|level|control|agg))?"
_ZONED = r"(_(utc|gmt|z|local|iso|[a-z]{1,2}[sd]t))?"
_PATTERNS = {
    "cycle": "cycle",
    "zone": r"tz(_cd|_code)?|(time_?)?zone|utc_offset",
    "time": rf"(obs_?|observation_|valid_|sample_|measurement_|unix_|utc_|local_|epoch_)?"
    rf"(date_?time|time(_?stamp)?){_ZONED}"
    r"|iso_time|epoch|mjd|jd|juld|hhmm|zeit|heure|dec(imal)?_?(year|date)",
    "date": rf"(obs_?|observation_|sample_|measurement_|utc_|local_)?date{_ZONED}|datum|fecha|yyyymmdd(hh(mm)?)?",
    "year": "year|yr|yy|yyyy",
    "month": "month|mon|mo|mnth",
    "day": "day|dd|dy",
    "day_of_year": "doy|yday|jday|day_of_year|julian_day",
    "hour": "hour|hh|hr",
    "minute": "minute|mn|mi",
    "second": "second|ss|sec",
    "lon": r"(dec_|station_|site_)?(lon|lng|long|longitude)(_(dd|deg|degrees?|e|east|va|decimal))*",
    "lat": r"(dec_|station_|site_)?(lat|latitude)(_(dd|deg|degrees?|n|north|va|decimal))*",
    "depth": r"dep(th|h)(_m)?",
    "height": r"(height|alt|altitude)(_m)?",
    "pressure": r"pres(s|sure)?(_(adjusted|dbar|hpa|pa))?|plev|ctdprs|prdm",
    "z": "z",
    "index": "index",
    "quantity": r"variable(_name)?|parameter(_name|_code)?|param|quantity|element|datatype|field",
    "units": r"units?|uom",
    "value": r"value|data_?value|obs_?value|result|observation|measurement",
}
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")


def bracketed(name: str) -> str | None:
    if (match := _BRACKETS.search(name)) and match.start():
        return match[1].strip()
    return None


def plain(name: str) -> str:
    """Without case, punctuation, or a unit in brackets."""
    return re.sub(r"[\W_]+", "_", (_BRACKETS.sub("", name) or name).lower()).strip("_")


def role_named(name: str) -> str | None:
    word = plain(name[:200])
    found = next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, word)), None)
    return found or (role if (role := role_of(word)) in ("lon", "lat", "x", "y") else None)


def roles_named(names: Iterable[str]) -> dict[str, list[str]]:
    """`mm` is the month after a year, and the minute after an hour."""
    found: dict[str, list[str]] = {}
    last = None
    for name in names:
        role = role_named(name)
        if plain(name) in ("mm", "min", "m", "d", "h"):
            role = {"year": "month", "month": "day", "day": "hour", "hour": "minute"}.get(str(last))
            role = role if role and role[0] == plain(name)[0] else None
        if role:
            found.setdefault(role, []).append(name)
        last = role
    return found


def companions(value: str, names: Iterable[str], pattern: str) -> list[str]:
    """Those such as TEMP_QC and qc_temp, for TEMP."""
    own = re.escape(plain(value))
    return [name for name in names if re.fullmatch(f"{own}_?({pattern})|({pattern})_{own}", plain(name))]

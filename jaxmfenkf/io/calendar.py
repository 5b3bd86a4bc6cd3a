"""The link between model time and dates."""

import re
import warnings
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.units import size_in

_DATE = re.compile(
    r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?(?:[T _]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:Z|UTC|GMT)? *(?:([+-]|(?<= )(?=\d))(\d\d?)(?::?(\d\d))?)?",
    re.I,
)
_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86400.0),
    **dict.fromkeys(("w", "week"), 604800.0),
}


def seconds_per_unit(time_unit: str, name: str = "time_unit") -> float:
    """The length of a phrase such as "day" or "6 hours"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([mun]s|[a-z]+?)s?\s*", time_unit.lower())
    if not match or match[2] not in _SECONDS or float(match[1] or 1) == 0:
        raise InputError(f'{name} = {time_unit!r} is not a length of time. Write it like "1 day" or "6 hours".')
    return float(match[1] or 1) * _SECONDS[match[2]]


def parse_start(start: Any) -> Any:
    import pandas as pd

    try:
        return pd.to_datetime(str(start), format="ISO8601", utc=True)
    except ValueError:
        raise InputError(f"start = {start!r} is not a date. Write it like 2024-03-31 or 2024-03-31T18:00.") from None


def calendar_named(name: str) -> str:
    """The usual spelling of a CF calendar."""
    aliases = {"gregorian": "standard", "365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
    calendar = aliases.get(name.lower(), name.lower())
    check_choice("calendar", calendar, ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"])
    return calendar


def seconds_at(date: str, calendar: str = "standard") -> float:
    """Since 1970, counted in `calendar`. A day that its month does not have there is the month's last."""
    import cftime

    match = _DATE.fullmatch(date.strip())
    if match is None or not (1 <= int(match[2] or 1) <= 12 and 1 <= int(match[3] or 1) <= 31):
        raise InputError(f"{date!r} is not a date. Write it like 2024-03-31 or 2024-03-31T18:00.")
    year, month, day = (int(part or 1) for part in match.groups()[:3])
    hour, minute, second = (float(part or 0) for part in match.groups()[3:6])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = cftime.datetime(year, month, 1, calendar=calendar_named(calendar), has_year_zero=year == 0 or None)
        later = cftime.datetime(
            year + month // 12, month % 12 + 1, 1, calendar=first.calendar, has_year_zero=first.has_year_zero
        )
        epoch = cftime.datetime(1970, 1, 1, calendar=first.calendar, has_year_zero=first.has_year_zero)
        try:
            days = (first.replace(day=day) - epoch).days
        except ValueError:
            days = (later - epoch).days - 1
    offset = (-1 if match[7] == "-" else 1) * (3600 * int(match[8] or 0) + 60 * int(match[9] or 0))
    return 86400 * days + 3600 * hour + 60 * minute + second - offset


def date_at(seconds: float, calendar: str = "standard") -> str:
    """In ISO 8601, to the second."""
    import cftime

    return cftime.num2date(round(seconds), "seconds since 1970-01-01", calendar_named(calendar)).isoformat() + "Z"


def time_units(units: object) -> str:
    """With "since" for every word that UDUNITS takes in its place."""
    return re.sub(r"(?i)\s+(since|after|from|ref)\s+(?=[-+]?\d)|\s*@\s*(?=\d{4})", " since ", str(units), count=1)


def _origin(since: str, calendar: str) -> tuple[str, float]:
    """A date that `seconds_at` reads, and the seconds to add to it. UDUNITS reads the rarer forms."""
    if _DATE.fullmatch(since) and not re.match(r"[\d-]+[T ]+\d{3}", since):
        return since, 0.0
    from cf_units import Unit, suppress_errors

    try:
        with suppress_errors():
            seconds = float(Unit(f"seconds since {since[:100]}").convert(0.0, Unit("seconds since 1970-01-01")))
    except ValueError:
        raise InputError(f"{since!r} is not a date. Write it like 2024-03-31 or 2024-03-31T18:00.") from None
    if since.startswith("-") and calendar_named(calendar) == "standard":
        return "1970-01-01", seconds
    return date_at(seconds), seconds - round(seconds)


def decode_times(numbers: np.ndarray, units: str, calendar: str = "standard") -> np.ndarray:
    """CF times as seconds since 1970. Months and years are the calendar's own, and so differ in length."""
    step, _, since = (part.strip() for part in time_units(units).partition(" since "))
    since, rest = _origin(since, calendar)
    origin = seconds_at(since, calendar) + rest
    if not re.fullmatch(r"(?i)(calendar_|common_)?(month|year)s?", step):
        try:
            length = seconds_per_unit(step)
        except InputError:
            if (length := size_in(step, "s") or 0) <= 0:
                raise
        return np.round(origin + np.asarray(numbers, float) * length, 3)
    year, month = (int(part or 1) for part in _DATE.fullmatch(since).groups()[:2])  # type: ignore[union-attr]
    months = 12 * year + month - 1 + np.asarray(numbers, float) * (12 if "year" in step.lower() else 1)
    months = np.where((months >= 12) & (months < 12 * 9999), months, np.nan)
    knots = np.unique(np.floor([12 * year + month - 1, *months[~np.isnan(months)]])[:, None] + [0, 1]).astype(int)
    starts = [seconds_at(f"{knot // 12}-{knot % 12 + 1}-1", calendar) for knot in knots]
    return np.round(np.interp(months, knots, starts) + origin - seconds_at(f"{year}-{month}-1", calendar), 3)

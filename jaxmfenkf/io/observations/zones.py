"""Time zones, as files and users write them."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

_HOURS = {
    0: "utc ut gmt z zulu wet",
    1: "cet met mez west bst wat",
    2: "cest mest mesz eet sast cat",
    3: "eest msk eat",
    8: "awst hkt sgt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
    -2.5: "ndt",
    -3: "adt brt",
    -3.5: "nst",
    -4: "ast edt",
    -5: "est cdt",
    -6: "cst mdt",
    -7: "mst pdt",
    -8: "pst akdt",
    -9: "akst",
    -10: "hst",
}
_OFFSETS = {name: 3600.0 * hours for hours, names in _HOURS.items() for name in names.split()}
# Each is the name of several zones. The offsets above are North America's and Britain's.
SHARED_NAMES = {"cst", "ast", "bst"}

Zone = float | datetime.tzinfo


def parse_zone(text: str) -> Zone | None:
    """Seconds east of Greenwich, or a region with its summer time. UTC+2 is two hours ahead."""
    word = text.strip().strip("()").lower()
    if match := re.fullmatch(r"(?:utc|gmt|ut)? ?([+-]?) ?(\d\d?)(?::?([0-5]\d)|(\.\d+))?(?: ?h)?", word):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        return (-3600 if match[1] == "-" else 3600) * hours if hours <= 14 else None
    if re.fullmatch(r"[a-z]+(/[\w+-]+){1,2}", word):
        try:
            return zoneinfo.ZoneInfo(text.strip().strip("()"))
        except (KeyError, ValueError, OSError):
            return None
    return _OFFSETS.get(word)


def zone_in(phrase: str) -> str | None:
    """The zone that a phrase such as "MET/CET" or "Central European Time (UTC+1)" names. Local time is one, unknown."""
    for text in (phrase.strip(), *re.findall(r"\(([^()]*)\)", phrase)):
        if text[:1].isalpha() and parse_zone(text) is not None:
            return text
        offsets = {parse_zone(name) for name in text.split("/")}
        if text[:1].isalpha() and len(offsets) == 1 and None not in offsets:
            return text.split("/")[0]
    first = next(iter(phrase.split()), "")
    if len(first) > 2 and first.isupper() and parse_zone(first) is not None:
        return first
    if re.fullmatch(r"(?i)local.*|l[sd]t(\W.*)?|.*\b(standard|daylight) time.*", phrase.strip()):
        return phrase.strip()
    return None


def to_utc(seconds: np.ndarray, zone: Zone) -> np.ndarray:
    """NaN for a local time that never was, or that was twice if the order of the rows does not tell which."""
    if isinstance(zone, int | float):
        return seconds - zone
    local = pd.DatetimeIndex(pd.to_datetime(np.round(seconds * 1e3), unit="ms"))
    try:
        placed = local.tz_localize(zone, ambiguous="infer", nonexistent="NaT")
    except Exception:  # Which error it is depends on the version of pandas.
        placed = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return (placed.tz_convert(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")

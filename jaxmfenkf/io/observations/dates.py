"""Dates and times of day in text."""

import contextlib
import datetime
import re
import warnings

import numpy as np
import pandas as pd

from jaxmfenkf.io.observations.table import BLANKS, Table
from jaxmfenkf.io.observations.zones import SHARED_NAMES, parse_zone

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?(Z|\+00:00)?")
_BEFORE_CLOCK = re.compile(r"[T_ ,](?=\d\d?:\d\d)|(?<=\d{8})T|(?<=[-/.]\d\d)[T ](?=\d\d?(?:$|Z|-|h))")
_CLOCK = re.compile(r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)? ?(?:([ap])\.?m\.?)? ?(.*)", re.I)
_RANGE = re.compile(r"(\d\d?)(?::(\d\d))? ?[-–] ?(\d\d?)(?::(\d\d))?")
_DAY = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)")
_EPOCH = datetime.date(1970, 1, 1)


def seconds_of(instants: np.ndarray) -> np.ndarray:
    return (instants - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def plain_instants(cells: pd.Series) -> tuple[np.ndarray, bool] | None:
    """The instants and whether they are in UTC, if all cells are a date and time in the same ISO form. It is quick."""
    first = cells.iloc[0]
    if not (isinstance(first, str) and (form := _ISO.fullmatch(first)) and form[1]):
        return None
    import pyarrow as pa
    import pyarrow.compute

    with contextlib.suppress(pa.ArrowException):
        text = pa.array(cells)
        if len(pyarrow.compute.utf8_length(text).drop_null().unique()) == 1:
            instants = text.cast(pa.timestamp("us", form[4] and "UTC")).cast(pa.timestamp("us"))
            return instants.to_numpy(zero_copy_only=False), bool(form[4])
    return None


def text_dates(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since 1970, and whether each row states its own zone, which is then applied."""
    column = table.columns[name]
    if isinstance(column[0], str) and (form := _ISO.fullmatch(column[0])) and not table.source.time_format:
        with contextlib.suppress(ValueError, TypeError, OverflowError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")
            pattern = "%Y-%m-%d" + (form[1] or "")[:1] + "%H:%M" * bool(form[1]) + ":%S" * bool(form[2])
            instants = pd.to_datetime(column, format=pattern + ".%f" * bool(form[3]) + (form[4] or ""))
            return seconds_of(instants.to_numpy()), np.full(len(column), bool(form[4]))
    codes, cells = table.distinct(name)
    if "%" in (pattern := table.source.time_format or ""):
        try:
            instants = pd.to_datetime(cells, format=pattern, errors="coerce", utc=True).tz_convert(None)
        except (ValueError, re.error) as error:
            table.refuse(f"time_format = {pattern!r} is not valid ({error}).")
        seconds = seconds_of(instants.to_numpy())
        zoned = np.full(len(cells), "%z" in pattern.lower())
    else:
        pairs = [[*_BEFORE_CLOCK.split(_year_first(cell[:80]), 1), ""] for cell in cells]
        day_codes, days = pd.factorize(np.array([pair[0].strip(" ,") for pair in pairs], object))
        clock_codes, clocks = pd.factorize(np.array([pair[1] for pair in pairs], object))
        into_day, zoned = clock_times(table, name, list(clocks))
        day_first = _day_first(table, name, list(days), day_codes[codes])
        seconds = np.array([_day(day, day_first) for day in days])[day_codes] + into_day[clock_codes]
        zoned = zoned[clock_codes]
    blank = np.array([cell.lower() in BLANKS for cell in cells])
    advice = "is not a date. Write it like 2024-03-31 18:00" + ("." if table.keys else ", or give time_format.")
    table.require((blank | ~np.isnan(seconds))[codes], name, np.array(cells, object)[codes], advice)
    return seconds[codes], zoned[codes]


def _year_first(cell: str) -> str:
    """For dates such as Tue Apr 28 12:24:50 CEST 2020."""
    if cell[:1].isalpha():
        return re.sub(r"^(.*?) +(\d\d:\d\d.*) (\d{4})$", r"\1 \3 \2", cell)
    return cell


def clock_times(table: Table, name: str, cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Seconds into the day, less the zone's offset if one follows; and whether one does."""
    spans = [match for cell in cells if (match := _RANGE.fullmatch(cell))]
    lengths = {(int(x[3]) * 60 + int(x[4] or 0) - int(x[1]) * 60 - int(x[2] or 0)) % 1440 for x in spans}
    later = all(int(x[3]) >= int(x[1]) or int(x[3]) == 0 for x in spans)
    if spans and not table.source.zone and ((later and len(lengths) == 1) or any(int(x[3]) > 12 for x in spans)):
        table.refuse(
            f"{name} holds {spans[0][0]!r}, which may be a range of hours or an offset from UTC. "
            "Give one time for each row, such as the middle, and write an offset after the seconds: 12:00:00-05:00."
        )
    seconds = np.full(len(cells), np.nan)
    zoned = np.zeros(len(cells), bool)
    for index, cell in enumerate(cells):
        match = _CLOCK.fullmatch(cell or "0")
        if match is None:
            continue
        hour, minute, second = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
        if match[4] and hour <= 12:
            hour = hour % 12 + 12 * (match[4].lower() == "p")
        if match[5] and not match[5][0].isdigit():
            zone = parse_zone(match[5])
        elif match[5]:
            zone = None
        else:
            zone = 0.0
        if match[5].lower() in SHARED_NAMES and table.source.zone:
            zone = parse_zone(table.source.zone)
        elif match[5].lower() in SHARED_NAMES and not zoned.any():
            check_shared_name(table, match[5])
        if isinstance(zone, float) and minute < 60 and second < 61 and hour + minute / 60 + second / 3600 <= 24:
            seconds[index] = 3600 * hour + 60 * minute + second - zone
            zoned[index] = bool(match[5])
    return seconds, zoned


def check_shared_name(table: Table, name: str) -> None:
    """CST is China's too, AST Arabia's and BST Bangladesh's. The USGS's column `tz_cd` is of the United States."""
    if table.roles.get("zone") != "tz_cd":
        hours = float(parse_zone(name)) / 3600  # type: ignore[arg-type]
        table.refuse(f'{name} is the name of several time zones. Say which, as in zone = "UTC{hours:+g}".')


def _day(text: str, day_first: bool) -> float:
    try:
        if match := _DAY.fullmatch(text):
            year = int(match[3]) + (len(match[3]) == 2) * (1900 if int(match[3]) > 68 else 2000)
            day = datetime.date(year, int(match[1 + day_first]), int(match[2 - day_first]))
        elif match := re.fullmatch(r"(\d{4})([-/. ]?)(\d\d?)\2(\d\d?)", text):
            day = datetime.date(int(match[1]), int(match[3]), int(match[4]))
        elif re.fullmatch(r"\d{4}[-/]\d\d", text) or (
            re.search("[A-Za-z]{3}", text) and re.search(r"\d{4}|\d-\w+-\d", text)
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                return pd.Timestamp(text).timestamp()
        else:
            return np.nan
    except (ValueError, OverflowError, Warning):
        return np.nan
    return 86400.0 * (day - _EPOCH).days


def _day_first(table: Table, name: str, days: list[str], codes: np.ndarray) -> bool:
    matches = {code: match for code, day in enumerate(days) if (match := _DAY.fullmatch(day))}
    if table.source.date_order or not matches:
        return table.source.date_order == "day-first"
    leads, seconds = (any(int(match[group]) > 12 for match in matches.values()) for group in (1, 2))
    if leads == seconds and any(int(match[1]) != int(match[2]) for match in matches.values()):
        table.fail(
            np.argmax(codes == min(matches)),
            f"in {name} = {days[min(matches)]!r} the day or the month may come first. "
            f'Set {table.keys}date_order to "day-first" or "month-first".',
        )
    return leads

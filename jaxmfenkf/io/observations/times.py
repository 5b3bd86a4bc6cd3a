"""When each row was observed."""

import contextlib
import re
from typing import Literal, NamedTuple

import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.core.fills import with_plain_exponents
from jaxmfenkf.io.calendar import calendar_named, date_at, decode_times, seconds_per_unit, time_units
from jaxmfenkf.io.observations.dates import check_shared_name, clock_times, seconds_of, text_dates
from jaxmfenkf.io.observations.names import bracketed, plain
from jaxmfenkf.io.observations.table import BLANKS, Table
from jaxmfenkf.io.observations.zones import SHARED_NAMES, Zone, parse_zone, to_utc, zone_in

_COUNTS = {
    "serial": "days since 1899-12-30",
    "unix": "seconds since 1970-01-01",
    "unix-ms": "milliseconds since 1970-01-01",
    "mjd": "days since 1858-11-17",
}
_FORMATS = (*_COUNTS, "digits", "year", "model")
_YEARS = (-6.2e10, 2.5e11)  # From 0005 to 9892, in seconds since 1970.


class Times(NamedTuple):
    """Dates are seconds since 1970 in `calendar`, "elapsed" is seconds since the start, and "model" its own units."""

    numbers: np.ndarray
    kind: Literal["date", "elapsed", "model", "cycle"]
    calendar: str = "standard"

    @property
    def span(self) -> str:
        """A sentence for messages."""
        if np.isnan(self.numbers).all():
            ends = []
        else:
            ends = [np.nanmin(self.numbers), np.nanmax(self.numbers)]
        words = [date_at(end, self.calendar) if self.kind == "date" else f"{end:g}" for end in ends]
        return f" Its times run from {words[0]} to {words[1]}." if words else ""


def holds_numbers(table: Table, name: str) -> bool:
    if not table.is_text(name):
        return table.columns[name].dtype.kind != "M"
    cell = next((str(x) for x in table.columns[name][:1000] if str(x).strip().lower() not in BLANKS), "")
    if re.fullmatch(r"\s*[+-]?\d*\.\d*[+-]\d{3}\s*", cell):
        cell = with_plain_exponents(cell)
    return not re.search(r"\d[-/:T]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d|\d.*[A-Za-z]{3}", cell[:80])


@np.errstate(invalid="ignore")  # Infinite numbers are refused as times further on.
def read_times(table: Table, dated: bool) -> Times | None:
    """`dated` says that dates are expected, so that bare numbers which look like them are."""
    roles = table.roles
    zoned = np.zeros(len(table.rows), bool)
    if {"date", "time", "hour"} <= set(roles) and not holds_numbers(table, roles["hour"]):
        del roles["time"]  # Beside a date and a time of day, as in Raven's output, it counts the model's steps.
    if "cycle" in roles:
        return Times(table.numbers(roles["cycle"], whole=True), "cycle")
    name = roles.get("date") or roles.get("time")
    whole_time = "time" in roles and not _is_time_of_day(table, roles["time"])
    if "year" in roles and "date" not in roles and not whole_time:
        seconds = _from_parts(table)
    elif name is None:
        return None
    else:
        if whole_time:
            name = roles["time"]
        if holds_numbers(table, name) and "%" not in (table.source.time_format or ""):
            times = _from_numbers(table, name, dated or name == roles.get("date"))
            units = table.units.get(name, "").lower()
            states_zone = re.search(r"(z|utc|gmt|:\d\d(\.\d*)? *[+-]\d[\d:]*)$", units.strip())
            if times.kind != "date" or (" since " in units and (states_zone or not _zone_of_counts(table))):
                return times
            if " since " in units:
                return times._replace(numbers=_in_utc(table, times.numbers, zoned))
            seconds = times.numbers
        elif table.is_text(name) or table.columns[name].dtype.kind != "M":
            seconds, zoned = text_dates(table, name)
        else:
            seconds = seconds_of(table.columns[name])
            zoned = zoned | (name in table.zoned)
    if not whole_time and not np.any(seconds % 86400 > 0):
        into_day, zoned_clock = _time_of_day(table)
        seconds = seconds + into_day
        zoned = zoned | zoned_clock
    return Times(
        _checked(table, np.where(zoned, seconds, _in_utc(table, seconds, zoned))), "date", "proleptic_gregorian"
    )


def _checked(table: Table, seconds: np.ndarray) -> np.ndarray:
    sound = np.isnan(seconds) | ((seconds > _YEARS[0]) & (seconds < _YEARS[1]))
    table.require(sound, "The time in seconds since 1970", seconds, "is in no year from 5 to 9892.")
    return np.round(seconds, 3)


def _is_time_of_day(table: Table, name: str) -> bool:
    if not {"date", "year"} & set(table.roles) or table.columns[name].dtype.kind == "M":
        return False
    cells = [str(x).strip() for x in table.columns[name][:1000]]
    return " since " not in table.units.get(name, "") and not any(
        re.match(r"\d+[-/]\d+[-/]|\d{7}|\d+\.\d+\.\d{4}", x) for x in cells
    )


def _time_of_day(table: Table) -> tuple[np.ndarray, np.ndarray]:
    roles = table.roles
    seconds = np.zeros(len(table.rows))
    zoned = np.zeros(len(table.rows), bool)
    parts = {roles[role]: size for role, size in {"hour": 3600, "minute": 60, "second": 1}.items() if role in roles}
    for name, size in ({roles["time"]: 3600} if "time" in roles else parts).items():
        if not holds_numbers(table, name):
            codes, cells = table.distinct(name)
            own, zoned = (x[codes] for x in clock_times(table, name, cells))
            table.require(~np.isnan(own), name, np.array(cells, object)[codes], "is not a time of day, such as 18:00.")
            seconds += own
            continue
        numbers = table.numbers(name)
        most = np.nanmax(numbers, initial=0)
        if size == 3600 and most > 24:  # hhmm or hhmmss
            hours, rest = np.divmod(numbers * (1 if most > 2400 else 100), 10000)
            table.require(~((hours > 24) | (rest >= 6000) | (rest % 100 >= 60)), name, numbers, "is not a time of day.")
            seconds += 3600 * hours + 60 * (rest // 100) + rest % 100
        elif name == roles.get("time") and most <= 1 and np.any(numbers % 1 > 0):  # A spreadsheet's share of a day.
            seconds += np.round(86400 * numbers)
        else:
            table.require(
                ~((numbers < 0) | (numbers > (24 if size == 3600 else 60))), name, numbers, "is out of range."
            )
            seconds += size * numbers
    return seconds, zoned


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Seconds since 1970, and NaN for a day that there never was."""
    known = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & ((year + month) % 1 == 0)
    first = np.where(known, 12 * (year - 1970) + month - 1, 0).astype("i8").astype("M8[M]")
    start = seconds_of(first.astype("M8[D]"))
    end = seconds_of((first + 1).astype("M8[D]"))
    return np.where(known & (start + 86400 * (day - 1) < end), start + 86400 * (day - 1), np.nan)


def _from_parts(table: Table) -> np.ndarray:
    roles = table.roles
    ones = np.ones(len(table.rows))
    year, month, day, number = (
        table.numbers(roles[role], whole=True) if role in roles else ones
        for role in ("year", "month", "day", "day_of_year")
    )
    year = np.where(year < 100, year + np.where(year > 68, 1900, 2000), year)
    if "month" not in roles and "day" in roles:
        day, number = ones, day
    seconds = _decimal_years(year) if np.any(year % 1 > 0) else _days(year, month, day)
    seconds = seconds + 86400 * (number - 1) * ("month" not in roles)
    for row in np.flatnonzero(np.isnan(seconds) & ~np.isnan(year + month + day + number))[:1]:
        table.fail(row, f"year {year[row]:g}, month {month[row]:g} and day {day[row]:g} make no date.")
    return seconds


def _decimal_years(years: np.ndarray) -> np.ndarray:
    start, end = (_days(np.floor(years) + later, 0 * years + 1, 0 * years + 1) for later in (0, 1))
    return np.round(start + years % 1 * (end - start))


@np.errstate(invalid="ignore")
def from_digits(numbers: np.ndarray) -> np.ndarray:
    """Such as 202403311800, or NaN."""
    digits = np.floor(np.log10(np.clip(numbers, 1, 1e15))) + 1
    full = np.where(np.isin(digits, (8, 10, 12, 14)) & (numbers % 1 == 0), numbers * 10.0 ** (14 - digits), np.nan)
    year, month, day, hour, minute, second = (
        full // 100**power % (100 if power < 5 else 1e4) for power in range(5, -1, -1)
    )
    clock = 3600 * hour + 60 * minute + second
    sound = (
        (year >= np.where(digits == 10, 1900, 1700)) & (year < 2300) & (minute < 60) & (second < 60) & (clock <= 86400)
    )
    return np.where(sound, _days(year, month, day) + clock, np.nan)


def _from_numbers(table: Table, name: str, dated: bool) -> Times:
    numbers = table.numbers(name)
    form = table.source.time_format
    table.require(~np.isinf(numbers), name, numbers, "is not finite.")
    units = table.units[name] = form if form and " since " in form else time_units(table.units.get(name, ""))
    if " since " in units.lower():
        calendar = "standard" if table.calendar == "1904" else table.calendar
        try:
            return Times(_checked(table, decode_times(numbers, units, calendar)), "date", calendar_named(calendar))
        except InputError as error:
            table.refuse(f"the units of {name} are {units!r} ({calendar}): {error}")
    with contextlib.suppress(InputError):
        if form is None and not units.isdigit() and np.nanmax(numbers, initial=0) < 3e8:
            return Times(numbers * seconds_per_unit(units), "elapsed")
    form = form or (_guess_form(table, name, numbers[~np.isnan(numbers)]) if dated else "model")
    check_choice("time_format", form, _FORMATS)
    if form == "model":
        return Times(numbers, "model")
    if form in _COUNTS:
        seconds = decode_times(numbers + 1462 * (form == "serial" and table.calendar == "1904"), _COUNTS[form])
        if form.startswith("unix"):
            table.units[name] = _COUNTS[form]
        return Times(_checked(table, seconds if form.startswith("unix") else np.round(seconds)), "date")
    seconds = from_digits(numbers) if form == "digits" else _decimal_years(numbers)
    table.require(np.isnan(seconds) == np.isnan(numbers), name, numbers, "is not a date.")
    return Times(seconds, "date")


def _guess_form(table: Table, name: str, numbers: np.ndarray) -> str:
    low = numbers.min(initial=np.inf)
    high = numbers.max(initial=-np.inf)
    if plain(name) == "mjd":
        return "mjd"
    if len(numbers) and np.mean(np.isnan(from_digits(numbers))) < 0.5:
        return "digits"
    ranges = {"year": (1800, 2200), "serial": (20000, 60000), "unix": (3e8, 4e9), "unix-ms": (3e11, 4e12)}
    form = next((form for form, (least, most) in ranges.items() if least < low <= high < most), "model")
    if form != "model":
        meaning = {"year": "decimal years", "serial": "a spreadsheet's day numbers"}.get(form, _COUNTS.get(form))
        note = f"{name} is read as {meaning}." + ' If it is the model\'s own time, set time_format = "model".'
        table.warn(note) if form == "year" and plain(name) == "time" else table.notes.append(note)
    return form


def _zone_named(table: Table, text: str) -> Zone:
    if text.lower() in SHARED_NAMES:
        if table.source.zone not in (None, text):
            return _zone_named(table, table.source.zone)
        check_shared_name(table, text)
    zone = parse_zone(text)
    if zone is None and table.source.zone not in (None, text):
        return _zone_named(table, table.source.zone)
    if zone is None:
        table.refuse(f'the time zone {text[:40]!r} is not known. Set zone to such as "UTC+1" or "Europe/Paris".')
    return zone


def _zone_of_counts(table: Table) -> bool:
    """Times that count from an origin are in UTC, unless a NetCDF file's attributes say otherwise."""
    return table.kind.startswith("CF") and _stated_zone(table) is not None


def _stated_zone(table: Table) -> str | None:
    """In the header of a column of time, or above it."""
    for name in filter(None, map(table.roles.get, ("time", "date", "hour"))):
        for word in (table.units.get(name, ""), bracketed(name) or "", plain(name).rpartition("_")[2]):
            if zone := zone_in(word):
                return zone
    for line in (line[:400] for line in table.preamble):
        if match := re.search(
            r"(?i)(?<![a-z])(?:time[ _-]?zone|tz|utc[ _]offset)\b\s*[:=,;\t][\s\",;]*([^,;\"]*[^\s,;\"])", line
        ):
            return zone_in(match[1]) or (match[1] if parse_zone(match[1]) is not None else match[1].split()[0])
        if match := re.match(r"(?i)[\W_]*(?:time[ _-]?zone|tz) +([^,;\"]*[^\s,;\"])", line):
            return zone_in(match[1]) or match[1].split()[0]
        match = re.search(r"(?i)\b(?:time(?:stamp)?s?|dates?)\b[\w /]{0,30}?(?:\bin\b|\bare\b|:) +([^,;\"]+)", line)
        if match and (zone := zone_in(match[1].rstrip(". ").removeprefix("in "))):
            return zone
    return None


def _in_utc(table: Table, seconds: np.ndarray, zoned: np.ndarray) -> np.ndarray:
    if zoned.all():
        return seconds
    if "zone" in table.roles:
        codes, zones = table.distinct(table.roles["zone"])
    else:
        stated = table.source.zone or _stated_zone(table)
        table.notes.append(
            f"Times are in {stated}." if stated else "No time zone is stated, so times are taken as UTC."
        )
        codes = np.zeros(len(seconds), int)
        zones = [stated or "UTC"]
    converted = seconds.copy()
    for code, zone in enumerate(zones):
        if (own := (codes == code) & ~zoned & ~np.isnan(seconds)).any():
            converted[own] = to_utc(seconds[own], _zone_named(table, zone))
    for row in np.flatnonzero(np.isnan(converted) & ~np.isnan(seconds))[:1]:
        table.fail(row, "its local time is skipped or repeated as the clocks change. Give the offset from UTC.")
    return converted

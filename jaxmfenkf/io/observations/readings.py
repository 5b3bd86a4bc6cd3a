"""One quantity from a file: its values, errors, flags, times and places, in the file's order and units."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.units import conversion, is_salinity, size_in
from jaxmfenkf.geometry.locations import Status
from jaxmfenkf.io.observations.columns import assign_roles
from jaxmfenkf.io.observations.flags import passing_flags
from jaxmfenkf.io.observations.names import CLOCK, ROLES
from jaxmfenkf.io.observations.table import Table
from jaxmfenkf.io.observations.times import Times, holds_numbers, read_times

_FILLS = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768]
_FILLS += [-888, -8888, -88888, -777, -7777, -77777, -6999]
_HIGH_FILLS = [999.9, 9999, 9999.9, 99999, 999999]
_DECLARED = re.compile(
    r"(?i)\W*(?:missing|fill|no[ _]?data|[ul]lod)[ _]?(?:data|value|code|flag|[ _s])*[:=,;\s]+(-?\d.*)"
)
_NOT_PLACES = {"value", "error", "variance", "flag", "quantity", "units", *CLOCK}


@dataclasses.dataclass
class Readings:
    """
    Attributes:
        errors: standard deviations, NaN where the file has none.
        status: USED, MISSING or FLAGGED.
        flags: how many values have each.
        accepted: the flags that pass, or None if the user must say.
        suspect: a value that may be an undeclared fill, and its first row.
    """

    table: Table
    values: np.ndarray
    errors: np.ndarray
    status: np.ndarray
    times: Times | None
    places: dict[str, np.ndarray]
    flags: dict[str, int]
    accepted: set[str] | None
    suspect: tuple[float, int] | None

    @property
    def units(self) -> str | None:
        return self.table.source.units or self.table.units.get(self.table.roles["value"])

    def doubts(self) -> list[str]:
        """What the user must settle before these values can be used, each with the file's name."""
        table = self.table
        doubts = []
        if self.suspect:
            value, row = self.suspect
            codes = [code for code in [*(table.source.missing or ()), value] if not isinstance(code, str)]
            listed = ", ".join(f"{code:g}" for code in codes)
            doubts.append(
                f"{table.path.name}, row {table.rows[row]}: {table.roles['value']} = {value:g} may be a fill value. "
                f"Set {table.keys}missing to [{listed}] if it is, or to [] if it is a measurement."
            )
        if self.accepted is None:
            listed = ", ".join(f"{flag or 'blank'} ({count})" for flag, count in list(self.flags.items())[:20])
            key = "`accept` in [[observations]]" if table.keys else "`accept`"
            doubts.append(
                f"{table.path.name}: {table.roles['flag']} has the flags {listed}, and providers differ on what those "
                f"mean. List the good ones as {key}."
            )
        return doubts

    def refuse_doubt(self) -> None:
        for doubt in self.doubts():
            raise InputError(doubt)


def readings_of(table: Table, axes: tuple[str, ...] = (), dated: bool = True) -> Readings:
    if not len(table.rows):
        table.refuse("it has no rows.")
    assign_roles(table, axes)
    roles = table.roles
    numeric = [x for role, x in roles.items() if role not in ("flag", "quantity", "units", "zone")]
    table.settle_decimal_mark([name for name in numeric if holds_numbers(table, name)])
    values = _without_fills(table, roles["value"])
    table.require(~np.isinf(values), roles["value"], values, "is not finite.")
    status = np.where(np.isnan(values), Status.MISSING, Status.USED).astype(np.int8)
    flags, accepted = _apply_flags(table, status)
    errors = _errors(table, status)
    places = {role: _place(table, role) for role in roles if role not in _NOT_PLACES}
    if table.source.missing == []:
        suspect = None
    else:
        suspect = _suspect(np.where(status == Status.USED, values, np.nan), table)
    return Readings(table, values, errors, status, read_times(table, dated), places, flags, accepted, suspect)


def _without_fills(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    fills = [entry for entry in table.source.missing or () if not isinstance(entry, str)]
    fills += [] if table.source.missing == [] else _declared_fills(table)
    with np.errstate(over="ignore"):
        return np.where(np.isin(values.astype(np.float32), np.array(fills, np.float32)), np.nan, values)


def _declared_fills(table: Table) -> list[float]:
    """The codes that the lines above a table give for no value. A small number there is a count, or a flag."""
    stated = [match[1] for line in table.preamble if (match := _DECLARED.match(line[:400]))]
    codes = [float(code) for text in stated for code in re.findall(r"-?\d+\.?\d*(?:[eE][+-]?\d+)?", text)]
    return [code for code in codes if code <= -9 or re.fullmatch(r"9{2,}(\.9*)?|1e\+\d\d", f"{code:.9g}")]


def _suspect(values: np.ndarray, table: Table) -> tuple[float, int] | None:
    """A usual fill value, or a round one that recurs, if it lies far from all the rest."""
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    distinct = pd.unique(known)
    for value in (distinct.min(), distinct.max()):
        is_usual = abs(value) >= 1e20 or np.isclose(value, _FILLS + _HIGH_FILLS, rtol=1e-7).any()
        is_round = value < 0 and value % 100 == 0 and np.sum(known == value) > 2 and len(distinct) > 3
        if not (is_usual or is_round or _is_nines(value)):
            continue
        # A provider's codes come in runs, such as −9999 and −9998, and must not vouch for each other.
        near = distinct[np.abs(distinct - value) <= 0.012 * abs(value)]
        are_codes = len(near) < len(distinct) and all(_is_nines(own) or own == value for own in near[:20])
        rest = distinct[~np.isin(distinct, near if are_codes else value)]
        gap = np.abs(rest - value).min(initial=np.inf)
        if is_usual:
            is_apart = gap > 0.05 * abs(value)
        else:
            is_apart = gap > max(np.ptp(rest) if len(rest) else 0, abs(value)) / 2
        if is_apart:
            return float(value), int(np.argmax(values == value))
    return None


def _is_nines(value: float) -> bool:
    return re.fullmatch(r"-?99+(\.9*)?|-99+\.9*\d|-99+\d|9999*\d", f"{value:.9g}") is not None


def _apply_flags(table: Table, status: np.ndarray) -> tuple[dict[str, int], set[str] | None]:
    """Mark the values whose flags do not pass. Returns how many have each flag, and those that pass."""
    accept = table.source.accept
    if "flag" not in table.roles:
        if accept is not None:
            table.refuse("accept is set, but no column of flags was found. Name it as columns.flag.")
        return {}, set()
    codes, cells = table.distinct(table.roles["flag"])
    cells = [cell.removesuffix(".0") for cell in cells]
    counts = pd.Series(np.bincount(codes[status == Status.USED], minlength=len(cells))).groupby(cells).sum()
    flags = {str(flag): int(count) for flag, count in counts.items() if count}

    if accept is None:
        accepted = passing_flags(table.roles["flag"], flags, table.verdicts)
    else:
        accepted = {str(flag) for flag in accept}
    if accepted is not None:
        is_passing = np.isin(np.array(cells, object), list(accepted))
        status[(status == Status.USED) & ~is_passing[codes]] = Status.FLAGGED
    return flags, accepted


def _errors(table: Table, status: np.ndarray) -> np.ndarray:
    role = next((role for role in ("error", "variance") if role in table.roles), None)
    if role is None:
        return np.full(len(status), np.nan)
    name = table.roles[role]
    errors = _without_fills(table, name)
    # In a published file, such an error stands for none. In a table made for this model, it is a mistake.
    sound = (errors > 0) & (errors < 1e20)
    if table.keys:
        table.require(sound | (status != Status.USED), name, errors, "must be a standard deviation above 0.")
    errors = np.where(sound, errors, np.nan)
    if role == "variance":
        return np.sqrt(errors)
    try:
        units = table.units.get(table.roles["value"])
        if table.units.get(name) in ("%", "percent") and size_in(units, "%") is None:
            return _positive(errors / 100 * np.abs(_without_fills(table, table.roles["value"])))
        return errors * conversion(table.units.get(name), units, salinity=is_salinity(name, table.meaning))[0]
    except InputError as error:
        table.refuse(f"the errors in {name} are not in the values' units: {error} Set columns.error = false.")


def _positive(errors: np.ndarray) -> np.ndarray:
    return np.where(errors > 0, errors, np.nan)


def _place(table: Table, role: str) -> np.ndarray:
    name = table.roles[role]
    if role in ("lon", "lat") and table.is_text(name):
        codes, cells = table.distinct(name)
        sides = [re.fullmatch(r"([\d.,]+) ?°? ?([NSEW]?)", cell) for cell in cells]
        written = [("-" * (x[2] in ("S", "W")) + x[1]) if x else cell for x, cell in zip(sides, cells, strict=True)]
        table.columns[name] = np.array(written, object)[codes]
    numbers = table.numbers(name, whole=role == "index")
    units = table.units.get(name, "").lower()
    if role in ("lon", "lat"):
        if units.startswith("rad"):
            numbers = np.degrees(numbers)
        if re.search(r"(^|[ _°])(w|west|s|south)$", units):
            numbers = -numbers
    fills = [x for x in table.source.missing or () if not isinstance(x, str) and abs(x) > 360 and role in ROLES]
    return np.where(np.isin(numbers, fills) & (role not in ("index", "x", "y")), np.nan, numbers)

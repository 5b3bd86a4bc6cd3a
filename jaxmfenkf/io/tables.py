"""Delimited text as people really save it: finding the header, and reading numbers and dates."""

import csv
import dataclasses
import io
import re
import unicodedata
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import read_text
from jaxmfenkf.io.schema import TableFormat

_BLANKS = {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "#n/a", "#na", "\\n"}
_BLANKS |= {"-", "--", "---", "–", "—", "?", ".", "nd", "n.d."}
_CELL_SEPARATORS = (",", ";", "\t", "|", " ")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?", re.ASCII)


@dataclasses.dataclass
class Table:
    """Columns by lower-case name, as text or already as numbers, with the row of the file that each came from."""

    path: Path
    columns: dict[str, Any]
    rows: np.ndarray
    form: TableFormat
    separator: str = ","
    inferred_mark: str = "."

    def fail(self, index: Any, message: str) -> NoReturn:
        raise InputError(f"{self.path.name}, row {self.rows[index]}: {message}")

    def require(self, valid: np.ndarray, name: str, values: Any, complaint: str) -> None:
        if not np.all(valid):
            index = int(np.argmin(valid))
            value = values[index]
            shown = f"= {value!r}" if isinstance(value, str) else "is blank, but" if np.isnan(value) else f"= {value:g}"
            self.fail(index, f"{name} {shown} {complaint}")

    def is_text(self, name: str) -> bool:
        return isinstance(self.columns[name], list)

    def settle_decimal_mark(self, names: Collection[str]) -> None:
        """Decide between 1.5 and 1,5 from the cells that only one of them explains."""
        cells = [
            (name, i, x) for name in names if self.is_text(name) for i, x in enumerate(self.columns[name]) if "," in x
        ]
        if self.form.decimal or not cells:
            return
        as_thousands = re.compile(_GROUPED.format(",", r"\."))
        everything = (x for name in names if self.is_text(name) for x in self.columns[name])
        if not all(as_thousands.fullmatch(x) for *_, x in cells):
            mark = ","
        elif any(re.search(r"\.\d", x) for x in everything):
            mark = "."
        elif self.separator == ";":
            mark = ","
        else:
            name, index, cell = cells[0]
            self.fail(
                index,
                f'in {name} = {cell!r} the comma may mark decimals or thousands. Set table.decimal to "," or ".".',
            )
        self.inferred_mark = mark

    def numbers(self, name: str, *, whole: bool = False) -> np.ndarray:
        """A column as floats, with NaN for the usual spellings of a missing value."""
        if not self.is_text(name):
            return np.array(self.columns[name], float)
        mark = self.form.decimal or self.inferred_mark
        other = "," if mark == "." else "."
        grouped = re.compile(_GROUPED.format(f"[{other} '’]", re.escape(mark)))
        blanks = _BLANKS | {entry.lower() for entry in self.form.missing or () if isinstance(entry, str)}
        parsed: dict[str, float] = {}
        for index, cell in enumerate(self.columns[name]):
            if cell in parsed:
                continue
            text = cell.lower().replace("−", "-")
            if text in blanks:
                parsed[cell] = np.nan
                continue
            if not _NUMBER.fullmatch(text) or mark == ",":
                if grouped.fullmatch(text):
                    if text.count(other) == 1 and mark not in text and not whole and not self.form.decimal:
                        self.fail(
                            index, f'{name} = {cell!r} is ambiguous in this file. Set table.decimal to "," or ".".'
                        )
                    text = re.sub(f"[{other} '’]", "", text)
                elif other in text:
                    self.fail(index, f"{name} = {cell!r} is not a number with this file's decimal mark, {mark!r}.")
                text = text.replace(mark, ".").replace("d", "e")
                if not _NUMBER.fullmatch(text):
                    self.fail(index, f"{name} = {cell!r} is not a number. Correct it, or list it in table.missing.")
            parsed[cell] = float(text)
        return np.array([parsed[cell] for cell in self.columns[name]])

    def holds_dates(self, name: str) -> bool:
        if not self.is_text(name):
            return self.columns[name].dtype.kind == "M"
        return bool(re.search(r"\d[-/:]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d|\d.*[A-Za-z]{3}", self.columns[name][0]))

    def dates(self, name: str) -> pd.DatetimeIndex:
        """A column as instants. Those without a time zone are taken as UTC."""
        if not self.is_text(name):
            return pd.to_datetime(self.columns[name], utc=True)
        cells = self.columns[name]
        first_seen = {cell: index for index, cell in reversed(list(enumerate(cells)))}
        matches = {cell: re.match(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{2,4})(.*)", cell) for cell in first_seen}
        day_first = self._day_first(name, {first_seen[cell]: match for cell, match in matches.items() if match})
        parsed = {}
        for cell, match in matches.items():
            text = cell
            if match:
                day, month = (match[1], match[2]) if day_first else (match[2], match[1])
                year = match[3] if len(match[3]) == 4 else f"{19 if int(match[3]) > 68 else 20}{match[3]}"
                text = f"{year}-{month:0>2}-{day:0>2}{match[4]}"
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    parsed[cell] = pd.to_datetime(pd.Timestamp(text), utc=True)
            except (ValueError, Warning):
                parsed[cell] = pd.NaT
            if parsed[cell] is pd.NaT or not re.search(r"\d{4}|\d-\w+-\d", text):
                self.fail(first_seen[cell], f"{name} = {cell!r} is not a date. Write it like 2024-03-31 18:00.")
        return pd.DatetimeIndex([parsed[cell] for cell in cells])

    def _day_first(self, name: str, matches: dict[int, re.Match]) -> bool:
        if self.form.date_order or not matches:
            return self.form.date_order == "day-first"
        leads, seconds = (any(int(match[group]) > 12 for match in matches.values()) for group in (1, 2))
        if leads == seconds and any(int(match[1]) != int(match[2]) for match in matches.values()):
            index = min(matches)
            self.fail(
                index,
                f"in {name} = {matches[index][0]!r} the day or the month may come first. "
                'Set table.date_order to "day-first" or "month-first".',
            )
        return leads


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "")
    return cell.strip().strip("\"'").strip()


def read_delimited(path: Path, wanted: Collection[str], form: TableFormat) -> Table:
    """The `wanted` columns of a text table, whose header is the first row that names `value` and another."""
    text = read_text(path)
    start, separator, header = _find_header(path, text, wanted)
    for name in wanted:
        if header.count(name) > 1:
            raise InputError(f"{path.name}, row {start + 1}: two columns are named {name!r}. Rename or remove one.")
    places = {name: header.index(name) for name in wanted if name in header}
    columns: dict[str, list[str]] = {name: [] for name in places}
    reader = _reader(text.split("\n", start)[-1], separator)
    rows, width = [], max(index for index, name in enumerate(header) if name) + 1
    try:
        for raw in reader:
            row, cells = start + reader.line_num, [_clean(cell) for cell in raw]
            if not any(cells) or [cell.lower() for cell in cells] == header:
                continue
            if (
                cells[0].startswith("#")
                and (len(cells) < width or 0 in places.values())
                and cells[0].lower() not in _BLANKS
            ):
                continue
            if len(cells) <= max(places.values()) or any(cells[len(header) :]):
                cause = "Is the file truncated?" if len(cells) < width else "Is the separator also used inside a cell?"
                raise InputError(f"{path.name}, row {row}: {len(cells)} cells, but the header has {width}. {cause}")
            rows.append(row)
            for name, index in places.items():
                columns[name].append(cells[index])
    except csv.Error as error:
        raise InputError(f"{path.name}, row {start + reader.line_num}: {error}. Is a quote left open?") from None
    if not rows:
        raise InputError(f"{path.name} has a header and no rows.")
    return Table(path, columns, np.array(rows), form, separator)


def _reader(text: str, separator: str) -> Any:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    # Strict, so that a stray quote cannot swallow rows; spaces after a closing quote are harmless.
    text = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.M) if separator != " " else text
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)


def _find_header(path: Path, text: str, wanted: Collection[str]) -> tuple[int, str, list[str]]:
    lines = text.split("\n", 200)[:200]
    for separators in (_CELL_SEPARATORS[:-1], _CELL_SEPARATORS[-1:]):
        for number, line in enumerate(lines):
            for separator in separators:
                row = next(csv.reader([line[: 10**5].lstrip("# ")], delimiter=separator, skipinitialspace=True), [])
                header = [_clean(cell).lower() for cell in row]
                if "value" in header and len(set(header) & set(wanted)) >= 3:
                    return number, separator, header
    first = next((line for line in lines if line.strip()), "")[:80]
    raise InputError(
        f"{path.name}: no header row was found. It must name `cycle` or `time`, the place (coordinates or "
        f"`index`), and `value`. The file starts with {first!r}."
    )

"""Delimited text."""

import csv
import io
import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import read_text
from jaxmfenkf.io.observations.dates import plain_instants
from jaxmfenkf.io.observations.header import Header, Row, count_values, find_header
from jaxmfenkf.io.observations.table import BLANKS, Table, clean
from jaxmfenkf.io.schema.observations import SourceConfig

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENTS = "#%!"
_TOP_LINES = 400
_LONGEST_LINE = 10**5
_MOST_COLUMNS = 5000
_DATE_THEN_CLOCK = re.compile(r"(?<=[-/.]\d\d) +(?=\d\d?:\d\d)|(?<=[-/.]\d{4}) +(?=\d\d?:\d\d)")


def read_delimited(path: Path, source: SourceConfig) -> Table:
    text = read_text(path, source.encoding)
    leading = re.match(rf"(?:[{_COMMENTS}][^\n]*\n|\n){{0,20000}}", text)
    count = _TOP_LINES + (leading[0].count("\n") if leading else 0)
    lines = _whole_rows([line[:_LONGEST_LINE] for line in text[: 10**7].split("\n", count)[:count]])
    separator, joined, header = _dialect(path, lines, source)
    names = unique_names(path, header, source)
    body = _from_line(text, header.first.line)
    if joined:
        body = _DATE_THEN_CLOCK.sub("T", body)
    as_text = source.decimal == "," or (separator != "," and re.search(r"\d,\d", body) is not None)
    frame = _read_regular(body, separator, len(names), as_text)
    zoned = []
    if frame is None:
        columns, rows = _read_by_row(path, body, separator, len(names), header)
    else:
        columns = []
        rows = np.arange(len(frame))
        for name, (_, cells) in zip(names, frame.items(), strict=False):
            dated = None if source.time_format else plain_instants(cells)
            columns.append(dated[0] if dated else cells.to_numpy(None if cells.dtype.kind in "fiu" else object))
            if dated and dated[1]:
                zoned += [name]
    units = {name: header.units[old] for name, old in zip(names, header.names, strict=False) if old in header.units}
    preamble = lines[: (header.rows or [header.first])[0].line]
    kind = f"text with {_SEPARATORS[separator]}" + ("" if header.rows else " and no header")
    named = dict(zip(names, columns, strict=True))
    rows = header.first.line + 1 + rows
    return Table(path, kind, source, named, rows, units, preamble=preamble, separator=separator, zoned=zoned)


def _from_line(text: str, line: int) -> str:
    """Without the blanks at the end. One slice, as each copy of a large text takes as long as parsing a column."""
    start = 0
    stop = len(text)
    for _ in range(line):
        start = text.index("\n", start) + 1
    while (tail := text[max(start, stop - 4096) : stop])[-1:] in ("\n", " "):
        stop -= len(tail) - len(tail.rstrip("\n "))
    return text[start:stop]


def _whole_rows(lines: list[str]) -> list[str]:
    """A row with a line break in a quoted cell is put on its first line, and leaves the others blank."""
    for number, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;|\t])"[^"]*$', line):
            later = lines[number + 1 : number + 10]
            if size := next((size for size, other in enumerate(later, 1) if other.count('"') % 2), 0):
                lines[number : number + size + 1] = [" ".join([line, *later[:size]]), *[""] * size]
    return lines


def unique_names(path: Path, header: Header, source: SourceConfig) -> list[str]:
    """A name that recurs gets its column's number, as in flag#4."""
    names = source.header or header.names
    if source.header and not header.first.width <= len(names) <= max(len(header.first.cells), len(header.names)):
        raise InputError(f"{path.name} has {header.first.width} columns, and header lists {len(names)}.")
    return [f"{name}#{index + 1}" if name in names[:index] else name for index, name in enumerate(names)]


def _split(number: int, line: str, separator: str, joined: bool) -> Row:
    commented = _is_comment(line.split(separator)[0].strip() if separator != " " else line.strip().split(" ")[0])
    if commented:
        line = line.lstrip().lstrip(_COMMENTS)
    if separator == " ":
        line = re.sub(r" (?=[(\[])", "" if line.lstrip()[:1].isalpha() and joined else " ", " ".join(line.split()))
        if joined:
            line = _DATE_THEN_CLOCK.sub("T", line)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return Row(number, [clean(cell) for cell in cells[:_MOST_COLUMNS]], commented)


def _is_comment(first_cell: str) -> bool:
    return first_cell[:1] in tuple(_COMMENTS) and first_cell.lower() not in BLANKS


def _dialect(path: Path, lines: list[str], source: SourceConfig) -> tuple[str, bool, Header]:
    """The separator; whether a space also stands between date and time in one column; and the header."""
    wanted = str(source.columns.get("value", "value"))
    found = []
    for separator, joined in [*itertools.product(_SEPARATORS, [False]), (" ", True)]:
        if not any(separator in line or (separator == " " and "\t" in line) for line in lines):
            continue
        header = find_header([_split(n, line, separator, joined) for n, line in enumerate(lines)], wanted)
        if header is not None and len(header.names) > 1:
            fits = len(source.header or header.names) in (header.first.width, len(header.first.cells))
            # Spaces also cut dates and names apart, so they must explain more.
            values = count_values(header.first) - (0.5 + joined) * (separator == " ") * (bool(header.rows) or joined)
            rank = (
                *header.score[:2],
                fits,
                bool(header.rows),
                values > 0,
                values - 2 * (separator == " " and bool(header.rows)),
            )
            found.append((rank, (separator, joined, header)))
    if not found:
        first = next((line for line in lines if line.strip()), "")[:80]
        raise InputError(f"{path.name}: no rows with two or more columns of data were found. It starts with {first!r}.")
    return max(found, key=lambda pair: pair[0])[1]


def _read_regular(body: str, separator: str, width: int, as_text: bool) -> pd.DataFrame | None:
    """By pandas, which is quick, if every line is a whole row. It would fill a short one without a word."""
    data = body.encode()
    letters = np.frombuffer(data, np.uint8)
    marks = letters == 10
    starts = np.concatenate([[0], np.flatnonzero(marks) + 1])
    if separator == " ":
        marks = (letters > 32) & np.concatenate([[True], letters[:-1] <= 32])
    else:
        np.equal(letters, ord(separator), out=marks)
    if '"' in body:
        quoted = np.bitwise_xor.accumulate(letters == 34)
        if quoted[starts[1:] - 1].any() or quoted[-1]:
            return None
        marks &= ~quoted | (letters == 34)
    places = np.flatnonzero(marks)
    each, spare = divmod(len(places), len(starts))
    count = each + (separator != " ")
    if spare or count < max(2, width):
        return None
    if np.any(places[::each] < starts) or np.any(places[each - 1 : -1 : each] >= starts[1:]):
        return None
    if np.isin(letters[starts], list(_COMMENTS.encode())).any():
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                dtype=object if as_text else None,
                keep_default_na=False,
                na_values=["", "NaN", "nan", "NA", "MM"],
                skipinitialspace=True,
            )
    except (ValueError, OverflowError):
        return None
    # Empty rows and repeated headers, which leave no column all numbers, are for the careful reader.
    numeric = frame.select_dtypes("number")
    if frame.shape != (len(starts), count) or frame.iloc[:, width:].notna().any(axis=None):
        return None
    if (numeric.isna().all(axis=1).any() and frame.isna().all(axis=1).any()) or not numeric.notna().any(axis=None):
        return None
    return frame


def _lacks_last_flag(cells: list[str], usual: list[str]) -> bool:
    """Spaces cannot mark a blank cell. If every number is in its place, the blank is among the words after them."""
    own, wanted = ([count_values(Row(0, [cell], False)) for cell in row] for row in (cells, usual))
    return wanted == [*own, 0]


def _read_by_row(
    path: Path, body: str, separator: str, width: int, header: Header
) -> tuple[list[np.ndarray], np.ndarray]:
    if separator == " ":
        body = "\n".join(" ".join(line.split()) for line in body.split("\n"))
    elif '" ' in body:
        body = re.sub(rf'" ++(?={re.escape(separator)}|$)', '"', body, flags=re.M)
    if any(mark in body for mark in _COMMENTS):
        body = re.sub(rf"(?im)^(?!#n/?a\b)[ \t]*+[{_COMMENTS}].*", "", body)
    # Strict, so that a stray quote cannot swallow rows.
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True, strict=True)
    repeats = {tuple(row.cells[: row.width]) for row in header.rows}
    openings = {row[0] for row in repeats}
    rows = []
    numbers = []
    short = None
    last = body.count("\n") + 1
    # A spreadsheet may leave out a row's empty last cells. A cut-off file does so in its last row alone.
    try:
        for cells in reader:
            first = clean(cells[0]) if cells else ""
            if (not first or first in openings) and tuple(filter(None, map(clean, cells))) in {(), *repeats}:
                continue
            if len(cells) != width:
                line = header.first.line + reader.line_num
                fault = f"{path.name}, row {line}: {len(cells)} cells, but the header has {width}."
                if any(map(clean, cells[width:])):
                    raise InputError(f"{fault} Is the separator also used inside a cell?")
                if len(cells) < width:
                    if not count_values(Row(0, list(map(clean, cells)), False)) and len(cells) == 1:
                        continue
                    if separator == " " and _lacks_last_flag(cells, header.first.cells) and reader.line_num < last:
                        rows.append([*cells, ""])
                        numbers.append(reader.line_num - 1)
                        continue
                    if short is None or separator == " " or len(cells) < 2:
                        short = short or InputError(f"{fault} Is the file truncated?")
                    if separator == " " or len(cells) < 2:
                        raise short
                    cells = [*cells, *[None] * (width - len(cells))]  # type: ignore[list-item]
            rows.append(cells[:width])
            numbers.append(reader.line_num - 1)
    except csv.Error as error:
        raise InputError(
            f"{path.name}, row {header.first.line + reader.line_num}: {error}. Is a quote left open?"
        ) from None
    if not rows:
        raise InputError(f"{path.name} has a header and no rows.")
    columns = np.array(rows, object).T
    if short and (np.sum(pd.isna(columns[-1])) < 2 or np.any(columns[-1] == "")):
        raise short
    return list(columns), np.array(numbers)

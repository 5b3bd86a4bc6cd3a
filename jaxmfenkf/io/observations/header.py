"""Finding the names, the units and the first row of data among the top rows of a table."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxmfenkf.io.observations.names import bracketed, plain, role_named, roles_named
from jaxmfenkf.io.observations.table import BLANKS

_VALUE = re.compile(
    r"[+-]?(\d[\d.,]*|\.\d+)([ed][+-]?\d+)?|[+-]?\d*\.\d*[+-]\d{3}"
    r"|\d{1,4}[-/. ]\w{1,9}[-/. ]\d.*|\d{1,2}:\d\d.*|\d{8}t\d.*|\d{4}[-/]\d\d"
    r"|[a-z]{3,9}\.? \d{1,2},? \d{4}.*|[a-z]{3},? .*\d\d:\d\d.*",
    re.I,
)
_TYPE = re.compile(
    r"\d+[sdn]|(u?int|float|bool)\d*|double|real|string|str|text|number|numeric|integer|date(time)?|", re.I
)
_RULE = re.compile(r"[-=_+|:*#~]*")
_OVERFLOW = re.compile(r"[+-]?inf(inity)?|\*+", re.I)
_NO_UNIT = {"", "-", "none", "n/a", "na", "unitless"}
_HEADER_ROWS = 5


class Row(NamedTuple):
    line: int
    cells: list[str]
    commented: bool

    @property
    def width(self) -> int:
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)


class Header(NamedTuple):
    """`rows` are those that name and describe the columns, and none if the table has no header."""

    names: list[str]
    units: dict[str, str]
    rows: list[Row]
    first: Row
    score: tuple[int, ...]


def count_values(row: Row) -> int:
    return sum(len(cell) < 60 and bool(_VALUE.fullmatch(cell)) for cell in row.cells)


def _is_data(row: Row) -> bool:
    """A header may hold numbers too, such as stations or depths."""
    named = row.cells[0][:1].isalpha() and role_named(row.cells[0]) in ("time", "date", "cycle", "year")
    return not row.commented and not named and count_values(row) > 0


def _lacks_its_values(row: Row, data: Row) -> bool:
    """Whether a row such as `well-1,NaN` is one of `data`'s kind, and not a line of units."""
    if row.commented or len(row.cells) != len(data.cells):
        return False
    pairs = list(zip(row.cells, data.cells, strict=True))
    values = [own for own, usual in pairs if _VALUE.fullmatch(usual)]
    labels = [own for own, usual in pairs if usual and not _VALUE.fullmatch(usual)]
    are_blank = all(cell.lower() in BLANKS or _OVERFLOW.fullmatch(cell) for cell in values)
    return are_blank and any(cell.lower() not in BLANKS and not _TYPE.fullmatch(cell) for cell in labels)


def find_header(rows: Sequence[Row], wanted: str | None) -> Header | None:
    """Each stretch of rows with numbers may be the data, as a preamble has numbers too. The best headed is."""
    rows = [row for row in rows if row.width]
    found = []
    stretch: list[int] = []
    for index, row in enumerate([*rows, Row(-1, ["end"], False)]):
        if _is_data(row):
            stretch.append(index)
        elif stretch and not row.commented:
            start = stretch[0]
            while start > 1 and _lacks_its_values(rows[start - 1], rows[stretch[0]]):
                start -= 1
            header = _heading([rows[i] for i in stretch], rows[max(0, start - _HEADER_ROWS) : start], wanted)
            if start < stretch[0]:
                header = header._replace(first=header.first._replace(line=rows[start].line))
            found.append(header)
            stretch = []
    # A header that is repeated further down starts the same table.
    best = max(found, key=lambda header: header.score, default=None)
    return best and next(x for x in found if x is best or (x.rows and x.names == best.names))


def _heading(data: list[Row], above: list[Row], wanted: str | None) -> Header:
    width = collections.Counter(len(row.cells) for row in data).most_common(1)[0][0]
    filled = collections.Counter(row.width for row in data).most_common(1)[0][0]
    mass = sum(count_values(row) ** 2 for row in data)

    def known(row: Row) -> tuple[int, int]:
        return wanted is not None and plain(wanted) in map(plain, row.cells), len(roles_named(row.cells))

    block: list[Row] = []
    for row in reversed(above):
        if all(_RULE.fullmatch(cell) for cell in row.cells):
            continue
        remark = any(cell.endswith((":", "=")) for cell in row.cells) or _is_data(row)
        fits = filled <= len(row.cells) and row.width <= width
        if remark or not (fits or (known(row)[1] >= 2 and not row.commented) or (known(row)[0] and row.width > 1)):
            break
        block.insert(0, row)
    named = [row for row in block if not all(_TYPE.fullmatch(cell) for cell in row.cells) or row is block[0]]
    named = [row for row in named if not row.commented or any(known(row))]
    if not named:
        first = next(row for row in data if len(row.cells) == width)
        return Header([str(number + 1) for number in range(width)], {}, [], first, (0, 0, mass))
    top = max(named, key=lambda row: (*known(row), not row.commented))
    names = [
        cell or str(number + 1)
        for number, cell in enumerate(top.cells[: max(top.width, filled * (top.width < len(top.cells)))])
    ]
    below = block[block.index(top) + 1 :]
    stated = next((row.cells for row in below if not all(_TYPE.fullmatch(cell) for cell in row.cells)), [])
    units = {name: unit for name in names if (unit := bracketed(name))}
    units |= {name: cell.strip("()[]") for name, cell in zip(names, stated, strict=False) if cell.lower() not in BLANKS}
    units = {name: unit for name, unit in units.items() if unit.lower() not in _NO_UNIT}
    return Header(names, units, [top, *below], data[0], (known(top)[0], min(known(top)[1], 1), mass))

"""PEST's instruction files, which move a cursor through a model's output and pick named numbers from it."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.core.fills import with_plain_exponents
from jaxmfenkf.io.files import read_text

_FIXED = re.compile(r"\[(?P<name>.+)\](?P<first>\d+):(?P<last>\d+)")
_SEMI_FIXED = re.compile(r"\((?P<name>.+)\)(?P<first>\d+):(?P<last>\d+)")
_FREE = re.compile(r"!(?P<name>.+)!")
_MOVE = re.compile(r"(?P<kind>[lt])(?P<count>\d+)", re.I)
_WORD = re.compile(r"[^\s,]+")


@dataclasses.dataclass(frozen=True)
class Instructions:
    """`lines` has the items of each line of instructions, by its number in the file."""

    path: Path
    delimiter: str
    lines: dict[int, list[str]]

    @classmethod
    def read(cls, path: Path) -> "Instructions":
        first, *rest = read_text(path).split("\n")
        header = re.fullmatch(r"\s*[pj]if\s+(\S)\s*", first, re.I)
        if header is None:
            raise InputError(f'{path} is no instruction file of PEST: its first line must be like "pif @".')
        delimiter = re.escape(header[1])
        lines: dict[int, list[str]] = {}
        for number, line in enumerate(rest, start=2):
            items = re.findall(rf"{delimiter}[^{delimiter}]*{delimiter}|[^\s,{delimiter}]+|{delimiter}", line)
            if items[:1] == ["&"] and lines:
                lines[max(lines)] += items[1:]
            elif items:
                lines[number] = items
        instructions = cls(path, header[1], lines)
        instructions._check()
        return instructions

    def _check(self) -> None:
        names: set[str] = set()
        for number, items in self.lines.items():
            if self.marker(items[0]) is None and not re.fullmatch(r"l\d+", items[0], re.I):
                raise InputError(f"{self.path}, line {number}: a line must start with a marker, or such as l1.")
            for item in items:
                named = _FIXED.fullmatch(item) or _SEMI_FIXED.fullmatch(item) or _FREE.fullmatch(item)
                if not (named or self.marker(item) or _MOVE.fullmatch(item) or item.lower() == "w"):
                    raise InputError(f"{self.path}, line {number}: {item[:40]!r} is no instruction.")
                if named and named["name"].lower() in names - {"dum"}:
                    raise InputError(f"{self.path}, line {number}: {named['name']} is read twice. Rename one.")
                if named:
                    names.add(named["name"].lower())

    def marker(self, item: str) -> str | None:
        """The text to search for, if the item is a marker."""
        if len(item) > 2 and item[0] == item[-1] == self.delimiter:
            return item[1:-1]
        return None

    def values(self, output: Path, encoding: str | None = None) -> dict[str, float]:
        """By name, with NaN where the model printed stars or NaN."""
        cursor = _Cursor(self, read_text(output, encoding).split("\n"))
        values: dict[str, float] = {}
        for number, items in self.lines.items():
            try:
                values |= dict(cursor.follow(items))
            except _Lost as fault:
                raise InputError(
                    f"{output.name}, at its line {max(min(cursor.row + 1, len(cursor.lines)), 1)}: {fault} "
                    f"({self.path.name}, line {number}). Did the program stop early?"
                ) from None
        return {name: value for name, value in values.items() if name.lower() != "dum"}


class _Lost(Exception):
    """The output is not as the instructions expect."""


@dataclasses.dataclass
class _Cursor:
    """`column` counts the characters of its line that are behind it."""

    instructions: Instructions
    lines: list[str]
    row: int = -1
    column: int = 0

    @property
    def line(self) -> str:
        return self.lines[self.row]

    def follow(self, items: list[str]) -> Iterator[tuple[str, float]]:
        """Carry out one line of instructions."""
        markers = [self.instructions.marker(item) for item in items]
        leading = (*markers, None).index(None)
        if leading:
            self._search([str(marker) for marker in markers[:leading]])
        for place in range(leading, len(items)):
            item = items[place]
            if (marker := markers[place]) is not None:
                if not self._pass(marker):
                    raise _Lost(f"{marker!r} is not there")
            elif item.lower() == "w":
                self._pass_white_space()
            elif move := _MOVE.fullmatch(item):
                self._move(move["kind"].lower(), int(move["count"]))
            else:
                yield self._number(item, next(iter(markers[place + 1 :]), None))

    def _search(self, markers: list[str]) -> None:
        """On to the next line that has all of these, in order."""
        while True:
            if self.row + 1 >= len(self.lines):
                raise _Lost(f"{markers[0]!r} was not found")
            self._move("l", 1)
            if all(self._pass(marker) for marker in markers):
                return

    def _pass(self, marker: str) -> bool:
        found = self.line.find(marker, self.column)
        if found >= 0:
            self.column = found + len(marker)
        return found >= 0

    def _pass_white_space(self) -> None:
        gap = re.compile(r"[\s,]+(?=[^\s,])").search(self.line, self.column)
        if gap is None:
            raise _Lost("the line has no further word")
        self.column = gap.end()

    def _move(self, kind: str, count: int) -> None:
        if kind == "t":
            self.column = count
            return
        if self.row + count >= len(self.lines):
            raise _Lost("the file ends")
        self.row += count
        self.column = 0

    def _number(self, item: str, next_marker: str | None) -> tuple[str, float]:
        if named := _FIXED.fullmatch(item):
            start = int(named["first"]) - 1
            end = int(named["last"])
        elif named := _SEMI_FIXED.fullmatch(item):
            words = [word.span() for word in _WORD.finditer(self.line)]
            touching = [span for span in words if span[1] >= int(named["first"]) and span[0] < int(named["last"])]
            start, end = next(iter(touching), (0, 0))
        else:
            named = _FREE.fullmatch(item)
            word = _WORD.search(self.line, self.column)
            start, end = word.span() if word else (0, 0)
            if next_marker and start < (cut := self.line.find(next_marker, start + 1)) < end:
                end = cut
        assert named is not None
        text = self.line[start:end].strip()
        self.column = end
        if text and (named["name"].lower() == "dum" or set(text) == {"*"}):
            return named["name"], np.nan
        try:
            return named["name"], float(with_plain_exponents(text))
        except ValueError:
            raise _Lost(f"{named['name']} is {text[:30]!r}, which is no number") from None

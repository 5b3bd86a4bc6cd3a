"""Columns as a file has them, and reading numbers from them as people really write them."""

import contextlib
import dataclasses
import logging
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxmfenkf.core.errors import InputError, suggest
from jaxmfenkf.core.fills import with_plain_exponents
from jaxmfenkf.io.observations.names import plain
from jaxmfenkf.io.schema.observations import SourceConfig

logger = logging.getLogger("jaxmfenkf")

BLANKS = {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "#n/a", "#na", "\\n"}
BLANKS |= {"-", "--", "---", "–", "—", "?", ".", "nd", "n.d.", "mm", "nat", "***", "****", "*****"}
MOST_ROWS = 5 * 10**7
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?", re.ASCII)


class WhichQuantity(InputError):
    """A file holds several quantities, each with its units or None, and none was named."""

    def __init__(self, path: Path, quantities: dict[str, str | None]):
        self.quantities = quantities
        super().__init__(f"{path.name} holds {', '.join(list(quantities)[:40])}. Name one as columns.value.")


def chosen_quantity(path: Path, wanted: Any, quantities: dict[str, str | None]) -> str:
    if not quantities:
        raise InputError(f"{path.name} holds no quantity with numbers.")
    if wanted is None:
        if len(quantities) > 1:
            raise WhichQuantity(path, quantities)
        return next(iter(quantities))
    found = matching(str(wanted), quantities)
    if found is None:
        raise InputError(f"{path.name} has no quantity {wanted!r}. {suggest(str(wanted), list(quantities)[:200])}")
    return found


def matching(wanted: str, names: Collection[str]) -> str | None:
    """The one name that is `wanted`, exactly, or else but for case and units."""
    for spelling in (str, str.lower, plain):
        if len(found := [name for name in names if spelling(name) == spelling(wanted)]) == 1:
            return found[0]
    return None


def check_rows(path: Path, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"{path.name} has {count:,} values of this quantity; the limit is {MOST_ROWS:,}. Split it.")


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("−", "-")
    return cell.strip().strip("\"'").strip()


@dataclasses.dataclass
class Table:
    """
    Attributes:
        columns: of numbers, instants or text.
        rows: the row of the file that each came from.
        roles: the column for each role, where the format or the user says.
        preamble: the lines above the header.
        keys: what the answers to a question are called in a configuration, before their names.
        zoned: the columns of instants that stated their own zone, and are in UTC.
        notes: what was assumed, for `inspect`.
        meaning: the words in which the file says what the values are, such as a standard name.
        verdicts: whether each flag passes, where the file or its format says.
        numbering: if some rows were left out, how many there were, and the numbers of those that remain.
    """

    path: Path
    kind: str
    source: SourceConfig
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    preamble: Sequence[str] = ()
    calendar: str = "standard"
    separator: str = ","
    mark: str = "."
    keys: str = ""
    zoned: Collection[str] = ()
    notes: list[str] = dataclasses.field(default_factory=list)
    meaning: str = ""
    numbering: tuple[int, np.ndarray] | None = None
    verdicts: Mapping[str, bool] = dataclasses.field(default_factory=dict)

    def fail(self, index: Any, message: str) -> NoReturn:
        raise InputError(f"{self.path.name}, row {self.rows[index]}: {message}")

    def refuse(self, message: str) -> NoReturn:
        raise InputError(f"{self.path.name}: {message}")

    def warn(self, message: str) -> None:
        logger.warning("%s: %s", self.path.name, message)

    def require(self, valid: np.ndarray, name: str, values: Any, complaint: str) -> None:
        if not np.all(valid):
            index = int(np.argmin(valid))
            value = values[index]
            if isinstance(value, str):
                shown = f"= {value[:80]!r}"
            elif pd.isna(value):
                shown = "is blank, but"
            else:
                shown = f"= {value:.12g}"
            self.fail(index, f"{name} {shown} {complaint}")

    def keep(self, kept: np.ndarray) -> None:
        count, numbers = self.numbering or (len(self.rows), np.arange(len(self.rows)))
        self.numbering = (count, numbers[kept])
        self.columns = {name: x[kept] for name, x in self.columns.items()}
        self.rows = self.rows[kept]

    def is_text(self, name: str) -> bool:
        return self.columns[name].dtype.kind not in "fiuM"

    def distinct(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A column as text: for each row, its place among the different cells."""
        codes, cells = pd.factorize(self.columns[name], use_na_sentinel=False)
        return codes, [clean(x) if isinstance(x, str) else "" if pd.isna(x) else _written(x) for x in cells.tolist()]

    def settle_decimal_mark(self, names: Collection[str]) -> None:
        """Decide between 1.5 and 1,5 from the cells that only one of them explains."""
        cells = {name: self.distinct(name) for name in names if self.is_text(name)}
        commas = [(name, i, x) for name, (_, own) in cells.items() for i, x in enumerate(own) if "," in x]
        if self.source.decimal or not commas:
            return
        as_thousands = re.compile(_GROUPED.format(",", r"\."))
        fractions = any(np.any(self.columns[name] % 1 > 0) for name in names if self.columns[name].dtype.kind == "f")
        if not all(as_thousands.fullmatch(x) for *_, x in commas):
            self.mark = ","
        elif fractions or any(re.search(r"\.\d", x) for _, own in cells.values() for x in own):
            self.mark = "."
        elif self.separator == ";":
            self.mark = ","
        else:
            name, code, cell = commas[0]
            advice = f'may mark decimals or thousands. Set {self.keys}decimal to "," or ".".'
            self.fail(np.argmax(cells[name][0] == code), f"in {name} = {cell!r} the comma {advice}")

    def numbers(self, name: str, *, whole: bool = False) -> np.ndarray:
        """A column as floats, with NaN for the usual spellings of a missing value."""
        if self.columns[name].dtype.kind == "M":
            self.refuse(f"{name} holds dates, not numbers.")
        if not self.is_text(name):
            return np.array(self.columns[name], float)
        mark = self.source.decimal or self.mark
        codes, cells = self.distinct(name)
        blanks = BLANKS | {entry.lower() for entry in self.source.missing or () if isinstance(entry, str)}
        texts = ["nan" if cell.lower() in blanks else cell for cell in cells]
        joined = "\n".join(texts)
        if joined.isascii() and not re.search("[_i.]" if mark == "," else "[_i]", joined, re.I):
            with contextlib.suppress(ValueError):
                return np.array(joined.replace(mark, ".").split("\n"), float).reshape(len(cells))[codes]
        parsed = np.full(len(cells), np.nan)
        for code, text in enumerate(texts):
            try:
                parsed[code] = np.nan if text == "nan" else self._number(text.lower(), mark, whole)
            except ValueError as error:
                self.fail(np.argmax(codes == code), f"{name} = {text[:80]!r} {error}")
        return parsed[codes]

    def _number(self, text: str, mark: str, whole: bool) -> float:
        other = "," if mark == "." else "."
        if re.fullmatch(_GROUPED.format(f"[{other} '’]", re.escape(mark)), text):
            if text.count(other) == 1 and mark not in text and not whole and not self.source.decimal and mark == ",":
                raise ValueError(f'is ambiguous in this file. Set {self.keys}decimal to "," or ".".')
            text = re.sub(f"[{other} '’]", "", text)
        elif other in text and _NUMBER.fullmatch(text.replace(other, ".")):
            raise ValueError(f"is not a number with this file's decimal mark, {mark!r}.")
        if not _NUMBER.fullmatch(text := with_plain_exponents(text.replace(mark, "."))):
            raise ValueError(f"is not a number. Correct it, or list it in {self.keys}missing.")
        return float(text)


def _written(cell: Any) -> str:
    if isinstance(cell, bytes):
        return clean(cell.decode(errors="replace").strip("\0"))
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)

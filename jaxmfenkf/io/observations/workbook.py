"""Excel workbooks."""

import datetime
import itertools
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxmfenkf.core.errors import InputError, check_choice
from jaxmfenkf.io.files import check_size, reading
from jaxmfenkf.io.observations.header import Header, Row, find_header
from jaxmfenkf.io.observations.table import Table, clean
from jaxmfenkf.io.observations.text import unique_names
from jaxmfenkf.io.schema.observations import SourceConfig

UNZIPPED_LIMIT = 2 * 10**8
_TOP_ROWS = 400
_MOST_COLUMNS = 1000
_MOST_ROWS = 2**20


def read_workbook(path: Path, source: SourceConfig) -> Table:
    import openpyxl

    with reading(path, "an Excel workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with zipfile.ZipFile(file) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()), UNZIPPED_LIMIT)
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{path} is a zip archive, but no Excel workbook. Unpack it, or save it as .xlsx or CSV."
                )
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet, header, top = _choose_sheet(path, book, source)
        names = unique_names(path, header, source)
        cells = sheet.iter_rows(min_row=header.first.line + 1, max_col=len(names), values_only=True)
        numbered = enumerate(itertools.islice(cells, _MOST_ROWS), header.first.line + 1)
        rows = {n: row for n, row in numbered if any(x not in (None, "") for x in row) and list(row) != header.names}
    columns = dict(zip(names, map(_column, zip(*rows.values(), strict=True)), strict=True))
    preamble = [", ".join(filter(None, row.cells)) for row in top[: (header.rows or [header.first])[0].line]]
    kind = f"Excel workbook, sheet {sheet.title}"
    table = Table(path, kind, source, columns, np.array(list(rows)), header.units, preamble=preamble)
    if book.epoch.year == 1904:
        table.calendar = "1904"
    return table


def _choose_sheet(path: Path, book: Any, source: SourceConfig) -> tuple[Any, Header, list[Row]]:
    if source.sheet is not None:
        check_choice("sheet", source.sheet, book.sheetnames)
    found = []
    for sheet in [sheet for sheet in book.worksheets if source.sheet in (None, sheet.title)]:
        sheet.reset_dimensions()
        lines = [
            [_text(x) for x in row[:_MOST_COLUMNS]] for row in sheet.iter_rows(max_row=_TOP_ROWS, values_only=True)
        ]
        width = max(map(len, lines), default=0)
        top = [Row(n, x + [""] * (width - len(x)), "".join(x[:1]).startswith("#")) for n, x in enumerate(lines)]
        top = [row._replace(cells=[row.cells[0].lstrip("# "), *row.cells[1:]]) if row.commented else row for row in top]
        if header := find_header(top, str(source.columns.get("value", "value"))):
            found.append((sheet, header, top))
    if not found:
        raise InputError(f"{path.name} has no sheet with rows of data.")
    best = [entry for entry in found if entry[1].score[:2] == max(header.score[:2] for _, header, _ in found)]
    if len(best) > 1:
        raise InputError(
            f"{path.name} has data on the sheets {', '.join(x[0].title for x in best)}. Name one as sheet."
        )
    return best[0]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(cell, datetime.datetime) and cell.date() <= datetime.date(1900, 1, 1):
        return _text(cell - datetime.datetime(1899, 12, 31))  # 24:00, as Excel keeps it
    return "" if cell is None else clean(str(cell))


def _column(cells: tuple[Any, ...]) -> np.ndarray:
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        return np.array(cells, float)
    return np.array([_text(cell) for cell in cells], object)

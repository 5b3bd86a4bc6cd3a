"""The values that a model or a program predicts, as it wrote them."""

import re
from pathlib import Path

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import read_text
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.table import Table, matching
from jaxmfenkf.io.schema import SourceConfig


def read_column(path: Path, table: Table | None = None, cycle_rows: np.ndarray | None = None) -> np.ndarray:
    """For each row of a source's `table`. The file has a row for each of its file's, for each that the source keeps,
    or for each of the `cycle_rows`.
    """
    values = _read(path)
    if table is not None:  # Blank lines at the end are no values, unless the source has rows for them.
        lengths = [len(table.rows), *(table.numbering or ())[:1], *([] if cycle_rows is None else [len(cycle_rows)])]
        fitting = [x for x in lengths if x <= len(values) and np.isnan(values[x:]).all()]
        values = values[: max(fitting, default=len(values))]
    if table is None or len(values) == len(table.rows):
        return values
    if table.numbering is not None and len(values) == table.numbering[0]:
        return values[table.numbering[1]]
    if cycle_rows is None or len(values) != len(cycle_rows):
        raise InputError(
            f"{path} has {len(values)} values, and {table.path.name} has {len(table.rows)} rows. "
            "It needs one for each, in their order."
        )
    whole = np.full(len(table.rows), np.nan)
    whole[cycle_rows] = values
    return whole


def _read(path: Path) -> np.ndarray:
    """The column or variable `value`. In a table of that column alone, a blank line is a missing value."""
    if path.is_file() and path.suffix.lower() in (".csv", ".txt", ".dat", ".out"):
        first, *lines = (line.strip().strip('"') for line in read_text(path).removesuffix("\n").split("\n"))
        if first.lower() == "value" or re.fullmatch(r"[-+\d.eEdD]+", first):
            cells = np.array(lines if first.lower() == "value" else [first, *lines], object)
            table = Table(path, "text", SourceConfig(path=str(path)), {"value": cells}, np.arange(len(cells)) + 2)
            table.settle_decimal_mark(["value"])
            return table.numbers("value")
    table = read_table(SourceConfig(path=str(path), columns={"value": "value"}))
    if (column := table.roles.get("value") or matching("value", table.columns)) is None:
        raise InputError(f"{path} has no column named `value`.")
    table.settle_decimal_mark([column])
    return table.numbers(column)

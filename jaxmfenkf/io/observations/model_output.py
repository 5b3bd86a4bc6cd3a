"""A file in which a program leaves its predictions, as a table with the role `value`."""

import dataclasses
import functools
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import read_text
from jaxmfenkf.io.observations.columns import assign_roles
from jaxmfenkf.io.observations.formats import read_table
from jaxmfenkf.io.observations.instructions import Instructions
from jaxmfenkf.io.observations.table import BLANKS, Table, clean, matching
from jaxmfenkf.io.schema.observations import PredictedConfig, SourceConfig


@dataclasses.dataclass
class ModelOutput:
    """How every run's file is read. `sites` are the labels in the source that it predicts."""

    config: PredictedConfig
    sites: Collection[str] = ()

    @functools.cached_property
    def instructions(self) -> Instructions | None:
        if self.config.instructions:
            return Instructions.read(Path(self.config.instructions))
        return None

    def read(self, path: Path) -> Table:
        keys = {name: value for name, value in self.config.options().items() if name != "instructions"}
        source = SourceConfig.model_validate(keys | {"path": str(path)})
        if self.instructions is not None:
            values = self.instructions.values(path, source.encoding)
            columns = {"name": np.array(list(values), object), "value": np.array(list(values.values()), float)}
            table = Table(path, "PEST", source, columns, np.arange(len(values)) + 1, roles={"value": "value"})
            assign_roles(table, ())
        elif source.columns or source.where:
            table = read_table(source)
            assign_roles(table, ())
        else:
            table = _single_column(source) or read_table(source.model_copy(update={"columns": {"value": "value"}}))
        if "value" not in table.roles:
            table = self._with_values(table)
        table.settle_decimal_mark([table.roles["value"]])
        return table

    def _with_values(self, table: Table) -> Table:
        """Its column `value`. A table with a column for each site is turned into one with a row for each."""
        if column := matching("value", table.columns):
            table.roles["value"] = column
            return table
        of_sites = {site: name for site in self.sites if (name := matching(site, table.columns))}
        if not of_sites:
            raise InputError(
                f"{table.path} has no column named `value`, nor one for each site. It has "
                f"{', '.join(list(table.columns)[:8])}. "
                'Name one, as in predicted = { path = "...", columns = { value = "..." } }.'
            )
        others = {name: own for name, own in table.columns.items() if name not in of_sites.values()}
        columns = {name: np.tile(own, len(of_sites)) for name, own in others.items()}
        columns["site"] = np.repeat(np.array(list(of_sites), object), len(table.rows))
        columns["value"] = np.concatenate([table.columns[name] for name in of_sites.values()])
        rows = np.tile(table.rows, len(of_sites))
        return dataclasses.replace(table, columns=columns, rows=rows, roles={"value": "value"})


def _single_column(source: SourceConfig) -> Table | None:
    """A file of values alone, in which a blank line is a missing value."""
    path = Path(source.path)
    if not path.is_file() or path.suffix.lower() not in (".csv", ".txt", ".dat", ".out"):
        return None
    cells = [clean(line) for line in read_text(path, source.encoding).removesuffix("\n").split("\n")]
    first = next((cell.lower() for cell in cells if cell), "")
    numbers = np.arange(len(cells)) + 1
    if first == "value":
        start = next(number for number, cell in enumerate(cells) if cell) + 1
    elif first in BLANKS or re.fullmatch(r"[-+\d.ed]+", first):
        start = 0
    else:
        return None
    return Table(path, "text", source, {"value": np.array(cells[start:], object)}, numbers[start:])

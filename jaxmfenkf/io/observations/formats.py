"""Which reader a file needs, going by its first bytes."""

import codecs
import gzip
import re
import tempfile
from pathlib import Path

import numpy as np

from jaxmfenkf.core.errors import InputError
from jaxmfenkf.io.files import ARRAY_LIMIT, check_file, check_size, reading
from jaxmfenkf.io.netcdf import is_netcdf, open_raw
from jaxmfenkf.io.observations.cf import read_cf
from jaxmfenkf.io.observations.dart import read_dart
from jaxmfenkf.io.observations.ioda import is_ioda, read_ioda
from jaxmfenkf.io.observations.parquet import read_parquet
from jaxmfenkf.io.observations.table import Table
from jaxmfenkf.io.observations.text import read_delimited
from jaxmfenkf.io.observations.workbook import read_workbook
from jaxmfenkf.io.schema.observations import SourceConfig

_READERS = {b"PK\x03\x04": read_workbook, b"PAR1": read_parquet, b"obs_sequence": read_dart}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook. Save it as .xlsx or CSV",
    b"GRIB": "GRIB. Convert it to NetCDF",
    b"BUFR": "BUFR. Convert it to IODA or to a table",
    b"\x0c\0\0\0obs_sequence": "a binary DART sequence. Write it as ASCII with obs_sequence_tool",
    b"<": "a web page or XML. Did the download fail",
}
_MOST_GROWTH = 200
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average|min(imum)?|max(imum)?):?", re.I)


def read_table(source: SourceConfig) -> Table:
    check_file(path := Path(source.path))
    with path.open("rb") as stream:
        if stream.read(2) != b"\x1f\x8b":
            return _read(path, source)
    with tempfile.TemporaryDirectory(prefix="jaxmfenkf-") as folder:
        unzipped = Path(folder, path.name)
        with unzipped.open("wb") as target, gzip.open(path) as packed:
            while block := _next_block(path, packed):
                check_size(
                    path, target.tell() + len(block), min(ARRAY_LIMIT, _MOST_GROWTH * path.stat().st_size + 10**8)
                )
                target.write(block)
        try:
            table = _read(unzipped, source)
        except InputError as error:
            error.args = (str(error).replace(str(unzipped), str(path)),)
            raise
    table.path = path
    return table


def _next_block(path: Path, packed: gzip.GzipFile) -> bytes:
    with reading(path, "gzip"):
        return packed.read(2**24)


def _read(path: Path, source: SourceConfig) -> Table:
    check_file(path)
    if is_netcdf(path):
        with open_raw(path) as file:
            return (read_ioda if is_ioda(file) else read_cf)(path, file, source)
    with path.open("rb") as stream:
        start = stream.read(200).removeprefix(codecs.BOM_UTF8).lstrip(b" \r\n")
    for mark, advice in _UNREAD.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {advice}{'?' if 'Did' in advice else '.'}")
    table = next((reader for mark, reader in _READERS.items() if start.startswith(mark)), read_delimited)(path, source)
    _drop_totals(table)
    return table


def _drop_totals(table: Table) -> None:
    """The rows that a spreadsheet adds at the foot. A station that is really called so has other rows too."""
    labels = next(iter(table.columns.values()), np.empty(0))
    count = 0
    while count < min(len(labels) - 1, 6) and _TOTAL.fullmatch(str(labels[-1 - count]).strip()):
        count += 1
    if count and labels[-1] not in list(labels[:-1]):
        table.warn(f"from row {table.rows[-count]}, {labels[-count]!r} is taken to sum the table up, and is left out.")
        table.keep(np.arange(len(labels) - count))

"""Parquet tables."""

from pathlib import Path

import numpy as np

from jaxmfenkf.io.files import ARRAY_LIMIT, check_size, reading
from jaxmfenkf.io.observations.names import bracketed
from jaxmfenkf.io.observations.table import Table, check_rows
from jaxmfenkf.io.schema.observations import SourceConfig


def read_parquet(path: Path, source: SourceConfig) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with reading(path, "Parquet"), path.open("rb") as stream:
        file = pq.ParquetFile(stream)
        check_rows(path, file.metadata.num_rows)
        check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns, ARRAY_LIMIT)
        stored = file.read()
        columns = {}
        units = {}
        zoned = []
        for field, column in zip(stored.schema, stored.columns, strict=True):
            if pa.types.is_nested(field.type):
                continue
            if field.name.startswith("__index_level") and pa.types.is_temporal(field.type):
                name = "time"
            else:
                name = field.name
            if pa.types.is_decimal(field.type):
                column = column.cast(pa.float64())
            elif pa.types.is_time(field.type) or pa.types.is_dictionary(field.type):
                column = column.cast(pa.string())
            columns[name] = column.to_numpy()
            if pa.types.is_duration(field.type):
                columns[name] = columns[name] / np.timedelta64(1, "s")
                units[name] = "seconds"
            elif unit := (field.metadata or {}).get(b"units", b"").decode() or bracketed(name):
                units[name] = unit
            if getattr(field.type, "tz", None):
                zoned.append(name)
    return Table(path, "Parquet", source, columns, np.arange(1, stored.num_rows + 1), units, zoned=zoned)

"""The user's Parquet file as a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from byzantine_sim.data.dataset import DataError, naming, unreadable
from byzantine_sim.data.spellings import tidy
from byzantine_sim.data.tables.fitting import MAX_DENSE_BYTES, require_dense_size
from byzantine_sim.data.tables.table import Table
from byzantine_sim.data.tables.table_source import TableSource
from byzantine_sim.data.tables.typed_table import TypedTable
from byzantine_sim.errors import import_extra
from byzantine_sim.numerics.vectors import Array


@dataclass(frozen=True, kw_only=True)
class Parquet(TableSource):
    """A Parquet file, whose columns are read as those of ``csv`` are. Needs the ``parquet`` extra.

    An index that pandas saved in it is not a feature.
    """

    path: str
    test_path: str | None = None

    def tables(self) -> tuple[Table, Table | None]:
        table = _ParquetTable(self.path)
        return table, None if self.test_path is None else _ParquetTable(self.test_path)


class _ParquetTable(TypedTable):
    def __init__(self, path: str) -> None:
        parquet = import_extra("pyarrow.parquet", "parquet", "this source", DataError)
        self._types = import_extra("pyarrow.types", "parquet", "this source", DataError)
        with naming(path), _decoding():
            table = _read_file(parquet, Path(path))
            saved = table.schema.pandas_metadata or {}
            index = [name for name in saved.get("index_columns", ()) if isinstance(name, str)]
            # Only pandas' own record tells of a categorical whose categories are numbers.
            categorical = {
                entry.get("field_name")
                for entry in saved.get("columns", ())
                if entry.get("pandas_type") == "categorical"
            }
            named = zip(table.column_names, table.columns, strict=True)
            columns = [(name, values) for name, values in named if name not in index]
        self.origin, self.rows = path, table.num_rows
        self.header = [tidy(name) for name, _ in columns]
        self._columns = [values for _, values in columns]
        self.categorical = frozenset(
            column
            for column, (name, values) in enumerate(columns)
            if name in categorical or self._types.is_dictionary(values.type)
        )

    def numbers(self, column: int) -> Array | None:
        values = self._columns[column]
        if not (self._types.is_integer(values.type) or self._types.is_floating(values.type)):
            return None
        return np.asarray(values.to_numpy(), np.float64)

    def values(self, column: int) -> list[Any]:
        try:
            values: list[Any] = self._columns[column].to_pylist()
        except (ValueError, OverflowError, LookupError) as error:  # a date that Python cannot hold
            raise DataError(
                f"column {self.name(column)!r} cannot be read ({error}). "
                f"Convert it, or {self.how_to_ignore(column)}."
            ) from None
        return values

    def place(self, row: int, column: int) -> str:
        return f"row {row + 1}, column {column + 1} ({self.name(column)!r})"


def _read_file(parquet: Any, path: Path) -> Any:
    if path.is_dir():
        raise DataError("this is a folder. Join its parts into one Parquet file.")
    try:
        stream = path.open("rb")
    except OSError as error:
        raise unreadable(error) from None
    with stream:
        file = parquet.ParquetFile(stream, page_checksum_verification=True, pre_buffer=False)
        about = file.metadata
        require_dense_size(about.num_rows, about.num_columns, "Save a part of it")
        size = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        if size > MAX_DENSE_BYTES:
            raise DataError(
                f"it unpacks to {size:,} bytes; the limit is {MAX_DENSE_BYTES / 2**30:g} GiB."
            )
        table = file.read(use_threads=False)
    table.validate(full=True)
    if table.num_rows != about.num_rows:
        raise ValueError(f"it holds {table.num_rows:,} of its {about.num_rows:,} rows")
    return table


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # damage comes out of pyarrow as errors of every kind
        cause = ascii(str(error).partition("\n")[0][:160].strip())[1:-1]
        raise DataError(
            f"this is not a Parquet file, or it is damaged ({cause}). Save it again."
        ) from None

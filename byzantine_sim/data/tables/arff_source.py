"""The user's ARFF file as a table."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from byzantine_sim.data.dataset import naming
from byzantine_sim.data.spellings import tidy
from byzantine_sim.data.tables.arff_syntax import parse_arff
from byzantine_sim.data.tables.table import Table
from byzantine_sim.data.tables.table_source import TableSource
from byzantine_sim.data.tables.typed_table import TypedTable
from byzantine_sim.data.text import read_text_file
from byzantine_sim.numerics.vectors import Array

MAX_ARFF_BYTES = 2**30


@dataclass(frozen=True, kw_only=True)
class Arff(TableSource):
    """An ARFF file of Weka or OpenML, dense or sparse, whose attributes are read as the columns of
    ``csv`` are. Nominal attributes need ``categories``, and missing values need ``missing``.
    """

    path: str
    test_path: str | None = None

    def tables(self) -> tuple[Table, Table | None]:
        table = _ArffTable(self.path)
        return table, None if self.test_path is None else _ArffTable(self.test_path)


class _ArffTable(TypedTable):
    empty_cell = "the value is missing"

    def __init__(self, path: str) -> None:
        with naming(path):
            text = read_text_file(Path(path), MAX_ARFF_BYTES)
            self._attributes, self._values, self._lines = parse_arff(text)
        self.origin, self.rows = path, len(self._values)
        self.header = [tidy(attribute.name) for attribute in self._attributes]
        self.categorical = frozenset(
            column for column, each in enumerate(self._attributes) if each.kind == "nominal"
        )

    def numbers(self, column: int) -> Array | None:
        return self._values[:, column] if self._attributes[column].kind == "numeric" else None

    def values(self, column: int) -> list[Any]:
        numbers: list[float] = self._values[:, column].tolist()
        if self._attributes[column].kind == "numeric":
            return numbers
        names = list(self._attributes[column].codes)
        return [None if math.isnan(code) else names[int(code)] for code in numbers]

    def place(self, row: int, column: int) -> str:
        return f"line {self._lines[row]}, attribute {self.name(column)!r}"

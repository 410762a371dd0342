"""What a CSV file, a Parquet file and a frame have in common: named columns with roles."""

import difflib
import json
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from byzantine_sim.data.dataset import DataError, naming
from byzantine_sim.data.tables.cells import Column


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What each column, by its position, is used for."""

    features: Sequence[int]
    target: int
    owner: int | None
    categorical: frozenset[int]  # whose cells are names as they stand, whatever they look like

    @property
    def used(self) -> list[int]:
        owner = [] if self.owner is None else [self.owner]
        return list(dict.fromkeys([*self.features, self.target, *owner]))

    def is_text(self, column: int) -> bool:
        return column in self.categorical or column in (self.target, self.owner)


class Table(ABC):
    """Rows of samples under a header. Each format says how to get at its cells."""

    origin: str  # the file or the setting, for messages
    header: Sequence[str]  # empty where a column has no name
    categorical: frozenset[int] = frozenset()  # the columns whose own type says so
    mark = "."  # the decimal mark, known once the table is read
    note = ""
    empty_cell = "the cell is empty"  # how a message speaks of a gap that holds no text
    names_target = False  # whether the target came apart from the other columns
    has_quotes = False  # whether a line break in a cell may come of stray quotes

    @abstractmethod
    def read(self, roles: Roles) -> dict[int, Column]:
        """The columns in use. Those that ``roles`` takes as text hold words only."""

    @abstractmethod
    def place(self, row: int, column: int) -> str:
        """Where a cell stands, as this format counts. The first sample is ``row`` 0."""

    def is_margin(self, column: int) -> bool:
        """Whether a column is no part of the data, as row numbers are not."""
        return False

    def how_to_mend(self, row: int, column: int) -> str:
        return f"Mend it, or {self.how_to_ignore(column)}"

    def how_to_ignore(self, column: int) -> str:
        return f"leave the column out with data.ignore = {self._as_list(column)}"

    def how_to_declare(self, column: int) -> str:
        return f"set data.categorical = {self._as_list(column)}"

    def locate(self, row: int, column: int) -> str:
        return f"{self.origin}: {self.place(row, column)}"

    def name(self, column: int) -> str:
        """The column's name, or "column 3" for a third column that has none."""
        return self.header[column] or f"column {column + 1}"

    def matches(self, wanted: str) -> list[int]:
        """The columns called ``wanted``: exactly, or else apart from case and spacing."""
        names = list(map(self.name, range(len(self.header))))
        return [column for column, name in enumerate(names) if name == wanted] or [
            column for column, name in enumerate(names) if _fold(name) == _fold(wanted)
        ]

    def find(self, wanted: str, setting: str) -> int:
        """The one column called ``wanted``."""
        found = self.matches(wanted)
        if len(found) == 1:
            return found[0]
        if found:
            raise DataError(
                f"{setting}: columns {found[0] + 1} and {found[1] + 1} are both called "
                f"{wanted!r}. Rename one."
            )
        names = list(map(self.name, range(len(self.header))))
        folded = {_fold(name): name for name in names}
        if close := difflib.get_close_matches(_fold(wanted), folded, n=1):
            hint = f"Did you mean {folded[close[0]]!r}?"
        else:
            hint = f"The columns are {', '.join(names[:12])}{', …' if len(names) > 12 else '.'}"
        raise DataError(f"{setting}: there is no column {wanted!r}. {hint}")

    def _as_list(self, column: int) -> str:
        return json.dumps([self.name(column)], ensure_ascii=False)


@dataclass(frozen=True)
class Stack:
    """The training table's columns, with the rows of a test table below them."""

    table: Table
    roles: Roles
    columns: dict[int, Column]
    training_rows: int
    test: tuple[Table, dict[int, int]] | None = None  # and where each column stands in it

    def __len__(self) -> int:
        return len(self.columns[self.roles.target].values)

    def trace(self, row: int, column: int) -> tuple[Table, int, int]:
        """The table that a cell came from, and its row and column there."""
        if self.test is None or row < self.training_rows:
            return self.table, row, column
        return self.test[0], row - self.training_rows, self.test[1][column]

    def locate(self, row: int, column: int) -> str:
        table, row, column = self.trace(row, column)
        return table.locate(row, column)


def stack(table: Table, roles: Roles, test: Table | None) -> Stack:
    """Read one table or two. The test table needs no owners, and may order its columns freely."""
    with naming(table.origin):
        columns = table.read(roles)
    count = len(columns[roles.target].values)
    if test is None:
        return Stack(table, roles, columns, count)
    with naming(test.origin):
        at = _align(table, test, [*roles.features, roles.target])
        below = test.read(
            Roles(
                features=[at[column] for column in roles.features],
                target=at[roles.target],
                owner=None,
                categorical=frozenset(at[column] for column in at if column in roles.categorical),
            )
        )
        if test.mark != table.mark:
            raise DataError(
                f"its decimal mark seems to be {test.mark!r}, and that of the training file "
                f"{table.mark!r}. Save both alike, or set data.decimal."
            )
    for column, there in at.items():
        columns[column].add_column(below[there])
    return Stack(table, roles, columns, count, (test, at))


def _align(table: Table, test: Table, columns: list[int]) -> dict[int, int]:
    if list(test.header) == list(table.header):
        return {column: column for column in columns}
    at = {c: test.find(table.name(c), "it needs the training table's columns") for c in columns}
    if len(set(at.values())) < len(at):
        raise DataError("the training table has two columns of one name. Rename one.")
    for column in sorted(set(range(len(test.header))) - set(at.values())):
        if not test.is_margin(column) and not table.matches(test.name(column)):
            raise DataError(f"the training table has no column {test.name(column)!r}. Remove it.")
    return at


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())

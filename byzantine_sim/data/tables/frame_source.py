"""The user's pandas frames."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from byzantine_sim.data.dataset import DataError, Dataset, Request
from byzantine_sim.data.spellings import Labels, tidy
from byzantine_sim.data.tables.table import Table
from byzantine_sim.data.tables.table_source import Categories, Missing, TableSource
from byzantine_sim.data.tables.typed_table import TypedTable
from byzantine_sim.errors import import_extra
from byzantine_sim.numerics.vectors import Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame(TableSource):
    """A pandas DataFrame from Python, and optionally a ``test`` frame with the same columns.

    Its columns are read as those of ``csv`` are. The index is not a feature.
    """

    frame: Any = field(repr=False)
    test: Any = field(default=None, repr=False)

    def tables(self) -> tuple[Table, Table | None]:
        table = _FrameTable(self.frame, "frame")
        return table, None if self.test is None else _FrameTable(self.test, "test")


def read_frames(
    x: Any,
    y: Any,
    x_test: Any,
    y_test: Any,
    request: Request,
    *,
    categories: Categories | None = None,
    missing: Missing | None = None,
    labels: Labels | None = None,
) -> Dataset:
    """Features and targets that are given apart, matched by position and read as one table.

    For a source's ``read``. Its ``fitted`` must then call ``fit_columns``.
    """
    table = _PairTable(x, y, "")
    test = None if x_test is None else _PairTable(x_test, y_test, "_test")
    if test is not None and test.header != table.header:
        raise DataError("x_test must have the columns of x, in the same order.")
    source = _Given(given=(table, test), categories=categories, missing=missing, labels=labels)
    return source.read(request)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Given(TableSource):
    given: tuple[Table, Table | None]

    def tables(self) -> tuple[Table, Table | None]:
        return self.given


class _FrameTable(TypedTable):
    def __init__(self, frame: Any, origin: str) -> None:
        if not isinstance(
            frame, import_extra("pandas", "pandas", "this source", DataError).DataFrame
        ):
            kind = f"{type(frame).__module__.partition('.')[0]}.{type(frame).__name__}"
            raise DataError(
                f"{origin} is a {kind.removeprefix('builtins.')}, not a pandas DataFrame."
            )
        self.origin, self.rows = origin, len(frame)
        self.header = [tidy(str(name)) for name in frame.columns]
        self._series = [series for _, series in frame.items()]
        self.categorical = frozenset(
            column for column, series in enumerate(self._series) if _is_categorical(series)
        )

    def numbers(self, column: int) -> Array | None:
        series = self._series[column]
        if series.dtype.kind not in "iuf":
            return None
        numbers: Array = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return numbers

    def values(self, column: int) -> list[Any]:
        series = self._series[column]
        pairs = zip(series.astype(object).tolist(), series.isna().tolist(), strict=True)
        return [None if gap else value for value, gap in pairs]

    def place(self, row: int, column: int) -> str:
        return f"row iloc[{row}], column {self.name(column)!r}"


class _PairTable(_FrameTable):
    """The columns of x, and then y."""

    names_target = True

    def __init__(self, x: Any, y: Any, suffix: str) -> None:
        features, targets = _as_frame(x, f"x{suffix}"), _as_frame(y, f"y{suffix}")
        if targets.shape != (len(features), 1):
            raise DataError(
                f"y{suffix} has shape {np.shape(y)}; it needs one value for each of "
                f"{len(features):,} samples."
            )
        super().__init__(features, f"x{suffix}")
        self._target, self._suffix = len(self.header), suffix
        self.header = [*self.header, "y"]
        self._series.append(targets.iloc[:, 0])
        if _is_categorical(self._series[-1]):
            self.categorical |= {self._target}

    def locate(self, row: int, column: int) -> str:
        return self.place(row, column) if column == self._target else super().locate(row, column)

    def place(self, row: int, column: int) -> str:
        return f"y{self._suffix}[{row}]" if column == self._target else super().place(row, column)

    def matches(self, wanted: str) -> list[int]:
        return [column for column in super().matches(wanted) if column != self._target]

    def how_to_ignore(self, column: int) -> str:
        return "convert y" if column == self._target else "drop the column from x"

    def how_to_declare(self, column: int) -> str:
        return 'convert the column with astype("category")'


def _is_categorical(series: Any) -> bool:
    return str(series.dtype).startswith(("category", "dictionary"))  # the second is Arrow's


def _as_frame(value: Any, name: str) -> Any:
    pandas = import_extra("pandas", "pandas", "this source", DataError)
    try:
        return pandas.DataFrame(value.detach().cpu().numpy() if hasattr(value, "detach") else value)
    except (ValueError, TypeError) as error:
        raise DataError(f"{name} is not a table with one sample a row: {error}") from None

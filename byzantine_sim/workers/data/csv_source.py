"""The user's CSV file: which columns are features, target and owner, and their values."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge

from byzantine_sim.workers.data import numerals
from byzantine_sim.workers.data.dataset import Array, DataError, Dataset, Request, Samples
from byzantine_sim.workers.data.source import OwnSource, add_note, labelled
from byzantine_sim.workers.data.spellings import reconcile
from byzantine_sim.workers.data.spreadsheet import Sheet, read_sheet
from byzantine_sim.workers.data.targets import (
    MISSING,
    Locate,
    encode_owners,
    encode_targets,
)
from byzantine_sim.workers.data.text import decode_text

MAX_CSV_BYTES = 2**30
_LONGEST_NAME = 256  # of a label or an owner: NumPy pads every row's to the longest

_NEVER_A_LABEL = re.compile(r"#N/A|#[A-Z/0]+[!?]|#{3,}|NaN|<NA>")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Csv(OwnSource):
    """A table with one sample a row: ``target`` names the label column, by default the last.

    Every other column is a numeric feature unless ``ignore`` lists it. ``delimiter``, ``decimal``,
    ``encoding`` and ``header_line`` (0 for no header) are detected; set one when a message asks.
    """

    path: str
    target: str | None = None
    ignore: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header_line: Annotated[int, Ge(0)] | None = None

    def read(self, request: Request) -> Dataset:
        try:
            text = _read_text(Path(self.path), self.encoding)
            return self._read_table(read_sheet(text, self.delimiter, self.header_line), request)
        except DataError as error:
            raise DataError(f"{self.path}: {error}") from None

    def _read_table(self, sheet: Sheet, request: Request) -> Dataset:
        if next(sheet.rows(), None) is None:
            raise DataError(f"there are no samples below the header in row {sheet.header_line}.")
        features, target, owner = self._choose_columns(sheet, request.owner_column)
        mark = self.decimal or self._detect_mark(sheet, features, target)
        values, lines = array("d"), array("q")
        labels: list[str] = []
        names: list[str] = []
        for line, cells in sheet.rows():
            row = numerals.parse_plain([cells[column] for column in features], mark)
            if row is None or not math.isfinite(sum(row)):
                row = [_feature(sheet, line, column, cells, mark) for column in features]
            values.extend(row)
            lines.append(line)
            labels.append(cells[target].strip())
            if owner is not None:
                names.append(cells[owner].strip())
        _refuse_summary(sheet, line, cells)

        def locate(column: int) -> Locate:
            return lambda row: sheet.locate(lines[row], column)

        of_labels = of_owners = ""
        # Spellings of a number are one class as it is.
        if request.classify is not False and _has_words(labels, mark):
            labels, of_labels = reconcile(labels, self.labels, "labels")
        targets = _targets(labels, mark, request.classify, locate(target))
        y, classes = encode_targets(targets, request.classify, locate(target))
        owners = None
        if owner is not None:
            names, of_owners = reconcile(names, self.labels, "owners' names")
            owners = encode_owners(_text(names, locate(owner)), locate(owner))
        x = np.frombuffer(values, np.float64).reshape(len(y), len(features))
        dataset = Dataset(train=Samples(x, y, owners), classes=classes)
        return labelled(add_note(dataset, of_labels, of_owners), targets)

    def _detect_mark(self, sheet: Sheet, features: Sequence[int], target: int) -> str:
        stop = "." if self.labels == "merge" else ""  # then the label "1." has no decimal point
        rows = (
            (line, [*(cells[c] for c in features), cells[target].strip().removesuffix(stop)])
            for line, cells in sheet.rows()
        )
        return numerals.detect_mark(rows, sheet.delimiter)

    def _choose_columns(
        self, sheet: Sheet, owner_column: str | None
    ) -> tuple[list[int], int, int | None]:
        owner = None if owner_column is None else sheet.find(owner_column, "the owner column")
        ignored = {sheet.find(name, "data.ignore") for name in self.ignore}
        columns = [
            column
            for column in range(len(sheet.header))
            if column not in ignored and column != owner and not _is_margin(sheet, column)
        ]
        target = None if self.target is None else sheet.find(self.target, "data.target")
        if target in ignored:
            raise DataError(f"data.target is {self.target!r}, which data.ignore lists too.")
        if target is None and columns:
            target = columns[-1]
        features = [column for column in columns if column != target]
        if target is None or not features:
            raise DataError("a table needs a target column and at least one feature column.")
        named = self.target is not None and not numerals.is_number(self.target)
        named = named and bool(sheet.header[target])
        if self.header_line is None and not named:
            _refuse_numeric_header(sheet, columns)
        for column in columns:
            if sheet.header_line and not sheet.header[column]:
                raise DataError(
                    f"{sheet.locate(sheet.header_line, column)} has no name. Name it, or leave "
                    f'it out with data.ignore = ["{sheet.name(column)}"].'
                )
        return features, target, owner


def _read_text(path: Path, encoding: str | None) -> str:
    try:
        if path.stat().st_size > MAX_CSV_BYTES:
            raise DataError(
                f"it has {path.stat().st_size:,} bytes; the limit for CSV is "
                f"{MAX_CSV_BYTES / 2**30:g} GiB. Save it as NPZ."
            )
        if not path.is_file():
            raise DataError("this is not a file.")
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror or error}.") from None
    try:
        return decode_text(raw, encoding)
    except DataError as error:
        raise DataError(f"{error} For text in another code page, set data.encoding.") from None


def _is_margin(sheet: Sheet, column: int) -> bool:
    """Whether a column has no name and is empty, or is the row numbers that pandas and R add."""
    if sheet.header[column]:
        return False
    if not any(cells[column].strip() for _, cells in sheet.rows()):
        return True
    return (column == 0 and sheet.header_line > 0) and any(
        all(cells[0].strip() == str(n) for n, (_, cells) in enumerate(sheet.rows(), start))
        for start in (0, 1)
    )


def _refuse_numeric_header(sheet: Sheet, columns: Sequence[int]) -> None:
    """Taking a first sample for the header would lose it without a word."""
    for column in columns:
        if numerals.is_number(sheet.header[column]):
            raise DataError(
                f"row {sheet.header_line} may be the header or a sample: it holds the number "
                f"{sheet.header[column]!r}. Set data.header_line to the header's line, "
                "or to 0 if there is none."
            )


def _refuse_summary(sheet: Sheet, line: int, cells: Sequence[str]) -> None:
    """A last row of totals would pass for a sample if its caption is in a column of text."""
    for column, cell in enumerate(cells):
        if _SUMMARY.fullmatch(cell.strip()) and (
            sum(other[column].strip() == cell.strip() for _, other in sheet.rows()) == 1
        ):
            raise DataError(
                f"{sheet.locate(line, column)}: {cell.strip()!r} looks like a summary of the "
                "rows above. Remove the row, or move it up if it is a sample."
            )


def _feature(sheet: Sheet, line: int, column: int, cells: Sequence[str], mark: str) -> float:
    cell = cells[column]
    value = numerals.parse_number(cell, mark)
    if value is not None and math.isfinite(value):
        return value
    where = sheet.locate(line, column)
    if not cell.strip():
        raise DataError(f"{where} is empty. Fill it in or remove the row.")
    ignore = f'leave the column out with data.ignore = ["{sheet.name(column)}"]'
    if not any(map(numerals.is_number, cells)):
        advice = f"Mend or remove the row, or if it is the header, set data.header_line = {line}"
    elif any(numerals.is_number(other[column]) for _, other in sheet.rows()):
        advice = f"Mend it, or {ignore}"
    else:
        advice = f"If these are the labels, set data.target; if not, {ignore}"
    raise DataError(f"{where}: {_fault(cell, mark)}. {advice}.")


def _fault(cell: str, mark: str) -> str:
    shown = repr(cell.strip() if len(cell) <= 40 else cell[:40] + "…")
    if numerals.parse_number(cell, mark) is None and numerals.is_number(cell):
        return f"{shown} is not a number in a file read with a decimal {numerals.MARK_NAMES[mark]}"
    return f"{shown} is not a finite number"


def _has_words(cells: list[str], mark: str) -> bool:
    return any(numerals.parse_number(cell, mark) is None for cell in set(cells))


def _targets(cells: list[str], mark: str, classify: bool | None, locate: Locate) -> Array:
    """Numbers if every cell is one, and otherwise text, unless the text is a gap among numbers."""
    if "" in cells:
        raise DataError(f"{locate(cells.index(''))} is empty. Fill it in or remove the row.")
    numbers = {cell: numerals.parse_number(cell, mark) for cell in dict.fromkeys(cells)}
    words = [cell for cell, number in numbers.items() if number is None]
    if not words:
        return np.array([numbers[cell] for cell in cells], dtype=np.float64)
    # Labels like 1, 2 and "3+" are text. Measurements with one typing error are not.
    measured = any(number is not None and number % 1 for number in numbers.values())
    mostly_numbers = len(numbers) - len(words) > max(10, len(words))
    gaps_only = len(words) < len(numbers) and all(map(MISSING.fullmatch, words))
    for word in words:
        if classify is False or measured or mostly_numbers or gaps_only or numerals.is_number(word):
            raise DataError(
                f"{locate(cells.index(word))}: the target {_fault(word, mark)}. "
                "Mend it, or choose another column with data.target."
            )
        if _NEVER_A_LABEL.fullmatch(word):
            raise DataError(
                f"{locate(cells.index(word))}: the target {word!r} marks a missing value. "
                "Fill it in or remove the row."
            )
    return _text(cells, locate)


def _text(cells: list[str], locate: Locate) -> Array:
    for row, cell in enumerate(cells):
        # Two stray quotes make one cell of all the rows between them.
        if "\n" in cell or "\r" in cell:
            raise DataError(f"{locate(row)} runs over several lines. Check its quotes.")
        if len(cell) > _LONGEST_NAME:
            raise DataError(f"{locate(row)} is over {_LONGEST_NAME} characters long. Shorten it.")
    return np.array(cells)

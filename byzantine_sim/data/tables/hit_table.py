"""A CSV file that says which workers' messages are hit in which rounds."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from annotated_types import Ge

from byzantine_sim.data.dataset import DataError
from byzantine_sim.data.tables import numerals
from byzantine_sim.data.tables.cells import gap_spellings, listed, quoted
from byzantine_sim.data.tables.spreadsheet import Sheet, read_sheet
from byzantine_sim.data.tables.tab_runs import Tabs
from byzantine_sim.data.text import read_text_file
from byzantine_sim.numerics.vectors import Array

_MOST_BYTES = 2**27
_NEEDED, _OPTIONAL = ("round", "worker"), "last_round"
# For each column, the least and the greatest number that it may hold.
_RANGES = {"round": (1, 10**12), "worker": (0, 10**6), "last_round": (1, 10**12)}


class HitTable(NamedTuple):
    """One entry for each row of the file."""

    workers: Array
    firsts: Array
    lasts: Array
    lines: Array  # of the file
    unused: tuple[str, ...]  # the names of its other columns


@dataclass(frozen=True, kw_only=True)
class Layout:
    path: str
    delimiter: str | None = None
    tabs: Tabs | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header_line: Annotated[int, Ge(1)] | None = None

    def read(self) -> HitTable:
        """Messages do not name the file, and name these settings as keys of ``data``."""
        text = read_text_file(Path(self.path), _MOST_BYTES, self.encoding)
        sheet = read_sheet(text, self.delimiter, self.header_line, self.tabs, gaps_allowed=True)
        places, unused = _columns(sheet)
        cells = ((line, [row[at] for at in places.values()]) for line, row in sheet.rows())
        mark = self.decimal or numerals.detect_mark(cells, sheet.delimiter)
        hits = [_hit(sheet, line, row, places, mark) for line, row in sheet.rows()]
        if not hits:
            raise DataError(f"there are no hits below the header in row {sheet.header_line}.")
        workers, firsts, lasts, lines = np.array(hits, np.int64).T
        return HitTable(workers, firsts, lasts, lines, unused)


def _columns(sheet: Sheet) -> tuple[dict[str, int], tuple[str, ...]]:
    """Where each of our columns is, and the names of the others. "Last Round" is last_round."""
    known = {name.replace("_", ""): name for name in _RANGES}
    places: dict[str, int] = {}
    unused = []
    for place, given in enumerate(sheet.header):
        letters = re.sub(r"[\W_]", "", given.casefold())
        if letters not in known:
            unused += [given] if given else []
        elif places.setdefault(known[letters], place) != place:
            raise DataError(f"row {sheet.header_line} has two columns for {known[letters]}.")
    if lacking := [name for name in _NEEDED if name not in places]:
        found = listed([quoted(name) for name in sheet.header if name], 8)
        raise DataError(
            f"a trace needs the columns round and worker, and row {sheet.header_line} names no "
            f"{' and no '.join(lacking)}. It has {found}."
        )
    # Ignoring a misspelt last_round would turn every stretch of hits into a single one.
    folded = {name.casefold(): name for name in unused}
    if _OPTIONAL not in places and (close := difflib.get_close_matches(_OPTIONAL, folded, 1)):
        raise DataError(
            f"the column {quoted(folded[close[0]])} is not known. Name it {_OPTIONAL} if it holds "
            "the last round of each stretch of hits, and remove it otherwise."
        )
    return places, tuple(unused)


def _hit(
    sheet: Sheet, line: int, row: list[str], places: dict[str, int], mark: str
) -> tuple[int, int, int, int]:
    found = {}
    for name, place in places.items():
        cell, (least, most) = row[place].strip(), _RANGES[name]
        if name == _OPTIONAL and gap_spellings({cell}, among_numbers=True):
            continue
        value = numerals.parse_number(cell, mark)
        if value is None or not (least <= value <= most and value.is_integer()):
            what = "Workers" if name == "worker" else "Rounds"
            raise DataError(
                f"{sheet.locate(line, place)} is {quoted(cell) if cell else 'empty'}. {what} are "
                f"whole numbers from {least} to {most:,}."
            )
        found[name] = int(value)
    first, last = found["round"], found.get(_OPTIONAL, found["round"])
    if last < first:
        raise DataError(f"row {line} has the last round {last:,} before its first, {first:,}.")
    return found["worker"], first, last, line

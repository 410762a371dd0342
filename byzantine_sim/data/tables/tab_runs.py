"""Tells a table whose columns are set apart by runs of tabs from one with empty cells."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from byzantine_sim.data.dataset import DataError

Tabs: TypeAlias = Literal["single", "runs"]

WAYS_OUT = 'Set data.tabs to "runs" if several tabs in a row count as one, or else to "single".'


def has_runs(rows: Iterable[tuple[int, list[str]]], has_header: bool, gaps_allowed: bool) -> bool:
    """Whether runs of tabs count as one. ``rows`` are split at every tab, and start with the header
    if there is one. ``gaps_allowed`` says that the settings let a table with empty cells be read.

    Runs are a possible reading only if every row has equally many values, in different places.
    """
    layouts: dict[tuple[tuple[int, ...], int], int] = {}  # the first line that has each
    first: tuple[int, ...] = ()
    below: set[tuple[tuple[int, ...], int]] = set()
    for line, cells in rows:
        places = tuple(column for column, cell in enumerate(cells) if cell.strip())
        if first and len(places) != len(first):
            return False
        if first or not has_header:
            below.add((places, len(cells)))
        first = first or places
        layouts.setdefault((places, len(cells)), line)
    if len({places for places, _ in layouts}) < 2:
        return False

    overflows = any(places[-1] > first[-1] for places, _ in layouts)
    if len({width for _, width in layouts}) == 1:
        # It is a well-formed table, although each of its rows has equally many gaps.
        if gaps_allowed and not overflows:
            return False
    elif overflows:
        # R leaves the column of row names out of the header, so its rows are all one cell longer.
        if len(below) < 2 or {width for _, width in below} != {first[-1] + 2}:
            return True
    elif not gaps_allowed:
        return True
    line = min(at for (places, _), at in layouts.items() if places[-1] >= len(places))
    raise DataError(
        f"row {line} has tabs with nothing between them, which may be an empty cell or only a "
        f"wider space between two columns: every row has {len(first):,} values. {WAYS_OUT}"
    )

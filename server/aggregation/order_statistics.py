"""Rules that treat each coordinate by itself."""

from dataclasses import dataclass

import numpy as np

from byzantine_sim.server.aggregation.averages import average
from byzantine_sim.server.aggregation.sorting import SORT_ENTRIES, sort_columns
from byzantine_sim.server.aggregation.stage import AnyMinority, Context, HonestMajority, Rule
from byzantine_sim.server.blocks import map_columns
from byzantine_sim.server.vectors import Array


@dataclass(frozen=True)
class Median(AnyMinority):
    """Per coordinate, the middle value; for even n, the midpoint of the two middle values."""

    def __call__(self, rows: Array, context: Context) -> Array:
        return median(rows)


@dataclass(frozen=True)
class TrimmedMean(HonestMajority, Rule):
    """Per coordinate, the mean without the f smallest and the f largest values."""

    def __call__(self, rows: Array, context: Context) -> Array:
        return trimmed_mean(rows, context.f)


@dataclass(frozen=True)
class MeanAroundMedian(HonestMajority, Rule):
    """Per coordinate, the mean of the n − f values nearest the median.

    Of two values equally far from the median, the smaller is nearer.
    """

    def __call__(self, rows: Array, context: Context) -> Array:
        return mean_around_median(rows, len(rows) - context.f)


@dataclass(frozen=True)
class MajoritySign(AnyMinority):
    """Per coordinate, ``sign(Σ sign(row))``: a vote, with 0 for a draw."""

    def __call__(self, rows: Array, context: Context) -> Array:
        return map_columns(lambda block: np.sign(np.sign(block).sum(axis=0)), rows)


def median(rows: Array) -> Array:
    return trimmed_mean(rows, (len(rows) - 1) // 2)


def trimmed_mean(rows: Array, trim: int) -> Array:
    if trim == 0:
        return map_columns(average, rows)
    return map_columns(lambda block: average(sort_columns(block)[trim:-trim]), rows, SORT_ENTRIES)


def mean_around_median(rows: Array, count: int) -> Array:
    """Per column, the mean of the ``count`` values nearest the median."""
    n = len(rows)
    if count == n:
        return map_columns(average, rows)

    def reduce(block: Array) -> Array:
        # The nearest values are a run of the sorted ones. Slide it up from the bottom: value
        # i + count replaces value i wherever it is nearer. Measuring from the two middle values
        # gives the same comparison as from their midpoint, which would be rounded.
        ordered = sort_columns(block)
        below, above = ordered[(n - 1) // 2].copy(), ordered[n // 2].copy()
        run = ordered[:count]
        for start in range(0, n - count, count):
            entering = ordered[start + count : start + 2 * count]
            leaving = run[: len(entering)]
            np.copyto(leaving, entering, where=entering - above < below - leaving)
        return average(run)

    return map_columns(reduce, rows, SORT_ENTRIES)

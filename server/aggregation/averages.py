"""Means that stay finite when the sum behind them does not."""

from dataclasses import dataclass

import numpy as np

from byzantine_sim.server.aggregation.stage import Context, Rule
from byzantine_sim.server.blocks import BLOCK_ENTRIES, map_columns, over_columns
from byzantine_sim.server.vectors import Array, all_finite


@dataclass(frozen=True)
class Mean(Rule):
    """The mean of the rows, ``Σ row / n``. One bad row controls it."""

    uses_f = False
    linear = True

    def __call__(self, rows: Array, context: Context) -> Array:
        return map_columns(average, rows, 8 * BLOCK_ENTRIES)

    def tolerance(self, n: int, f: int) -> int:
        return 0

    def scratch_bytes(self, n: int, d: int, itemsize: int) -> int:
        return 2 * d * itemsize


def average(rows: Array) -> Array:
    """The mean of each column."""
    if len(rows) == 1:
        only: Array = rows[0].copy()
        return only
    mean: Array = np.add.reduce(rows, 0)
    mean /= float(len(rows))
    if not all_finite(mean):
        _mend_overflow(mean, np.ones(len(rows), rows.dtype), rows)
    return mean


def weighted_average(weights: Array, rows: Array) -> Array:
    """``weights @ rows / Σ weights`` for (n,) or (m, n) weights between 0 and 1.

    A row of weight 0 has no effect, however large it is.
    """
    weights = weights.astype(rows.dtype)
    totals = weights.sum(axis=-1, keepdims=True)
    means = np.empty((*weights.shape[:-1], rows.shape[1]), rows.dtype)

    def fill(columns: slice) -> None:
        sums = weights @ rows[:, columns]
        finite = all_finite(sums)
        np.divide(sums, totals, out=means[..., columns])
        if not finite:
            _mend_overflow(means[..., columns], weights, rows[:, columns])

    if rows.size <= BLOCK_ENTRIES:
        fill(slice(None))
    else:
        over_columns(fill, rows.shape)
    return means


def average_kept(rows: Array, kept: Array, context: Context) -> Array:
    """The mean of the rows at the positions ``kept``, which are reported as selected."""
    context.keep(kept)
    weights = np.zeros(len(rows))
    weights[kept] = 1
    return weighted_average(weights, rows)


def _mend_overflow(means: Array, weights: Array, rows: Array) -> None:
    """Redo the entries that are not finite with weights so small that no sum overflows."""
    shrink = 0.5 ** (len(rows).bit_length() + 1)  # a power of two, so it loses nothing
    redone = (weights * shrink) @ rows / (weights.sum(axis=-1, keepdims=True) * shrink)
    largest = np.finfo(rows.dtype).max
    np.copyto(means, redone.clip(-largest, largest), where=~np.isfinite(means))

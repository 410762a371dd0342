"""Means that stay finite when the sum behind them does not."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from byzantine_sim.server.aggregation.stage import Context, PreStep, Rule
from byzantine_sim.server.numerics.blocks import BLOCK_ENTRIES, map_columns, over_columns
from byzantine_sim.server.numerics.vectors import Array, all_finite

_MEAN_ENTRIES = 8 * BLOCK_ENTRIES  # a sum reads each entry once, so only threads gain from blocks


@dataclass(frozen=True)
class Mean(Rule):
    """The mean of the rows, ``Σ row / n``. One bad row controls it."""

    uses_f = False
    linear = True

    def __call__(self, rows: Array, context: Context) -> Array:
        return map_columns(average, rows, _MEAN_ENTRIES)

    def tolerance(self, n: int, f: int) -> int:
        return 0

    def scratch_bytes(self, n: int, d: int, itemsize: int) -> int:
        return 2 * d * itemsize


class Mixing(PreStep):
    """A pre-step that replaces each row by the mean of some rows."""

    @abstractmethod
    def sources(self, rows: Array, context: Context) -> Array:
        """The boolean (n, n) matrix that says which rows go into each mean."""

    def __call__(self, rows: Array, context: Context) -> Array:
        context.sources = self.sources(rows, context)
        return weighted_average(context.sources, rows)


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
    weights = weights.astype(rows.dtype, copy=False)
    means = np.empty((*weights.shape[:-1], rows.shape[1]), rows.dtype)
    if rows.size <= BLOCK_ENTRIES:
        return average_into(means, weights, rows)
    over_columns(lambda part: average_into(means[..., part], weights, rows[:, part]), rows.shape)
    return means


def average_into(means: Array, weights: Array, block: Array) -> Array:
    """`weighted_average` of one block, with weights of its dtype."""
    sums = weights @ block
    np.divide(sums, weights.sum(axis=-1, keepdims=True), out=means)
    if not all_finite(sums):
        _mend_overflow(means, weights, block)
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

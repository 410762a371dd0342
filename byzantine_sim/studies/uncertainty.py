"""What a number of seeds can tell.

Results under attack are far from normal: they span orders of magnitude, and some are infinite. So
the intervals and the test here hold for any distribution.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

LEVEL = 0.05  # of a test, and what an interval may miss


class Interval(NamedTuple):
    low: float
    high: float
    confidence: float  # it covers at least so often


def median_ranks(count: int, miss: float = LEVEL / 2) -> tuple[int, float]:
    """How many of so many values to leave out at one end, so that the median lies beyond the next
    with a chance of at most ``miss``; and that chance. With too few values, none is left out,
    and the chance is greater.
    """
    return _median_ranks(count, miss) if count > 1 else (0, 0.5)


@cache
def _median_ranks(count: int, miss: float) -> tuple[int, float]:
    from scipy.stats import binom

    tails = np.asarray(binom.cdf(np.arange(count // 2), count, 0.5))
    rank = max(int((tails <= miss).sum()) - 1, 0)
    return rank, float(tails[rank])


def greatest_median(samples: Sequence[Iterable[float]]) -> Interval:
    """An interval for the greatest of the samples' medians, and so for one sample its median.

    The greatest of several lower ends is too high more often than any one of them, so each is
    widened by Bonferroni's rule. With too few values for that, the least lower end is taken.
    """
    ordered = [sorted(sample) for sample in samples]
    usual = [median_ranks(len(each)) for each in ordered]
    strict = [median_ranks(len(each), LEVEL / 2 / len(ordered)) for each in ordered]
    high = max(each[-1 - rank] for each, (rank, _) in zip(ordered, usual, strict=True))
    above = max(miss for _, miss in usual)
    if (below := sum(miss for _, miss in strict)) <= LEVEL / 2:
        low = max(each[rank] for each, (rank, _) in zip(ordered, strict, strict=True))
    else:
        low, below = min(each[rank] for each, (rank, _) in zip(ordered, usual, strict=True)), above
    return Interval(low, high, 1 - above - below)


@cache
def share_interval(count: int, total: int) -> Interval:
    """Clopper and Pearson's interval."""
    from scipy.stats import binomtest

    low, high = binomtest(count, total).proportion_ci(1 - LEVEL)
    return Interval(float(low), float(high), 1 - LEVEL)


class Duel(NamedTuple):
    """A two-sided sign test of two methods on the same seeds. Since the two were picked from
    ``methods`` by their results, p is multiplied by the number of pairs among those.
    """

    wins: int
    losses: int
    seeds: int  # with those on which they differ only by rounding
    methods: int

    @classmethod
    def of(cls, harms: Iterable[tuple[float, float]], methods: int) -> "Duel":
        """For each seed, the first method's harm and the second's."""
        pairs = list(harms)
        decided = [first < second for first, second in pairs if not math.isclose(first, second)]
        return cls(sum(decided), len(decided) - sum(decided), len(pairs), methods)

    @property
    def p(self) -> float:
        return min(1.0, _sign_test(self.wins, self.losses) * math.comb(self.methods, 2))

    @property
    def is_decided(self) -> bool:
        return self.p <= LEVEL

    @property
    def least_seeds(self) -> int:
        """With fewer, not even winning on every one would decide it."""
        return math.ceil(math.log2(2 * math.comb(self.methods, 2) / LEVEL))


@cache
def _sign_test(wins: int, losses: int) -> float:
    if wins + losses < 2:
        return 1.0
    from scipy.stats import binomtest

    return float(binomtest(wins, wins + losses).pvalue)

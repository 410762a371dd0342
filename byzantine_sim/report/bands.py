"""A group's course over the rounds: the median of its seeds, and the band around it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.report.canvas import spaced
from byzantine_sim.storage.records import Trial
from byzantine_sim.studies.groups import Group
from byzantine_sim.studies.judging import Judging, before_window
from byzantine_sim.theory.theorem import theorem_bound

MANY_SEEDS = 20  # from here on the range says more about the count than about the spread
_MOST_POINTS = 2000
_NOISY = 8  # how many times a curve must travel its own height to count as noisy


@dataclass(frozen=True)
class Band:
    """``diverged`` has the round at which each diverged seed ended."""

    rounds: Array
    median: Array
    low: Array
    high: Array
    diverged: list[int]
    judging: Judging

    @classmethod
    def of(
        cls, group: Group, metric: str, most_seeds: int | None = None, over: float | None = None
    ) -> Self | None:
        """None if nothing was scored. Trials that were cut short show only if no other can. With
        ``over``, each value is the mean over that last share of the rounds up to it.
        """
        judging = group.judging
        trials = sorted(
            group.ended, key=lambda t: judging.badness(judging.value(t, metric), metric)
        )
        trials = spaced(trials or group.trials, most_seeds or len(group.trials))
        trials = [trial for trial in trials if len(trial.metrics.get(metric, ()))]
        if all(np.isnan(trial.metrics[metric]).all() for trial in trials):
            return None
        pick = max if group.ended else min
        rounds = _thinned(pick((t.metrics["round"] for t in trials), key=lambda r: r[-1]))
        worst = judging.worst(metric)
        values = np.sort([_course(t, metric, rounds, worst, over) for t in trials], axis=0)
        count = len(values)
        # Order statistics, since interpolating beside an infinity gives NaN.
        outside = count // 10 if count >= MANY_SEEDS and judging.by != "worst" else 0
        median = values[(count - 1) // 2] / 2 + values[count // 2] / 2
        diverged = [trial.rounds for trial in group.trials if trial.status == "diverged"]
        return cls(rounds, median, values[outside], values[-1 - outside], diverged, judging)

    @property
    def is_noisy(self) -> bool:
        """Whether the median goes up and down so often that a line through it would be a blur."""
        values = self.median[np.isfinite(self.median)]
        values = np.log(values) if (values > 0).all() else values / 4  # no difference may overflow
        return len(values) > 1 and np.abs(np.diff(values) / _NOISY).sum() > np.ptp(values)


def bound(group: Group, rounds: Array) -> Array | None:
    """The theorem's bound on the expected ``distance_sq``, if it holds for every seed."""
    predictions = [trial.summary["prediction"] for trial in group.trials]
    if any(prediction["verdict"] != "guaranteed" for prediction in predictions):
        return None
    gamma = max(prediction["gamma"] for prediction in predictions)
    return np.array([theorem_bound(gamma, t) if t else np.nan for t in rounds.tolist()])


def _course(trial: Trial, metric: str, rounds: Array, worst: float, over: float | None) -> Array:
    scored, values = trial.metrics["round"], trial.metrics[metric]
    last = np.searchsorted(scored, rounds, "right") - 1
    if over:
        starts = [before_window(t, over) for t in scored[last].tolist()]
        windows = zip(np.searchsorted(scored, starts, "right"), last + 1, strict=True)
        with np.errstate(all="ignore"):
            values = np.array([(values[a:b] / (b - a)).sum() for a, b in windows])
    else:
        values = values[last]
    ended = (rounds >= trial.rounds) & (trial.status == "diverged")
    return np.where(ended | ~np.isfinite(values), worst, values)


def _thinned(rounds: Array) -> Array:
    if len(rounds) <= _MOST_POINTS:
        return rounds
    last, half = len(rounds) - 1, _MOST_POINTS // 2
    picks = np.append(np.linspace(0, last, half), np.geomspace(1, last, half))
    return np.asarray(rounds[np.unique(picks.round().astype(int))])

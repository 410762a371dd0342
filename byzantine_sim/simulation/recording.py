"""Scores a trial's snapshots, away from the link, and gathers its history between checkpoints."""

import math
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from byzantine_sim.errors import describe
from byzantine_sim.server.numerics.vectors import Array, all_finite
from byzantine_sim.simulation.endpoints import Segment, Status
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.workers.data import Dataset
from byzantine_sim.workers.problems.base import Scores

METRICS = ("loss", "distance_sq", "test_loss", "accuracy", "train_accuracy")
HONEST_METRICS = ("honest_loss", "honest_distance_sq")
PHASES = ("gradients", "transport", "attack", "aggregation", "evaluation")
_UNKNOWN = Scores(math.nan)


@dataclass
class History:
    """A stretch of rounds, as columns."""

    metrics: dict[str, Array]
    truth: dict[str, Array]
    seconds: dict[str, float]


@dataclass
class Progress:
    """News of a trial. History comes only with a checkpoint or with the trial's end."""

    trial: str
    status: Status
    rounds: int
    x: Array
    error: str | None = None
    history: History | None = None
    state: dict[str, Any] | None = None
    named_parameters: dict[str, Array] | None = None
    processes: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, Any] = field(default_factory=dict)  # the user's files that they have run


class Recorder:
    def __init__(self, plan: Plan, data: Dataset | None, parts: list[Array], threads: int) -> None:
        self._optimum, self._data, self._honest = plan.known.optimum, data, plan.honest
        self._weights = plan.split.weights(parts)
        self._honest_weights = plan.honest and plan.split.weights(parts, plan.honest.attackers)
        self._names = METRICS + HONEST_METRICS * (plan.honest is not None)
        self._objective = plan.workers.training.objective.on_threads(threads)
        self._rows: list[tuple[float, ...]] = []
        self._truth: list[dict[str, Array]] = []
        self._seconds = dict.fromkeys(PHASES, 0.0)

    def record(self, segment: Segment) -> Progress:
        began = perf_counter()
        progress = Progress(segment.trial, segment.status, segment.rounds, segment.x, segment.error)
        try:
            with np.errstate(all="ignore"):
                self._rows.extend(self._score(t, x) for t, x in segment.snapshots)
                if segment.status == "finished":
                    named = self._objective.named_parameters(segment.x, self._data)
                    progress.named_parameters = named
            progress.state = segment.state
        except Exception as error:
            progress.status, progress.error = "failed", segment.error or describe(error)
        self._truth.append(segment.truth)
        for phase, seconds in {**segment.seconds, "evaluation": perf_counter() - began}.items():
            self._seconds[phase] += seconds
        if progress.state is not None or progress.status != "unfinished":
            progress.history = self._take()
        return progress

    def _score(self, t: int, x: Array) -> tuple[float, ...]:
        scores = self._scores(x, self._data, self._weights)
        row = t, scores.loss, _distance_sq(x, self._optimum), *scores[1:]
        if self._honest is None:
            return row
        if self._honest.attackers and self._data is not None:
            scores = self._scores(x, replace(self._data, test=None), self._honest_weights)
        return *row, scores.loss, _distance_sq(x, self._honest.optimum)

    def _scores(self, x: Array, data: Dataset | None, weights: Array | None) -> Scores:
        return self._objective.scores(x, data, weights) if all_finite(x) else _UNKNOWN

    def _take(self) -> History:
        rounds, *columns = np.array(self._rows).reshape(-1, 1 + len(self._names)).T
        metrics = {"round": rounds.astype(int), **dict(zip(self._names, columns, strict=True))}
        truth = {key: np.concatenate([part[key] for part in self._truth]) for key in self._truth[0]}
        history = History(metrics, truth, self._seconds)
        self._rows, self._truth, self._seconds = [], [], dict.fromkeys(PHASES, 0.0)
        return history


def _distance_sq(x: Array, optimum: Array | None) -> float:
    return math.nan if optimum is None else float((x - optimum) @ (x - optimum))

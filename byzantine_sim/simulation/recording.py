"""Scores a trial's snapshots, away from the link, and gathers its history between checkpoints."""

import math
from dataclasses import dataclass, field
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


class Recorder:
    def __init__(
        self, plan: Plan, data: Dataset | None, weights: Array | None, threads: int
    ) -> None:
        self._optimum, self._data, self._weights = plan.known.optimum, data, weights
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
        optimum, objective = self._optimum, self._objective
        scores = objective.scores(x, self._data, self._weights) if all_finite(x) else _UNKNOWN
        distance_sq = math.nan if optimum is None else float((x - optimum) @ (x - optimum))
        return t, scores.loss, distance_sq, *scores[1:]

    def _take(self) -> History:
        rounds, *columns = np.array(self._rows).reshape(-1, 1 + len(METRICS)).T
        metrics = {"round": rounds.astype(int), **dict(zip(METRICS, columns, strict=True))}
        truth = {key: np.concatenate([part[key] for part in self._truth]) for key in self._truth[0]}
        history = History(metrics, truth, self._seconds)
        self._rows, self._truth, self._seconds = [], [], dict.fromkeys(PHASES, 0.0)
        return history

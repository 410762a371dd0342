"""Gradients and scores of a torch model whose trainable parameters are one flat vector.

Each worker's gradient is computed by itself on one thread, with threads sharing out the workers.
That is what makes the bits the same on any number of cores and actors.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from byzantine_sim.workers.data import draws
from byzantine_sim.workers.data.dataset import Array, Dataset, Samples
from byzantine_sim.workers.problems.base import Batch, Objective, Scores
from byzantine_sim.workers.problems.dense import dense_gradients
from byzantine_sim.workers.problems.losses import CrossEntropy
from byzantine_sim.workers.problems.models import Linear, Mlp
from byzantine_sim.workers.problems.pytorch import lanes, remarks
from byzantine_sim.workers.problems.pytorch.feed import Call
from byzantine_sim.workers.problems.pytorch.replica import Replica, batch_norms, trainable
from byzantine_sim.workers.problems.pytorch.scorer import Scorer
from byzantine_sim.workers.problems.pytorch.study import Study


class TorchObjective(Objective):
    _threads = 1
    _sharers = 1  # of a summed loss's penalty

    def __init__(self, problem: Any, data: Dataset, seed: int) -> None:
        """``problem`` is a `Network`. Raises ValueError if its parts do not fit the data."""
        self._seed, self._device = seed, problem.device
        self._replicas: list[Replica] = []
        self._scorer: Scorer | None = None

        def prepare() -> None:
            with draws.seeded(seed):
                self._adopt(Study.of(problem, data, seed), problem)

        lanes.alone(prepare)

    def _adopt(self, study: Study, problem: Any) -> None:
        self._scoring = scoring = study.scoring
        habits, learner = study.habits, scoring.learner
        self._random = habits.random
        # Random layers all draw from one global generator, so they cannot share out the work.
        self._one_lane = habits.random or habits.shares
        self._random_batches = study.random_data or problem.collate is not None
        parameters = trainable(learner.model)
        dense = isinstance(problem.model, Linear | Mlp) and isinstance(problem.loss, CrossEntropy)
        dense = dense and study.all_ours and self._device == "cpu" and bool(study.data.classes)
        self._dense_shapes = [tuple(p.shape) for p in parameters[::2]] if dense else None

        self.start = torch.cat([p.detach().reshape(-1) for p in parameters]).numpy()
        self.pooling = scoring.law.pooling
        self.has_accuracy = scoring.reading is not None
        self.numbers_classes = learner.feed.numbered or (study.as_indices and self.has_accuracy)
        self.ignored_classes = study.ignored
        self.exact = not (scoring.random or batch_norms(learner.model) or study.random_data)
        self.lone_failure = habits.lone_failure
        self.notes = tuple(remarks.on(study))
        self.as_in_first_release = study.as_in_first_release

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replicas": [], "_scorer": None}

    def on_threads(self, count: int) -> Self:
        threaded = copy.copy(self)
        threaded._threads = 1 if self._one_lane or self._device != "cpu" else count
        return threaded

    def on_cpu(self) -> Self:
        moved = copy.copy(self)
        moved._device, moved._replicas = "cpu", []
        return moved

    def summed_over(self, workers: int) -> Self:
        shared = copy.copy(self)
        shared._sharers = workers if self._scoring.law.penalised else 1
        return shared

    def gradients(self, x: Array, batch: Batch, out: Array) -> None:
        if self._dense_shapes is not None:
            dense_gradients(self._dense_shapes, x, batch.x, batch.y, out)
            return
        width = min(self._threads, len(out))
        self._make_replicas(width)

        def work(lane: int) -> None:
            replica = self._replicas[lane]
            for row in range(lane, len(out), width):
                if x.ndim == 2 or row == lane:
                    replica.load(x[row] if x.ndim == 2 else x)
                with self._calling(replica, batch, row) as call:
                    loss = replica.loss_of(call, pull=self._sharers)
                    replica.differentiate(loss, torch.from_numpy(out[row]))

        lanes.spread(work, width)
        if self._sharers > 1:
            out /= self._sharers

    def batch_loss(self, x: Array, batch: Batch) -> float:
        self._make_replicas(1)
        replica = self._replicas[0]

        def work() -> float:
            replica.load(x)
            with self._calling(replica, batch, 0) as call:
                return float(replica.loss_of(call).detach())

        return lanes.alone(work)

    def scores(self, x: Array, data: Dataset | None, weights: Array | None) -> Scores:
        assert data is not None
        scorer = self._at(x, data)
        # The loss is taken over a batch, so only samples of one weight can share one.
        weights = np.ones(len(data.train)) if weights is None else weights
        distinct = np.unique(weights)
        groups = [np.flatnonzero(weights == weight) for weight in distinct]
        loss, train_accuracy = scorer.fit(data.train, groups, distinct)
        return self.test_scores(x, data)._replace(loss=loss, train_accuracy=train_accuracy)

    def test_scores(self, x: Array, data: Dataset) -> Scores:
        if data.test is None:
            return Scores(math.nan)
        everything = [np.arange(len(data.test))]
        return Scores(math.nan, *self._at(x, data).fit(data.test, everything, np.ones(1)))

    def accuracy(self, x: Array, data: Dataset, samples: Samples) -> float:
        return self._at(x, data).accuracy(samples)

    def fits(self, x: Array, data: Dataset, parts: list[Array]) -> Array:
        scorer = self._at(x, data)
        return np.array([scorer.fit(data.train, [part], np.ones(1)) for part in parts])

    def outputs(self, x: Array, data: Dataset, samples: Samples) -> tuple[Any, Any]:
        return self._at(x, data).outputs(samples)

    def masses(self, data: Dataset, parts: list[Array]) -> Array:
        return self._scoring.masses_of(data.train, parts)

    def named_parameters(self, x: Array, data: Dataset | None) -> dict[str, Any]:
        assert data is not None
        return {name: _storable(entry) for name, entry in self._at(x, data).state.items()}

    def _make_replicas(self, count: int) -> None:
        while len(self._replicas) < count:
            self._replicas.append(lanes.alone(lambda: Replica(self._scoring.learner, self._device)))

    @contextmanager
    def _calling(self, replica: Replica, batch: Batch, row: int) -> Iterator[Call]:
        """One worker's batch, with the model's random layers seeded for it."""
        key = int(batch.workers[row]), batch.draw
        with self._draws(self._random_batches, *b"samples", *key):
            call = replica.call(batch.x[row], batch.y[row], steady=False)
        with self._draws(self._random, *b"dropout", *key):
            yield call

    def _draws(self, needed: bool, *key: int) -> AbstractContextManager[None]:
        if not needed:
            return nullcontext()
        return draws.seeded(draws.seed_of(self._seed, *key), cuda=self._device != "cpu")

    def _at(self, x: Array, data: Dataset) -> Scorer:
        if self._scorer is None or self._scorer.x is not x:
            # A driver without a GPU still scores what a cluster's GPUs trained.
            device = self._device if self._device == "cpu" or torch.cuda.is_available() else "cpu"
            self._scorer = Scorer(self._scoring, x, data.train, device, self._threads)
        return self._scorer


def _storable(entry: Any) -> Any:
    dense = isinstance(entry, Tensor) and entry.layout == torch.strided
    return entry.cpu().contiguous().numpy() if dense else entry

"""Gradients and scores of a torch model whose trainable parameters are one flat vector.

Each worker's gradient is computed by itself on one thread, with threads sharing out the workers.
That is what makes the bits the same on any number of cores and actors.
"""

import copy
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from byzantine_sim.workers.data import draws
from byzantine_sim.workers.data.dataset import Array, Dataset, Samples
from byzantine_sim.workers.problems.base import Batch, Objective, Scores
from byzantine_sim.workers.problems.dense import dense_gradients
from byzantine_sim.workers.problems.losses import LOSSES, CrossEntropy
from byzantine_sim.workers.problems.models import MODELS, Linear, Mlp
from byzantine_sim.workers.problems.pytorch import lanes, remarks
from byzantine_sim.workers.problems.pytorch.accuracy import Reading, find_reading
from byzantine_sim.workers.problems.pytorch.matching import Fit, fit, probe_of
from byzantine_sim.workers.problems.pytorch.pooling import pooling_of
from byzantine_sim.workers.problems.pytorch.replica import Replica, batch_norms, trainable
from byzantine_sim.workers.problems.pytorch.scorer import Scorer, Scoring
from byzantine_sim.workers.problems.pytorch.vetting import vet


class TorchObjective(Objective):
    _threads = 1

    def __init__(self, problem: Any, data: Dataset, seed: int) -> None:
        """``problem`` is a `Network`. Raises ValueError if its parts do not fit the data."""
        self._seed, self._device = seed, problem.device
        self._replicas: list[Replica] = []
        self._scorer: Scorer | None = None

        def study() -> None:
            with draws.seeded(seed):
                self._study(problem, data)

        lanes.alone(study)

    def _study(self, problem: Any, data: Dataset) -> None:
        declared = bool(problem.classify)
        found = fit(problem.model, problem.loss, problem.collate, data, self._seed, declared)
        learner, probe = found.learner, probe_of(data.train, data.classes is not None)
        habits, replica = vet(learner, found.original, probe, data), Replica(learner).evaluating()
        before = draws.position()
        with torch.no_grad():
            call = replica.call(probe.x, probe.y)
            outputs = replica.outputs(call)
        random_scores = habits.random or draws.position() != before
        reading = None
        if problem.classify is not False:
            reading = find_reading(replica, outputs, call.targets, declared)
        our_model = type(problem.model) in MODELS.values()
        our_loss = type(problem.loss) in LOSSES.values()
        as_indices = learner.feed.numbered or data.labels == list(range(len(data.classes or ())))
        plain = problem.collate is None and not data.lazy and (as_indices or not data.classes)
        ours = our_model and our_loss and plain
        self.pooling = "mean" if ours else pooling_of(replica, probe)
        self._scoring = Scoring(
            learner=learner,
            pooling=self.pooling,
            reading=reading,
            random=random_scores,
            seed=self._seed,
        )
        self._random = habits.random
        # Random layers all draw from one global generator, so they cannot share out the work.
        self._one_lane = habits.random or habits.shares
        self._random_batches = _is_random(data) or problem.collate is not None
        parameters = trainable(learner.model)
        self.start = torch.cat([p.detach().reshape(-1) for p in parameters]).numpy()
        dense = isinstance(problem.model, Linear | Mlp) and isinstance(problem.loss, CrossEntropy)
        dense = dense and ours and self._device == "cpu" and data.classes is not None
        self._dense_shapes = [tuple(p.shape) for p in parameters[::2]] if dense else None

        self.has_accuracy = reading is not None
        self.numbers_classes = learner.feed.numbered or (as_indices and self.has_accuracy)
        self.exact = not (random_scores or batch_norms(learner.model) or _is_random(data))
        self.lone_failure = habits.lone_failure
        changes = () if our_model else remarks.changes(found, probe, data)
        self.notes = (*changes, *remarks.cautions(found, habits, self.pooling))
        if data.classes is None:
            same_labels = reading is None
        else:  # all were numbered, and accuracy was that of the one tensor, if it was wide
            wide = isinstance(outputs, Tensor) and outputs.numel() > len(probe)
            same_labels = as_indices and reading == (Reading(0) if wide else None)
        self.as_in_first_release = (
            same_labels
            and self.pooling == "mean"
            and not (habits.remembers or habits.hooked or _is_random(data))
            and _fed_as_floats(found, call.arguments, call.targets)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replicas": [], "_scorer": None}

    def on_threads(self, count: int) -> Self:
        threaded = copy.copy(self)
        threaded._threads = 1 if self._one_lane or self._device != "cpu" else count
        return threaded

    def gradients(self, x: Array, batch: Batch, out: Array) -> None:
        if self._dense_shapes is not None:
            dense_gradients(self._dense_shapes, x, batch.x, batch.y, out)
            return
        width = min(self._threads, len(out))
        while len(self._replicas) < width:
            self._replicas.append(lanes.alone(lambda: Replica(self._scoring.learner, self._device)))

        def work(lane: int) -> None:
            replica = self._replicas[lane]
            for row in range(lane, len(out), width):
                if x.ndim == 2 or row == lane:
                    replica.load(x[row] if x.ndim == 2 else x)
                key = int(batch.workers[row]), batch.draw
                with self._draws(self._random_batches, *b"samples", *key):
                    call = replica.call(batch.x[row], batch.y[row], steady=False)
                with self._draws(self._random, *b"dropout", *key):
                    replica.gradient(call, torch.from_numpy(out[row]))

        lanes.spread(work, width)

    def scores(self, x: Array, data: Dataset | None, weights: Array | None) -> Scores:
        assert data is not None
        scorer = self._at(x, data)
        # The loss is taken over a batch, so only samples of one weight can share one.
        weights = np.ones(len(data.train)) if weights is None else weights
        distinct = np.unique(weights)
        groups = [np.flatnonzero(weights == weight) for weight in distinct]
        loss, train_accuracy = scorer.fit(data.train, groups, distinct)
        if data.test is None:
            return Scores(loss, train_accuracy=train_accuracy)
        tested = scorer.fit(data.test, [np.arange(len(data.test))], np.ones(1))
        return Scores(loss, *tested, train_accuracy)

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


def _is_random(data: Dataset) -> bool:
    return data.lazy and data.train.x.random


def _fed_as_floats(found: Fit, inputs: tuple[Any, ...], targets: Any) -> bool:
    """One float32 matrix and one vector, to a float32 model that is all in training mode."""
    layers: list[nn.Module] = list(found.original.modules())
    return (
        all(layer.training for layer in layers)
        and trainable(found.original)[0].dtype == torch.float32
        and all(isinstance(each, Tensor) for each in (*inputs, targets))
        and [each.ndim > 1 and each.dtype for each in inputs] == [torch.float32]
        and (targets.ndim == 1 and targets.dtype != torch.float64)
    )


def _storable(entry: Any) -> Any:
    dense = isinstance(entry, Tensor) and entry.layout == torch.strided
    return entry.cpu().contiguous().numpy() if dense else entry

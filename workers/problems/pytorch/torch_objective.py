"""Gradients and scores of a torch model whose trainable parameters are one flat vector."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from byzantine_sim.data import draws
from byzantine_sim.data.dataset import Dataset, Samples
from byzantine_sim.numerics.layers import Layer, laid_out
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.base import Batch, Objective, Scores
from byzantine_sim.workers.problems.pytorch import lanes, remarks
from byzantine_sim.workers.problems.pytorch.gradients import Gradients
from byzantine_sim.workers.problems.pytorch.replica import batch_norms, flattened, trainable
from byzantine_sim.workers.problems.pytorch.scorer import Scorer
from byzantine_sim.workers.problems.pytorch.study import Study


class TorchObjective(Objective):
    _threads = 1
    _sharers = 1  # of a summed loss's penalty

    def __init__(self, problem: Any, data: Dataset, seed: int) -> None:
        """``problem`` is a `Network`. Raises ValueError if its parts do not fit the data."""
        self._device = problem.device
        self._scorer: Scorer | None = None

        def prepare() -> None:
            with draws.seeded(seed):
                self._adopt(Study.of(problem, data, seed), problem, seed)

        lanes.alone(prepare)

    def _adopt(self, study: Study, problem: Any, seed: int) -> None:
        self._scoring = scoring = study.scoring
        traits, learner = study.traits, scoring.learner
        self._gradients = Gradients(study, problem, seed)
        # A batch that is scored holds the generators throughout, so other threads would only wait.
        self._scored_alone = traits.random or traits.shares or self._device != "cpu"
        self.shortcut = self._gradients.shortcuts.name
        self.start = flattened(trainable(learner.model))
        named = learner.model.named_parameters()
        self._layers = laid_out((name, p.shape) for name, p in named if p.requires_grad)
        self.pooling = scoring.reduction.pooling
        self.has_accuracy = scoring.reading is not None
        self.numbers_classes = learner.feed.numbered or (study.as_indices and self.has_accuracy)
        self.ignored_classes = study.ignored
        self.exact = not (scoring.random or batch_norms(learner.model) or study.random_data)
        self.lone_failure = traits.lone_failure
        self.notes = tuple(remarks.on(study))

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self._layers

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scorer": None}

    def on_threads(self, count: int) -> Self:
        threaded = copy.copy(self)
        threaded._threads = count
        return threaded

    def on_cpu(self) -> Self:
        moved = copy.copy(self)
        moved._device = "cpu"
        return moved

    def summed_over(self, workers: int) -> Self:
        shared = copy.copy(self)
        shared._sharers = workers if self._scoring.reduction.penalised else 1
        return shared

    def gradients(self, x: Array, batch: Batch, out: Array) -> None:
        self._gradients.write(x, batch, out, self._threads, self._device, self._sharers)
        if self._sharers > 1:
            out /= self._sharers

    def batch_loss(self, x: Array, batch: Batch) -> float:
        return self._gradients.loss(x, batch, self._device)

    def in_parts(self, work: Callable[[slice], None], count: int) -> None:
        lanes.in_parts(work, count, self._threads)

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
        fit = self._at(x, data).fit(data.test, everything, np.ones(1), data.test_role)
        return Scores(math.nan, *fit)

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

    def _at(self, x: Array, data: Dataset) -> Scorer:
        if self._scorer is None or self._scorer.x is not x:
            # A driver without a GPU still scores what a cluster's GPUs trained.
            device = self._device if self._device == "cpu" or torch.cuda.is_available() else "cpu"
            width = 1 if self._scored_alone else self._threads
            self._scorer = Scorer(self._scoring, x, data.train, device, width)
        return self._scorer


def _storable(entry: Any) -> Any:
    dense = isinstance(entry, Tensor) and entry.layout == torch.strided
    return entry.cpu().contiguous().numpy() if dense else entry

"""Gradients and scores of a torch model whose trainable parameters are one flat vector."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from byzantine_sim.data import draws
from byzantine_sim.data.dataset import Dataset, Samples
from byzantine_sim.numerics.layers import Layer
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.kept_state import Kept
from byzantine_sim.workers.problems.base import Batch, Lesson, Objective, Scores
from byzantine_sim.workers.problems.pytorch import lanes, loops, remarks
from byzantine_sim.workers.problems.pytorch.devices import usable
from byzantine_sim.workers.problems.pytorch.frozen import (
    Frozen,
    is_worth_sharing,
    plain_values,
    release_memory,
)
from byzantine_sim.workers.problems.pytorch.gradients import Gradients
from byzantine_sim.workers.problems.pytorch.replica import (
    Replica,
    batch_norms,
    flattened,
    trainable,
)
from byzantine_sim.workers.problems.pytorch.scorer import Scorer
from byzantine_sim.workers.problems.pytorch.side_by_side import SideBySide
from byzantine_sim.workers.problems.pytorch.study import Study
from byzantine_sim.workers.problems.pytorch.vetting import why_not_by_gradient

T = TypeVar("T")
_WORTH_COLLECTING = 2**24  # bytes


class TorchObjective(Objective):
    audited = True
    _threads = 1
    _sharers = 1  # of a summed loss's penalty

    def __init__(self, problem: Any, data: Dataset, seed: int) -> None:
        """``problem`` is a `Network`. Raises ValueError if its parts do not fit the data."""
        self._device = problem.device
        self._scorer: Scorer | None = None

        def prepare() -> None:
            with draws.seeded(seed, cuda=usable(self._device) == "cuda"):
                self._adopt(Study.of(problem, data, seed), problem, seed)

        lanes.alone(prepare)
        if self._scoring.learner.blueprint.frozen_bytes > _WORTH_COLLECTING:
            release_memory()  # that of the model which was made for this seed

    def _adopt(self, study: Study, problem: Any, seed: int) -> None:
        self._scoring = scoring = study.scoring
        traits, learner = study.traits, scoring.learner
        self._gradients = Gradients(study, problem, seed)
        # A batch that is scored holds the generators throughout, so other threads would only wait.
        self._scored_alone = traits.random or traits.shares or self._device != "cpu"
        self.shortcut = self._gradients.shortcuts.name
        self.start = flattened(trainable(learner.blueprint.skeleton))
        self._layers = study.layers
        self.pooling = scoring.reduction.pooling
        self.has_accuracy = scoring.reading is not None
        self.numbers_classes = learner.feed.numbered or (study.as_indices and self.has_accuracy)
        self.ignored_classes = study.ignored
        normalises = batch_norms(learner.blueprint.skeleton)
        self.exact = not (scoring.random or normalises or study.random_data)
        self.lone_failure = traits.lone_failure
        self.notes = tuple(remarks.on(study, problem))
        self.rewritten = traits.rewritten and why_not_by_gradient(traits.rewritten)
        # Loops of the user's own take turns if they might meet in a generator or an object.
        turns = self._scored_alone or self._gradients.random_batches or not problem.shortcuts
        self._side_by_side = SideBySide(may_draw=turns)

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self._layers

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_scorer": None}

    def on_threads(self, count: int) -> Self:
        threaded = copy.copy(self)
        threaded._threads = count
        threaded._side_by_side = copy.copy(self._side_by_side)
        return threaded

    def on_cpu(self) -> Self:
        moved = copy.copy(self)
        moved._device = "cpu"
        return moved

    def for_own_loop(self, may_draw: bool) -> Self:
        plain = copy.copy(self)
        plain.shortcut = None
        plain._side_by_side = SideBySide(may_draw or bool(self._side_by_side.draws))
        return plain

    def summed_over(self, workers: int) -> Self:
        shared = copy.copy(self)
        shared._sharers = workers if self._scoring.reduction.penalised else 1
        return shared

    def gradients(self, x: Array, batch: Batch, out: Array) -> None:
        self._gradients.write(x, batch, out, self._threads, self._device, self._sharers)
        if self._sharers > 1:
            out /= self._sharers

    def audit(self, x: Array, batch: Batch, gradient: Array) -> None:
        self._gradients.audit(x, batch, gradient * self._sharers, self._device, self._sharers)

    def train(self, loop: Callable[[Any, Any, Any], Any], lesson: Lesson) -> tuple[Array, Kept]:
        side_by_side, replica = self._side_by_side, Replica(self._scoring.learner, self._device)
        with replica.seeded(lesson.seed) if side_by_side.alone else nullcontext():
            before = draws.position() if side_by_side.draws is None else None
            result = loops.run(
                loop, replica, lesson, partial(self._gradients.sample_draws, replica)
            )
            if before is not None:
                side_by_side.draws = draws.position() != before
        return result

    def for_each(
        self, work: Callable[[int, Array], T], out: Array, audited: Sequence[int]
    ) -> list[T]:
        # Only with deterministic algorithms does a GPU give the same bits twice.
        repeats = self._device == "cpu" or torch.are_deterministic_algorithms_enabled()
        return self._side_by_side.run(work, out, audited if repeats else (), self._threads)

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
        named = self._scoring.learner.blueprint.skeleton.named_parameters(remove_duplicate=False)
        trained = {name for name, parameter in named if parameter.requires_grad}
        state = self._at(x, data).state
        return {name: _storable(entry, name in trained) for name, entry in state.items()}

    def _at(self, x: Array, data: Dataset) -> Scorer:
        if self._scorer is None or self._scorer.x is not x:
            width = 1 if self._scored_alone else self._threads
            self._scorer = Scorer(self._scoring, x, data.train, usable(self._device), width)
        return self._scorer


def _storable(entry: Any, trained: bool) -> Any:
    if not isinstance(entry, Tensor):
        return entry
    entry = entry.cpu()
    if not trained and is_worth_sharing(entry):
        return Frozen.of(entry)
    return plain_values(entry) if entry.layout == torch.strided else entry

"""Gradients and scores of a torch model whose trainable parameters are one flat vector.

Each worker's gradient is computed by itself on one thread, with threads sharing out the workers.
That is what makes the bits the same on any number of cores and actors.
"""

import copy
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from byzantine_sim.workers.data.dataset import Array, Dataset, Samples
from byzantine_sim.workers.problems.base import Batch, Objective, Scores
from byzantine_sim.workers.problems.dense import dense_gradients
from byzantine_sim.workers.problems.losses import CrossEntropy
from byzantine_sim.workers.problems.models import Linear, Mlp
from byzantine_sim.workers.problems.torch_checks import BatchNorm, Loss, build_model, trainable

_SCORING_BATCH = 250
_BATCHNORM_BATCHES = 40


class TorchObjective(Objective):
    _threads = 1

    def __init__(self, maker: Any, loss: Loss, data: Dataset, seed: int, device: str) -> None:
        self._model, self._random = build_model(maker, loss, data, seed)
        self._loss, self._seed, self._device = loss, seed, device
        self._replicas: list[_Replica] = []
        built_in = isinstance(maker, Linear | Mlp) and isinstance(loss, CrossEntropy)
        weights = [tuple(p.shape) for p in trainable(self._model)[::2]]
        self._dense_shapes = weights if built_in and device == "cpu" else None
        self.exact = not self._random and not _batch_norms(self._model)
        self.start = torch.cat([p.detach().reshape(-1) for p in trainable(self._model)]).numpy()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_replicas": []}

    def on_threads(self, count: int) -> Self:
        threaded = copy.copy(self)
        threaded._threads = count
        return threaded

    def gradients(self, x: Array, batch: Batch, out: Array) -> None:
        if self._dense_shapes is not None:
            dense_gradients(self._dense_shapes, x, batch.x, batch.y, out)
            return
        # Random layers all draw from one global generator, so they cannot share out the work.
        lanes = 1 if self._random or self._device != "cpu" else min(self._threads, len(out))
        while len(self._replicas) < lanes:
            self._replicas.append(_Replica(self._model, self._loss, self._device))

        def work(lane: int) -> None:
            replica = self._replicas[lane]
            for row in range(lane, len(out), lanes):
                if x.ndim == 2 or row == lane:
                    replica.load(x[row] if x.ndim == 2 else x)
                with self._seeded(int(batch.workers[row]), batch.draw):
                    replica.gradient(batch.x[row], batch.y[row], out[row])

        _spread(work, lanes)

    def scores(self, x: Array, data: Dataset | None, weights: Array | None) -> Scores:
        assert data is not None
        replica, classify = self._for_scoring(x, data), data.classes is not None
        loss, train_accuracy = self._fit(replica, data.train, weights, classify)
        if data.test is None:
            return Scores(loss, train_accuracy=train_accuracy)
        return Scores(loss, *self._fit(replica, data.test, None, classify), train_accuracy)

    def named_parameters(self, x: Array, data: Dataset | None) -> dict[str, Array]:
        assert data is not None
        state = self._for_scoring(x, data).model.state_dict()
        return {name: tensor.cpu().contiguous().numpy() for name, tensor in state.items()}

    @contextmanager
    def _seeded(self, worker: int, draw: int) -> Iterator[None]:
        if not self._random:
            yield
            return
        key = np.random.SeedSequence([self._seed, *b"dropout", worker, draw])
        with torch.random.fork_rng(devices=[] if self._device == "cpu" else None):
            torch.manual_seed(int(key.generate_state(1)[0]))
            yield

    def _for_scoring(self, x: Array, data: Dataset) -> "_Replica":
        """The model at ``x`` in evaluation mode, BatchNorm's statistics taken from the data."""
        # A driver without a GPU still scores what a cluster's GPUs trained.
        device = self._device if self._device == "cpu" or torch.cuda.is_available() else "cpu"
        replica = _Replica(self._model, self._loss, device)
        replica.model.eval()

        def prepare(_: int) -> None:
            replica.load(x)
            replica.recompute_statistics(data.train.x)

        _spread(prepare, 1)
        return replica

    def _fit(
        self, replica: "_Replica", samples: Samples, weights: Array | None, classify: bool
    ) -> tuple[float, float]:
        # The loss is a mean over its batch, so only samples of one weight can share a batch.
        weights = np.ones(len(samples)) if weights is None else weights
        groups = [np.flatnonzero(weights == weight) for weight in np.unique(weights)]
        batches = [b for g in groups for b in np.array_split(g, math.ceil(len(g) / _SCORING_BATCH))]
        totals = np.zeros((len(batches), 2))
        lanes = 1 if self._random else min(self._threads, len(batches))

        def work(lane: int) -> None:
            for i in range(lane, len(batches), lanes):
                batch = batches[i]
                with self._seeded(0, i):
                    loss, right = replica.score(samples.x[batch], samples.y[batch], classify)
                totals[i] = loss * weights[batch].sum(), right

        _spread(work, lanes)
        loss, accuracy = totals.sum(axis=0) / len(samples)
        return float(loss), float(accuracy)


class _Replica:
    """One thread's copy of the model."""

    def __init__(self, model: nn.Module, loss: Loss, device: str) -> None:
        self.model = copy.deepcopy(model).to(device)
        self._loss = copy.deepcopy(loss).to(device) if isinstance(loss, nn.Module) else loss
        self._device = device
        self._parameters = trainable(self.model)
        self._sizes = [parameter.numel() for parameter in self._parameters]

    @torch.no_grad()
    def load(self, x: Array) -> None:
        pieces = self._tensor(x).split(self._sizes)  # type: ignore[no-untyped-call]
        for parameter, piece in zip(self._parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))

    def gradient(self, features: Array, targets: Array, out: Array) -> None:
        loss = self._loss(self.model(self._tensor(features)), self._tensor(targets))
        parts = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        torch.cat([part.reshape(-1).cpu() for part in parts], out=torch.from_numpy(out))

    @torch.no_grad()
    def score(self, features: Array, targets: Array, classify: bool) -> tuple[float, float]:
        """The mean loss, and how many samples get their class."""
        outputs, y = self.model(self._tensor(features)), self._tensor(targets)
        loss = float(self._loss(outputs, y))
        if not classify or not isinstance(outputs, Tensor) or outputs.isnan().any():
            return loss, math.nan
        scores = outputs.reshape(len(y), -1)
        if scores.shape[1] == 1:  # a logit or a probability? Only the user's loss knows
            return loss, math.nan
        return loss, float((scores.argmax(dim=1) == y).sum())

    @torch.no_grad()
    def recompute_statistics(self, features: Array) -> None:
        layers = _batch_norms(self.model)
        if not layers:
            return
        for layer in layers:
            layer.reset_running_stats()
            layer.momentum = None  # a plain average over the batches
            layer.train()
        stride = math.ceil(len(features) / _SCORING_BATCH)
        for first in range(min(stride, _BATCHNORM_BATCHES)):
            self.model(self._tensor(features[first::stride]))
        self.model.eval()

    def _tensor(self, values: Array) -> Tensor:
        # A copy, since a model may change its input in place.
        return torch.from_numpy(values.copy()).to(self._device)


def _batch_norms(model: nn.Module) -> list[BatchNorm]:
    return [layer for layer in model.modules() if isinstance(layer, BatchNorm)]


def _spread(work: Callable[[int], None], lanes: int) -> None:
    list(_pool().map(work, range(lanes)))


@cache
def _pool() -> ThreadPoolExecutor:
    torch.get_num_threads()  # settles the calling thread's own count, which stays the user's
    return ThreadPoolExecutor(256, initializer=torch.set_num_threads, initargs=(1,))

"""The model at one point, in evaluation mode: its scores, its outputs and its ``state_dict``."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from byzantine_sim.data import draws, nests
from byzantine_sim.data.dataset import Role, Samples
from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.pytorch import lanes
from byzantine_sim.workers.problems.pytorch.accuracy import Reading
from byzantine_sim.workers.problems.pytorch.cuts import in_runs, joined
from byzantine_sim.workers.problems.pytorch.devices import usable
from byzantine_sim.workers.problems.pytorch.frozen import is_worth_sharing, lazy_clone
from byzantine_sim.workers.problems.pytorch.gauge import Gauge
from byzantine_sim.workers.problems.pytorch.pooling import LossReduction, masses
from byzantine_sim.workers.problems.pytorch.replica import Learner, Replica, batch_norms
from byzantine_sim.workers.problems.pytorch.stated_prediction import StatedPrediction

T = TypeVar("T")
_JOINT_BATCH = 2000
_BATCH = 250
_OUTPUT_BYTES = 2**27  # of one batch, unless metrics.batch_size is set


@dataclass(frozen=True, kw_only=True, eq=False)
class Scoring:
    """How a learner is scored, at any point."""

    learner: Learner
    reduction: LossReduction
    most_in_training: int  # samples in a batch, which also bounds any batch that is differentiated
    batch_size: int | None  # for scoring, if the user has bounded that
    sample_bytes: int  # of the outputs
    reading: Reading | StatedPrediction | None
    masked: bool  # whether the loss is asked which targets count
    random: bool  # whether a batch takes random numbers, to be made or in the model
    seed: int
    masses: dict[tuple[Role, bytes], float] = field(default_factory=dict)

    @property
    def batch(self) -> int:
        """The most samples that are scored at once."""
        if self.batch_size is not None:
            return self.batch_size
        if self.reduction.pooling == "joint":
            return _JOINT_BATCH
        return int(np.clip(_OUTPUT_BYTES // max(self.sample_bytes, 1), 1, _BATCH))

    def draws(self, *key: int, device: str = "cpu") -> AbstractContextManager[None]:
        if not self.random:
            return nullcontext()
        return draws.seeded(draws.seed_of(self.seed, *b"dropout", *key), cuda=device == "cuda")

    def masses_of(self, samples: Samples, parts: list[Array], role: Role = "train") -> Array:
        """Each part's share of what a weighted loss divides by. Measured once, at the start."""
        keys = [(role, part.tobytes()) for part in parts]

        def measure() -> None:
            with self.draws(0, 0, device=usable(self.learner.device)):
                found = masses(self.learner, samples, parts, self.most_in_training)
            self.masses.update(zip(keys, found, strict=True))

        if not all(key in self.masses for key in keys):
            lanes.alone(measure)
        return np.array([self.masses[key] for key in keys])


class Scorer:
    def __init__(self, scoring: Scoring, x: Array, train: Samples, device: str, width: int) -> None:
        self._scoring, self._device, self._width = scoring, device, width
        self.x = x

        def prepare() -> dict[str, Any]:
            replica = self._new_replica()
            with scoring.draws(0, 0, device=device):
                replica.recompute_statistics(train, scoring.batch_size)
            self._statistics = [layer.state_dict() for layer in batch_norms(replica.model)]
            # Taken first, since a model's own eval() may merge weights, as LoRA's does.
            state = {name: _snapshot(entry) for name, entry in replica.model.state_dict().items()}
            self._replicas = [replica.evaluating()]
            self._penalty = 0.0  # which every batch's sum has, and the whole only once
            if scoring.reduction.penalised:
                with scoring.draws(0, 0, device=device):
                    gauge = Gauge(replica, train, scoring.most_in_training)
                    self._penalty = gauge.penalty_of_sum()
            return state

        self.state = lanes.alone(prepare)

    def fit(
        self, samples: Samples, groups: list[Array], weights: Array, role: Role = "train"
    ) -> tuple[float, float]:
        """The loss and the accuracy of the rows in ``groups``, each group with its weight.
        ``role`` says which part of the data the samples are.
        """
        scoring = self._scoring
        split = [self._batches(group) for group in groups]
        batches = [batch for each in split for batch in each]
        shares = np.repeat(weights, list(map(len, split)))

        def score(replica: Replica, outputs: Any, targets: Any) -> tuple[float, float, float]:
            tally = self._tally(replica, outputs, targets)
            return float(replica.loss(outputs, targets).detach()), *tally

        totals = np.array(self._over(samples, batches, score))
        sizes = np.array(list(map(len, batches)))
        if scoring.reduction.pooling == "mean":
            # Stored results were rounded in this order.
            totals[:, 0] *= [
                np.full(n, share).sum() for n, share in zip(sizes, shares, strict=True)
            ]
            whole = sizes.sum()
        elif scoring.reduction.pooling == "sum":
            totals[:, 0], whole = (totals[:, 0] - self._penalty) * shares, 1
        else:
            if scoring.reduction.pooling == "weighted" and len(batches) > 1:
                sizes = scoring.masses_of(samples, batches, role)
            shares = shares * sizes
            totals[:, 0], whole = np.where(shares > 0, totals[:, 0] * shares, 0), shares.sum()
        loss, right, counted = totals.sum(axis=0)
        return float(loss / whole) + self._penalty, float(right / counted) if counted else math.nan

    def accuracy(self, samples: Samples) -> float:
        batches = self._batches(np.arange(len(samples)))
        right, counted = np.sum(self._over(samples, batches, self._tally), axis=0)
        return float(right / counted) if counted else math.nan

    def outputs(self, samples: Samples) -> tuple[Any, Any]:
        """Those of all samples and their targets, as one batch of them all would give them."""
        rows = np.arange(len(samples))

        def keep(replica: Replica, *both: Any) -> Any:
            return nests.mapped(lambda v: v.detach().cpu() if isinstance(v, Tensor) else v, both)

        batches = self._batches(rows)
        whole = joined(self._over(samples, batches, keep), list(map(len, batches)))
        if whole is None and self._scoring.batch_size is not None:
            raise PluginError(
                "the outputs of the test set's batches cannot be joined for metrics.own, and "
                f"metrics.batch_size forbids one batch of all {len(rows):,} samples. Raise it, or "
                "pad every batch to one length."
            )
        outputs, targets = whole or self._over(samples, [rows], keep)[0]
        return outputs, targets

    def _tally(self, replica: Replica, outputs: Any, targets: Any) -> tuple[float, int]:
        reading, masked = self._scoring.reading, self._scoring.masked
        return reading.tally(replica, outputs, targets, masked) if reading else (math.nan, 1)

    def _new_replica(self) -> Replica:
        replica = Replica(self._scoring.learner, self._device)
        replica.load(self.x)
        return replica

    def _like_the_first(self) -> Replica:
        replica = self._new_replica()
        for layer, statistics in zip(batch_norms(replica.model), self._statistics, strict=True):
            layer.load_state_dict(statistics)
        return replica.evaluating()

    def _batches(self, rows: Array) -> list[Array]:
        return in_runs(rows, self._scoring.batch)

    def _over(
        self, samples: Samples, batches: list[Array], use: Callable[[Replica, Any, Any], T]
    ) -> list[T]:
        scoring = self._scoring
        width, results = min(self._width, len(batches)), {}
        while len(self._replicas) < width:
            self._replicas.append(lanes.alone(self._like_the_first))

        def work(lane: int) -> None:
            replica = self._replicas[lane]
            for i in range(lane, len(batches), width):
                with scoring.learner.scoring(), scoring.draws(0, i, device=self._device):
                    call = replica.call(samples.x[batches[i]], samples.y[batches[i]])
                    results[i] = use(replica, replica.outputs(call), call.targets)

        lanes.spread(work, width)
        return [results[i] for i in range(len(batches))]


def _snapshot(entry: Any) -> Any:
    return lazy_clone(entry) if is_worth_sharing(entry) else copy.deepcopy(entry)

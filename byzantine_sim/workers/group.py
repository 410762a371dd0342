"""The workers' half of a round: from the broadcast model to one message each."""

from dataclasses import dataclass

import numpy as np

from byzantine_sim.workers.data.dataset import Array
from byzantine_sim.workers.problems.base import Objective
from byzantine_sim.workers.shards import Batches, Shards

_CACHE_ENTRIES = 2**15


@dataclass(frozen=True, kw_only=True)
class Training:
    """How every worker computes. ``scales`` has one factor per worker, None meaning all ones."""

    objective: Objective
    seed: int = 0
    scales: Array | None = None
    batch_size: int | None = None
    momentum: float = 0.0
    local_steps: int = 1
    local_rate: float | None = None


class WorkerGroup:
    """Consecutive logical workers. No worker's message depends on which group it is in."""

    def __init__(self, training: Training, shards: Shards) -> None:
        self._training = training
        self._batches = Batches(shards, training.batch_size, training.seed)
        self._count = len(shards.sizes)
        own = slice(shards.first, shards.first + self._count)
        self._scales = None if training.scales is None else training.scales[own, None]
        start = training.objective.start
        self._dimension, self._dtype = len(start), start.dtype
        self.momentum: Array | None = None
        if training.momentum:
            self.momentum = np.zeros((self._count, len(start)), start.dtype)

    def messages(self, x: Array, t: int, gamma: float, members: Array | None = None) -> Array:
        """Round t's messages of ``members``, counted within the group (None: all).

        ``x`` is the model, or one row per member. With local steps the message is the sum of the
        gradients along the way, so a gradient step of the local rate is FedAvg.
        """
        training = self._training
        first_draw = (t - 1) * training.local_steps
        rows = self._gradients(x, first_draw, members)
        for step in range(1, training.local_steps):
            local = x - (training.local_rate or gamma) * rows
            rows += self._gradients(local, first_draw + step, members)
        if self._scales is not None:
            rows *= self._scales if members is None else self._scales[members]
        if self.momentum is not None:
            if members is None:
                _blend(self.momentum, rows, training.momentum)
            else:
                _blend(self.momentum[members], rows, training.momentum)
                # One forged model must not silence a worker for good.
                sound = np.all(np.isfinite(rows), axis=1) if x.ndim == 2 else slice(None)
                self.momentum[members[sound]] = rows[sound]
        return rows

    def _gradients(self, x: Array, draw: int, members: Array | None) -> Array:
        count = self._count if members is None else len(members)
        out = np.empty((count, self._dimension), self._dtype)
        for rows, batch in self._batches.draw(draw, members):
            self._training.objective.gradients(x if x.ndim == 1 else x[rows], batch, out[rows])
        return out


def _blend(momentum: Array, rows: Array, beta: float) -> None:
    """Set both to ``beta * momentum + (1 - beta) * rows``, in pieces that stay in the cache."""
    old, new = momentum.reshape(-1), rows.reshape(-1)
    for start in range(0, len(new), _CACHE_ENTRIES):
        kept, fresh = old[start : start + _CACHE_ENTRIES], new[start : start + _CACHE_ENTRIES]
        kept *= beta
        fresh *= 1 - beta
        fresh += kept
        kept[...] = fresh

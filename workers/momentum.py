"""The worker stage that averages a worker's messages over the rounds."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Lt

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.stages.parcel import Parcel
from byzantine_sim.workers.worker_stage import Turn, WorkerStage, WorkerState

_CACHE_ENTRIES = 2**15
_WORTH_THREADS = 2**19  # entries


@dataclass(frozen=True)
class Momentum(WorkerStage):
    """Send ``m ← momentum * m + (1 − momentum) * row``, starting from ``m = 0``.

    An algorithm's extra part of a row, such as a change of control variate, is sent as it is.
    """

    momentum: Annotated[float, Ge(0), Lt(1)] = 0.0

    def initial_state(self, count: int, start: Array) -> WorkerState:
        return {"average": np.zeros((count, len(start)), start.dtype)}

    def __call__(self, parcel: Parcel, now: Turn, state: WorkerState) -> Parcel:
        average, rows, beta = state["average"], parcel.rows, self.momentum
        if average.shape != rows.shape:
            for kept, row in zip(average, rows, strict=True):
                _blend(kept, row[: len(kept)], beta)
        elif rows.size < _WORTH_THREADS:
            _blend(average, rows, beta)
        else:
            now.objective.in_parts(lambda part: _blend(average[part], rows[part], beta), len(rows))
        return parcel


def _blend(momentum: Array, rows: Array, beta: float) -> None:
    """Set both to ``beta * momentum + (1 - beta) * rows``, in pieces that stay in the cache."""
    old, new = momentum.reshape(-1), rows.reshape(-1)
    for start in range(0, len(new), _CACHE_ENTRIES):
        kept, fresh = old[start : start + _CACHE_ENTRIES], new[start : start + _CACHE_ENTRIES]
        kept *= beta
        fresh *= 1 - beta
        fresh += kept
        kept[...] = fresh

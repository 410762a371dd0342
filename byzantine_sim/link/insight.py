"""What the adversary reads from the server's state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from byzantine_sim.link.interception import Interception
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.aggregation.distances import lengths
from byzantine_sim.server.aggregation.stage import Expectation


def last_aggregate(view: Interception) -> Array:
    """Zero until there is one."""
    last: Array | None = view.server_state["aggregate"] if view.server_state else None
    return np.zeros_like(view.x) if last is None else last


def expected(view: Interception) -> tuple[Array, Array]:
    """For each message, the centre that the server measures it from, and how far off it may be.

    Where no stage says so, the centres are the first thing in the server's memory that is shaped
    like one message or like all, or else its last aggregate. Without a radius of the stage's own,
    that is the median distance of the original messages from their centres.
    """
    states = view.server_state["pipeline"] if view.server_state else []
    pairs = zip(view.server.stages, states, strict=False)
    told = next(
        filter(None, (stage.expectation(state, view.gamma) for stage, state in pairs)), None
    )
    if told is None:
        n, d = view.known.workers, len(view.x)
        shaped = (array for array in _arrays(states) if array.shape in ((d,), (n, d)))
        told = Expectation(np.broadcast_to(next(shaped, last_aggregate(view)), (n, d)))
    centres = _rows(told.centres, view.workers)
    if told.radii is None:
        return centres, np.full(len(centres), np.median(lengths(view.messages - centres)))
    return centres, _rows(told.radii, view.workers)


def _rows(by_worker: Array, links: Array) -> Array:
    """Zeros for a worker that has not been heard yet."""
    if (lacking := int(links.max()) + 1 - len(by_worker)) > 0:
        by_worker = np.concatenate([by_worker, np.zeros_like(by_worker[[0] * lacking])])
    rows: Array = by_worker[links]
    return rows


def _arrays(state: Any) -> Iterator[Array]:
    if isinstance(state, np.ndarray) and state.dtype.kind == "f":
        yield state
    elif isinstance(state, dict | list | tuple):
        for item in state.values() if isinstance(state, dict) else state:
            yield from _arrays(item)

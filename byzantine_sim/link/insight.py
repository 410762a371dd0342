"""What the adversary reads from the server's state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from byzantine_sim.link.interception import Interception
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.aggregation.distances import lengths
from byzantine_sim.server.aggregation.recalling import Recall
from byzantine_sim.server.aggregation.stage import Expectation


def last_aggregate(view: Interception) -> Array:
    """Zero until there is one."""
    last: Array | None = view.server_state["aggregate"] if view.server_state else None
    return np.zeros_like(view.x) if last is None else last


def expected(view: Interception) -> Expectation:
    """For each message, what the server measures it from, and how far off it may be.

    Where no stage says so, the centres are the first thing in the server's memory that is shaped
    like one message or like all, or else its last aggregate. The radius is then the median distance
    of the original messages from their centres.
    """
    states = view.server_state["pipeline"] if view.server_state else []
    for stage, state in zip(view.server.stages, states, strict=False):
        if (told := stage.expectation(state, view.gamma)) is not None:
            return Expectation(_rows(told.centres, view.workers), _rows(told.radii, view.workers))
    n, d = view.known.workers, len(view.x)
    memory = next((a for a in _arrays(states) if a.shape in ((d,), (n, d))), last_aggregate(view))
    centres = np.broadcast_to(memory, (n, d))[view.workers]
    radius = np.median(lengths(view.messages - centres))
    return Expectation(centres, np.full(len(centres), radius))


def remembered(view: Interception) -> Array:
    """For each message, what the server remembers of its link."""
    states = view.server_state["pipeline"] if view.server_state else []
    for stage, state in zip(view.server.stages, states, strict=False):
        if isinstance(stage, Recall) and state:
            return _rows(state["latest"], view.workers)
    return expected(view).centres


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

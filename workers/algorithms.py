"""Federated algorithms that change the local gradients, and share a vector beside the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from byzantine_sim.numerics.layers import Layer
from byzantine_sim.numerics.vectors import Array


@dataclass(kw_only=True)
class Participant:
    """One worker in one round, as an algorithm sees it."""

    index: int
    round: int
    rate: float
    seed: int  # of the trial
    x: Array  # the model as this worker received it
    shared: Array  # the shared vector as this worker received it
    layers: tuple[Layer, ...]
    state: dict[str, Any]  # the worker's own, kept between rounds and in checkpoints
    steps: int = 0  # how many gradients it has corrected so far


class Algorithm:
    """The defaults change nothing, so an algorithm writes only the methods that it needs."""

    def start(self, x: Array) -> Array:
        """Return the vector that the master first shares beside the model ``x``."""
        return np.empty(0, x.dtype)

    def correct(self, gradient: Array, w: Array, worker: Participant) -> Array:
        """Return what a local step at the parameters ``w`` uses in place of the gradient."""
        return gradient

    def send(self, update: Array, worker: Participant) -> tuple[Array, Array]:
        """Return the two parts of the message: the update, and a vector as long as the shared."""
        return update, np.zeros_like(worker.shared)

    def merge(
        self, update: Array, extra: Array, shared: Array, share: float
    ) -> tuple[Array, Array]:
        """At the master, return the update for its optimizer, and the next shared vector.

        ``update`` and ``extra`` are the aggregates of the two parts. ``share`` is the weight of
        the workers whose messages were used, as a share of all workers' weight.
        """
        return update, shared


@dataclass(frozen=True)
class Scaffold(Algorithm):
    """Correct each local gradient to ``g − c_i + c``. A worker's next control variate ``c_i`` is
    the mean of its uncorrected gradients in the round, which is the paper's option II. It sends the
    change ``Δc_i`` beside its update. The master adds ``|S|/N`` times the aggregate of those to
    ``c``, and broadcasts ``c`` beside the model.

    Source: Karimireddy et al., *SCAFFOLD: Stochastic Controlled Averaging for Federated Learning*
    (2020).
    """

    def start(self, x: Array) -> Array:
        return np.zeros_like(x)

    def correct(self, gradient: Array, w: Array, worker: Participant) -> Array:
        state = worker.state
        state["sum"] = state.get("sum", 0) + gradient
        corrected: Array = gradient - state.get("control", 0) + worker.shared
        return corrected

    def send(self, update: Array, worker: Participant) -> tuple[Array, Array]:
        state = worker.state
        if not worker.steps:
            return super().send(update, worker)
        before, state["control"] = state.get("control", 0), state.pop("sum") / worker.steps
        return update, state["control"] - before

    def merge(
        self, update: Array, extra: Array, shared: Array, share: float
    ) -> tuple[Array, Array]:
        return update, shared + share * extra


ALGORITHMS: dict[str, type] = {"scaffold": Scaffold}

"""Makes a user's object behave as a built-in federated algorithm does."""

import copy
from typing import Any

import numpy as np

from byzantine_sim.errors import InputError, PluginError
from byzantine_sim.numerics.vectors import Array, lent
from byzantine_sim.plugins.adapters import checked
from byzantine_sim.workers.algorithms import Algorithm, Participant

_METHODS = ("start", "correct", "send", "merge")


class PluginAlgorithm(Algorithm):
    """The object's methods run in many processes, so its attributes must stay as they are."""

    def __init__(self, name: str, thing: Any) -> None:
        self._name, self._thing = name, thing
        self._methods = {method for method in _METHODS if callable(getattr(thing, method, None))}
        if not self._methods - {"start"}:
            raise InputError("an algorithm needs one of the methods correct, send and merge.")

    def start(self, x: Array) -> Array:
        if "start" not in self._methods:
            return super().start(x)
        shared = self._call("start", lent(x))
        length = len(shared) if np.ndim(shared) == 1 else len(x)
        return checked(f"{self._name}.start", shared, x, (length,))

    def correct(self, gradient: Array, w: Array, worker: Participant) -> Array:
        if "correct" not in self._methods:
            return gradient
        corrected = self._call("correct", lent(gradient), lent(w), worker)
        return checked(f"{self._name}.correct", corrected, gradient, gradient.shape)

    def send(self, update: Array, worker: Participant) -> tuple[Array, Array]:
        if "send" not in self._methods:
            return super().send(update, worker)
        return self._pair("send", self._call("send", lent(update), worker), update, worker.shared)

    def merge(
        self, update: Array, extra: Array, shared: Array, share: float
    ) -> tuple[Array, Array]:
        if "merge" not in self._methods:
            return update, shared
        merged = self._call("merge", lent(update), lent(extra), lent(shared), share)
        return self._pair("merge", merged, update, shared)

    def _call(self, method: str, *arguments: Any) -> Any:
        """Each call gets its own copy of the object, and must leave that as it was."""
        own = copy.copy(self._thing)
        result = getattr(own, method)(*arguments)
        before = getattr(self._thing, "__dict__", {})
        for key, value in getattr(own, "__dict__", {}).items():
            if key not in before or value is not before[key]:
                raise PluginError(
                    f"{self._name}.{method} sets the attribute {key}, which neither other "
                    "processes nor checkpoints would see. Keep a worker's values in worker.state, "
                    "and the master's in the shared vector."
                )
        return result

    def _pair(self, method: str, result: Any, update: Array, shared: Array) -> tuple[Array, Array]:
        name = f"{self._name}.{method}"
        if not len(shared) and not isinstance(result, tuple):
            result = result, shared
        if not (isinstance(result, tuple) and len(result) == 2):
            raise PluginError(
                f"{name} must return a pair: the update, and a vector as long as the shared one."
            )
        return (
            checked(name, result[0], update, update.shape),
            checked(name, result[1], shared, shared.shape),
        )

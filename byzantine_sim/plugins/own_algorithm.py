"""Makes a user's object behave as a built-in federated algorithm does."""

import zlib
from typing import Any

import numpy as np

from byzantine_sim.errors import InputError, PluginError
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.plugins.adapters import checked, given, wants_tensors
from byzantine_sim.plugins.conversions import to_tensors
from byzantine_sim.plugins.fingerprint import fingerprint
from byzantine_sim.plugins.isolation import Isolated
from byzantine_sim.plugins.own_copies import attributes_of, closest_copy, has_attributes
from byzantine_sim.workers.algorithms import Algorithm, Participant

_METHODS = ("start", "correct", "send", "merge")


class PluginAlgorithm(Algorithm):
    """The object's methods run in many processes, so its attributes must stay as they are."""

    def __init__(self, name: str, thing: Any) -> None:
        self._methods = {method for method in _METHODS if callable(getattr(thing, method, None))}
        if not self._methods - {"start"}:
            raise InputError("an algorithm needs one of the methods correct, send and merge.")
        self._name, self._thing, self._own = name, thing, closest_copy(thing)
        self._tensors = wants_tensors(thing)

    def start(self, x: Array) -> Array:
        if "start" not in self._methods:
            return super().start(x)
        shared = self._call("start", (zlib.crc32(x.tobytes()),), x)
        self._thing = closest_copy(self._own)  # this call comes before any is sent elsewhere
        length = len(shared) if len(np.shape(shared)) == 1 else len(x)
        return checked(f"{self._name}.start", shared, x, (length,))

    def correct(self, gradient: Array, w: Array, worker: Participant) -> Array:
        if "correct" not in self._methods:
            return gradient
        corrected = self._call("correct", _key_of(worker), gradient, w, worker)
        return checked(f"{self._name}.correct", corrected, gradient, gradient.shape)

    def send(self, update: Array, worker: Participant) -> tuple[Array, Array]:
        sent = super().send(update, worker)
        if "send" in self._methods:
            sent = self._pair("send", self._call("send", _key_of(worker), update, worker), *sent)
        if worker.round.bit_count() == 1:
            self._refuse_changes()
        return sent

    def merge(
        self, update: Array, extra: Array, shared: Array, share: float
    ) -> tuple[Array, Array]:
        if "merge" not in self._methods:
            return update, shared
        key = zlib.crc32(update.tobytes()), zlib.crc32(shared.tobytes())
        merged = self._call("merge", key, update, extra, shared, share)
        self._refuse_changes()
        return self._pair("merge", merged, update, shared)

    def _call(self, method: str, key: tuple[int, ...], *arguments: Any) -> Any:
        """``key`` decides what the method draws from the global generators."""

        def handed(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return given(value, self._tensors)
            return to_tensors(value) if self._tensors else value

        with Isolated("algorithm", method, *key):
            return getattr(self._own, method)(*map(handed, arguments))

    def _refuse_changes(self) -> None:
        if not has_attributes(self._own):
            return
        before = attributes_of(self._thing)
        for name, value in attributes_of(self._own).items():
            if name not in before or fingerprint(value) != fingerprint(before[name]):
                raise PluginError(
                    f"{self._name} changes its attribute {name}, which neither other processes nor "
                    "checkpoints would see. Keep a worker's values in worker.state, and the "
                    "master's in the shared vector."
                )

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


def _key_of(worker: Participant) -> tuple[int, ...]:
    return worker.seed, worker.index, worker.round, worker.steps

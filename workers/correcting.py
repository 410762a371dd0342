"""One worker's half of an algorithm such as SCAFFOLD, for the length of one round."""

import numpy as np

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.algorithms import Algorithm, Participant
from byzantine_sim.workers.kept_state import Kept, keep


class Correction:
    def __init__(self, algorithm: Algorithm, worker: Participant) -> None:
        self._algorithm, self._worker = algorithm, worker

    def __call__(self, gradient: Array, w: Array) -> Array:
        corrected = self._algorithm.correct(gradient, w, self._worker)
        self._worker.steps += 1
        return corrected

    def finish(self, update: Array, out: Array) -> Kept:
        """Write the whole message to ``out``, and return what the worker keeps."""
        np.concatenate(self._algorithm.send(update, self._worker), out=out)
        return keep(self._worker.state)

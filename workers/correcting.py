"""One worker's half of an algorithm such as SCAFFOLD, for the length of one round."""

import numpy as np

from byzantine_sim.numerics.vectors import Array, lent
from byzantine_sim.workers.algorithms import Algorithm, Participant
from byzantine_sim.workers.kept_state import Kept, keep, take_out
from byzantine_sim.workers.worker_stage import Turn


class Correction:
    """``received`` is the worker's broadcast: the model, followed by the shared vector."""

    def __init__(
        self, algorithm: Algorithm, now: Turn, index: int, rate: float, received: Array, kept: Kept
    ) -> None:
        self._algorithm = algorithm
        x, shared = np.split(lent(received), [len(now.objective.start)])
        self._worker = Participant(
            index=index,
            round=now.round,
            rate=rate,
            x=x,
            shared=shared,
            layers=now.objective.layers,
            state=take_out(kept),
        )

    def __call__(self, gradient: Array, w: Array) -> Array:
        corrected = self._algorithm.correct(gradient, w, self._worker)
        self._worker.steps += 1
        return corrected

    def finish(self, update: Array, out: Array) -> Kept:
        """Write the whole message to ``out``, and return what the worker keeps."""
        np.concatenate(self._algorithm.send(update, self._worker), out=out)
        return keep(self._worker.state)

"""Runs the workers' own loops on several threads, where that gives what one thread would."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from byzantine_sim.data import draws
from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.pytorch import lanes

T = TypeVar("T")


class SideBySide:
    """The global generators belong to the whole process. So a loop that draws from them must run
    alone, with the generators seeded for its worker, and only one that never draws can share.

    Attributes:
        alone: Whether loops now run one at a time, and must then be seeded.
        draws: Whether a loop may draw. It is None until the first has run, alone.
    """

    def __init__(self, may_draw: bool) -> None:
        self.alone = True
        self.draws: bool | None = True if may_draw else None

    def run(
        self, work: Callable[[int, Array], T], out: Array, audited: Sequence[int], threads: int
    ) -> list[T]:
        """Call ``work(row, out[row])`` for each row, and again for the ``audited`` rows."""

        def one_by_one(rows: Sequence[int]) -> list[T]:
            return lanes.alone(lambda: [work(row, out[row]) for row in rows])

        def repeats(row: int) -> bool:
            again = np.empty_like(out[row])
            lanes.alone(lambda: work(row, again))
            return np.array_equal(again, out[row], equal_nan=True)

        rows = range(len(out))
        first = one_by_one(rows[:1]) if self.draws is None else []
        if threads > 1 and len(rest := rows[len(first) :]) > 1 and not self.draws:
            results = self._together(lambda row: work(row, out[row]), rest, threads)
            if results is not None and all(map(repeats, audited)):
                return first + results
            self.draws, first = True, []
        results = first + one_by_one(rows[len(first) :])
        if not all(map(repeats, audited)):
            raise PluginError(
                "A worker's training gave two different results from the same model, batches, "
                "state and seed. Keep what must last in worker.state, and not in a global or an "
                "attribute. Draw random numbers from the global generator of torch, numpy.random "
                "or random, or from one that is seeded with worker.seed."
            )
        return results

    def _together(self, work: Callable[[int], T], rows: range, threads: int) -> list[T] | None:
        """None if the results cannot be trusted, since something drew or failed."""
        pending, results, before = iter(rows), {}, draws.position()

        def take_turns(lane: int) -> bool:
            try:
                for row in pending:
                    results[row] = work(row)
            except Exception:  # if threads are not the cause, it is raised again alone
                return False
            return True

        self.alone = False
        sound = all(lanes.spread(take_turns, min(threads, len(rows))))
        self.alone = True
        return [results[row] for row in rows] if sound and draws.position() == before else None

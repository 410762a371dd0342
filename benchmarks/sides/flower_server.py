"""Flower's simulation with FedMedian. Its ServerApp answers the requests, so it starts once.

A round passes two polls of 0.1 s each: the runtime's look for new messages to the clients, and
the grid's look for their replies. Neither has a setting, so both are shortened from outside.
"""

import logging
import threading
from time import perf_counter
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context
from flwr.server.superlink.fleet.vce import vce_api
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedMedian
from flwr.simulation import run_simulation

from benchmarks.sides import flower_client
from benchmarks.sides.serving import serve
from benchmarks.work.regression import DIMENSION, GAMMA, WORKERS


class _Pace:
    """Stands in for the stop event on which the runtime's poll sleeps."""

    interval: float | None = None  # None for Flower's own

    def __init__(self, stop: threading.Event) -> None:
        self._stop, self.is_set = stop, stop.is_set

    def wait(self, timeout: float) -> bool:
        return self._stop.wait(_Pace.interval or timeout)


def _serve_on(grid: Grid, context: Context) -> None:
    usual = grid.pull_interval

    def run(data: str, rounds: int, interval: float | None = None) -> dict[str, Any]:
        marks: list[float] = []  # before round 1, and after each round
        strategy = FedMedian(
            fraction_evaluate=0.0, min_train_nodes=WORKERS, min_available_nodes=WORKERS
        )
        grid.pull_interval, _Pace.interval = interval or usual, interval
        result = strategy.start(
            grid,
            ArrayRecord([np.zeros(DIMENSION)]),
            num_rounds=rounds,
            train_config=ConfigRecord({"data": data, "gamma": GAMMA}),
            evaluate_fn=lambda *_: marks.append(perf_counter()),
        )
        _Pace.interval = None  # a fast poll would take a core from the other side's turn
        [x] = result.arrays.to_numpy_ndarrays()
        timed = marks[1:] if rounds > 1 else marks  # the first round waits for the actors
        return {"seconds": (timed[-1] - timed[0]) / (len(timed) - 1), "x": x.tolist()}

    logging.getLogger("flwr").setLevel(logging.ERROR)
    serve(run)


def main() -> None:
    poll = vce_api.add_messages_to_queue
    vce_api.add_messages_to_queue = lambda *arguments: poll(*arguments[:-1], _Pace(arguments[-1]))
    server = ServerApp()
    server.main()(_serve_on)
    # One actor for each core, as we have. By default a client takes two cores.
    resources = {"client_resources": {"num_cpus": 1, "num_gpus": 0.0}}
    run_simulation(server, flower_client.app, WORKERS, backend_config=resources)


if __name__ == "__main__":
    main()

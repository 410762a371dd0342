"""Our layout as a plain prototype would write it, with nothing computed: what Ray alone costs."""

from time import perf_counter
from typing import Any

import numpy as np
import ray

_WARM_UP_ROUNDS = 50


@ray.remote(num_cpus=1)
class Workers:
    def __init__(self, count: int, dimension: int) -> None:
        self._rows = np.zeros((count, dimension))

    def answer(self, x: np.ndarray) -> np.ndarray:
        return self._rows


@ray.remote(num_cpus=0)
class Link:
    def send_up(self, *groups: np.ndarray) -> np.ndarray:
        return np.concatenate(groups)


@ray.remote(num_cpus=0)
class Master:
    def __init__(self, link: Any, groups: list[Any]) -> None:
        self._link, self._groups = link, groups

    def drive(self, dimension: int, rounds: int) -> tuple[float, tuple[int, ...]]:
        x, began = np.zeros(dimension), perf_counter()
        for _ in range(rounds):
            answers = [group.answer.remote(x) for group in self._groups]
            rows = ray.get(self._link.send_up.remote(*answers))
        return (perf_counter() - began) / rounds, rows.shape


def seconds_per_round(actors: int, workers: int, dimension: int, rounds: int) -> float:
    groups = [Workers.remote(workers // actors, dimension) for _ in range(actors)]
    link = Link.remote()
    master = Master.remote(link, groups)
    try:
        ray.get(master.drive.remote(dimension, _WARM_UP_ROUNDS))
        seconds, shape = ray.get(master.drive.remote(dimension, rounds))
    finally:
        for actor in master, link, *groups:
            ray.kill(actor)
    if shape != (workers, dimension):
        raise RuntimeError(f"The master received {shape}, and not {workers, dimension}.")
    return float(seconds)

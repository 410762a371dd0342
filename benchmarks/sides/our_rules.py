"""Our rules, through the public function with its checks and screening."""

from functools import cache
from typing import Any

import numpy as np

import byzantine_sim as bs
from benchmarks.sides.serving import serve
from benchmarks.sides.stopwatch import seconds_per_call

_load = cache(np.load)


def answer(rule: Any, messages: str, f: int, save: str) -> None:
    np.save(save, bs.aggregate(rule, _load(messages), f))


def time(rule: Any, messages: str, f: int, at_least: float) -> float:
    rows = _load(messages)
    return seconds_per_call(lambda: bs.aggregate(rule, rows, f), at_least)


if __name__ == "__main__":
    serve(answer, time)

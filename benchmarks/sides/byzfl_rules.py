"""ByzFL's rules on one ready-made matrix, which is a NumPy array or a tensor."""

from collections.abc import Callable
from functools import cache
from typing import Any

import byzfl
import numpy as np
import torch

from benchmarks.sides.serving import serve
from benchmarks.sides.stopwatch import seconds_per_call

_load = cache(np.load)


def _call(rule: str, messages: str, f: int, back_end: str) -> Callable[[], Any]:
    rows = torch.from_numpy(_load(messages)) if back_end == "torch" else _load(messages)
    if rule == "NNM":
        mix, average = byzfl.NNM(f), byzfl.Average()
        return lambda: average(mix(rows))
    aggregate = byzfl.Median() if rule == "Median" else getattr(byzfl, rule)(f)
    return lambda: aggregate(rows)


def answer(rule: str, messages: str, f: int, back_end: str, save: str) -> None:
    np.save(save, np.asarray(_call(rule, messages, f, back_end)()))


def time(rule: str, messages: str, f: int, back_end: str, at_least: float) -> float:
    return seconds_per_call(_call(rule, messages, f, back_end), at_least)


if __name__ == "__main__":
    serve(answer, time)

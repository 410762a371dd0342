"""Times a call that is too short to time once."""

from collections.abc import Callable
from time import perf_counter


def seconds_per_call(call: Callable[[], object], at_least: float) -> float:
    began, calls = perf_counter(), 0
    while True:
        call()
        calls += 1
        if (elapsed := perf_counter() - began) >= at_least:
            return elapsed / calls

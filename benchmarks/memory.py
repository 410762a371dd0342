"""The memory of a process tree over time, as PSS, which counts a shared page once."""

import math
import threading
from contextlib import suppress
from time import monotonic
from typing import Self

import psutil

_PAUSE_PER_READING = 5  # reading PSS walks the page tables, and must leave the cores to the run


class MemoryWatch:
    def __init__(self, root: psutil.Process) -> None:
        self._root = root
        self._samples: list[tuple[float, float]] = []
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self._read()

    def peak(self, since: float = -math.inf, until: float = math.inf) -> float:
        """In MiB, between two readings of the monotonic clock; NaN if no sample lies between."""
        return max((size for at, size in self._samples if since <= at <= until), default=math.nan)

    def _watch(self) -> None:
        while not self._done.wait(max(0.01, _PAUSE_PER_READING * self._read())):
            pass

    def _read(self) -> float:
        """Takes a sample, and says how many seconds that took."""
        began, total = monotonic(), 0
        with suppress(psutil.Error):
            for process in self._root, *self._root.children(recursive=True):
                with suppress(psutil.Error):
                    total += process.memory_full_info().pss
        self._samples.append((began, total / 2**20))
        return monotonic() - began

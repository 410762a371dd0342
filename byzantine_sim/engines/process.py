"""How a process that computes for a run is set up."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from byzantine_sim.server import blocks
from byzantine_sim.workers import threads


@contextmanager
def reproducible_arithmetic() -> Iterator[None]:
    """One BLAS thread, since a threaded sum's last bits depend on the core count; and no
    warnings, since overflow is what many trials are about.
    """
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class Setup:
    """What one of Ray's processes takes over from the driver."""

    environment: dict[str, str] = field(default_factory=dict)
    folders: tuple[str, ...] = ()  # where plug-ins lie, if this node can see them

    def apply(self, thread_limit: int | None) -> None:
        os.environ.update(self.environment)
        sys.path.extend(folder for folder in self.folders if folder not in sys.path)
        blocks.limit_threads(thread_limit)
        threads.limit_threads(thread_limit)
        _one_blas_thread()


@cache
def _one_blas_thread() -> None:
    threadpool_limits(1, "blas")

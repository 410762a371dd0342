"""How a process that computes for a run is set up."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from byzantine_sim.server.numerics import blocks
from byzantine_sim.workers import threads


@contextmanager
def reproducible_arithmetic() -> Iterator[None]:
    """One BLAS thread, since a threaded sum's last bits depend on the core count; and no
    warnings, since overflow is what many trials are about.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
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
        _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()  # finding the libraries takes milliseconds

"""How many threads of this process compute a network's gradients. It never changes a result."""

import os

_limit: int | None = None


def limit_threads(count: int | None) -> None:
    """At most ``count`` threads from now on; None for one per core."""
    global _limit
    _limit = count


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _limit or cores or 1

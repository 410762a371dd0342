"""The sizes past which a run is refused before it starts."""

from pathlib import Path

import psutil

WORKERS = 100_000
ROUNDS = 10**9
TRIALS = 10_000
CANDIDATES = 200_000  # the trials that [compare] adds, to choose among
ROUND_MESSAGE_BYTES = 8 * 2**30
SCENARIO_BYTES = 2**20
DEPTH = 32  # of tables and lists in a scenario. Each part of a dotted key is a level


def size(count: float) -> str:
    for unit, factor in ("TiB", 2**40), ("GiB", 2**30):
        if count >= factor:
            return f"{count / factor:,.1f} {unit}"
    return f"{count / 2**20:,.1f} MiB"


def memory() -> int:
    """The machine's memory, or the container's limit if that is less."""
    total = int(psutil.virtual_memory().total)
    for name in "memory.max", "memory/memory.limit_in_bytes":
        try:
            return min(total, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require_memory(needed: float, available: float, place: str = "this machine") -> None:
    if needed > available:
        raise ValueError(
            f"the run needs about {size(needed)} of memory, and {place} has {size(available)}. "
            "Use fewer workers or actors, a smaller problem or less data"
        )


def require_message_size(workers: int, message_bytes: int) -> None:
    if workers * message_bytes > ROUND_MESSAGE_BYTES:
        raise ValueError(
            f"one round's {workers:,} messages take {size(workers * message_bytes)} of memory, and "
            f"the limit is {size(ROUND_MESSAGE_BYTES)}. Use fewer workers or a smaller problem"
        )

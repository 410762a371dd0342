"""Where the working tree's facts depart from the release's, and which corrections excuse that."""

import math
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from compat.corrections import Correction


class Difference(NamedTuple):
    path: str
    released: str
    now: str


def differences(released: Any, now: Any, path: str) -> Iterator[Difference]:
    """Values must be the same to the last bit and of the same type. New keys are allowed."""
    if isinstance(released, dict) and isinstance(now, dict):
        for key, value in released.items():
            if key in now:
                yield from differences(value, now[key], f"{path}/{key}")
            else:
                yield Difference(f"{path}/{key}", repr(value), "missing")
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        for index, (before, after) in enumerate(zip(released, now, strict=True)):
            yield from differences(before, after, f"{path}/{index}")
    elif repr(released) != repr(now):
        yield Difference(path, repr(released), repr(now))


def excuses(difference: Difference, corrections: Sequence[Correction]) -> list[Correction]:
    """A correction may change what is computed. It may not change how a released folder reads,
    or take away a name.
    """
    if difference.path.startswith(("load/", "interface/")):
        return []
    placed = (c for c in corrections if any(fnmatchcase(difference.path, p) for p in c.places))
    return [c for c in placed if c.tolerance is None or _is_within(difference, c.tolerance)]


def _is_within(difference: Difference, tolerance: float) -> bool:
    try:  # a cell of a CSV file is a number in quotes
        released, now = (float(text.strip("'")) for text in difference[1:])
    except ValueError:
        return difference.path.endswith("/x_sha256")
    return math.isclose(released, now, rel_tol=tolerance, abs_tol=tolerance)

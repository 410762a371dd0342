"""Where the working tree's facts depart from the release's, and which corrections excuse that."""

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
    return [c for c in corrections if any(fnmatchcase(difference.path, p) for p in c.places)]

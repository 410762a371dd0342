"""Refuses input that is nested past the limit, before anything recurses into it."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from byzantine_sim.errors import InputError
from byzantine_sim.scenario import limits

TOO_DEEP = f"is nested more than {limits.DEPTH} levels deep, which is the limit for a scenario"

# A string's end is optional, so that no match fails and the text is scanned only once.
_TOKEN = re.compile(
    r"""
      "{3} (?: [^"\\] | \\. | "(?!"") )* "{0,5}
    | '{3} (?: [^'] | '(?!'') )* '{0,5}
    | " (?: [^"\\\n] | \\. )* "?
    | ' [^'\n]* '?
    | \# [^\n]*
    | (?P<mark> [][{}.,=\n] )
    """,
    re.VERBOSE | re.DOTALL,
)


class DepthError(InputError):
    """Tables or lists that are nested past the limit."""


def shallow_toml(text: str) -> dict[str, Any]:
    """Scans first, since tomllib recurses into brackets and is quadratic in a key's parts."""
    brackets = dots = 0
    for token in _TOKEN.finditer(text):
        if mark := token["mark"]:
            brackets += (mark in "[{") - (mark in "]}")
            dots = dots + 1 if mark == "." else 0
            if max(brackets, dots) > limits.DEPTH:
                line = text.count("\n", 0, token.start()) + 1
                raise DepthError(f"line {line} {TOO_DEEP}.")
    table = tomllib.loads(text)
    require_shallow(table)
    return table


def require_shallow(value: Any) -> None:
    if (keys := too_deep(value, limits.DEPTH)) is not None:
        where = ".".join(".".join(keys).split(".", 3)[:3])[:80]
        raise DepthError(f"{where or 'A list'} {TOO_DEEP}, or it contains itself.")


def too_deep(value: Any, levels: int) -> list[str] | None:
    """The keys on the way to a place more than ``levels`` down, or None if there is none."""
    if not isinstance(value, Mapping | list | tuple):
        return None
    if levels < 1:
        return []
    if isinstance(value, Mapping):
        for key, item in value.items():
            left = levels - 1 - str(key).count(".")
            if (below := [] if left < 0 else too_deep(item, left)) is not None:
                return [str(key), *below]
        return None
    for item in value:  # may be a whole data set, so numbers are passed over without a call
        if not isinstance(item, float | int) and (below := too_deep(item, levels - 1)) is not None:
            return below
    return None

"""Scenarios as nested dicts: dotted keys, and values that may be live Python objects."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from byzantine_sim.errors import InputError
from byzantine_sim.scenario.depth import require_shallow

Table: TypeAlias = dict[str, Any]
Place: TypeAlias = tuple[Any, ...]  # the keys and list positions that lead to a value
LIVE = "<live "


def plain(value: Any) -> Any:
    """A copy made of dicts, lists and Python's own scalars. Live objects are shared, not copied."""
    require_shallow(value)
    return _plain(value)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def is_live(value: Any) -> bool:
    return not isinstance(value, str | int | float | list | dict | None)


def writable(value: Any) -> Any:
    """The value as TOML can hold it: without None, and with live objects by name only."""
    if isinstance(value, dict):
        return {key: writable(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [writable(item) for item in value]
    if value is None or is_live(value):
        return f"{LIVE}{getattr(value, '__name__', type(value).__name__)}>"
    return value


def placeholders(value: Any) -> list[str]:
    """What stands in a saved scenario for the live objects that it was run with."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [found for item in items for found in placeholders(item)]
    return [value] if isinstance(value, str) and value.startswith(LIVE) else []


def with_value(table: Any, key: str, value: Any) -> Table:
    """A copy of ``table`` with the dotted ``key`` set. A bare name on the way becomes a table."""
    if isinstance(table, list):
        raise InputError(f"{key} cannot be set inside a list. Set the whole list.")
    if not isinstance(table, dict):
        table = {"name": table} if isinstance(table, str) or is_live(table) else {}
    head, dot, rest = key.partition(".")
    return {**table, head: with_value(table.get(head), rest, value) if dot else value}


def leaves(value: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Every value that is neither a table nor a list, with its place."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, (*place, name))
    else:
        yield place, value


def with_leaf(value: Any, place: Sequence[Any], leaf: Any) -> Any:
    """A copy with another value at a place that it has."""
    if not place:
        return leaf
    copy = value.copy()
    copy[place[0]] = with_leaf(value[place[0]], place[1:], leaf)
    return copy


def covers(key: str, other: str) -> bool:
    """Whether setting ``key`` replaces ``other``."""
    return other == key or other.startswith(key + ".")


def overlap(key: str, other: str) -> bool:
    """Whether setting either key changes the other."""
    return covers(key, other) or covers(other, key)

"""Gathers what plug-ins record, round by round, into columns."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.figures import Figures
from byzantine_sim.numerics.vectors import Array

Entries: TypeAlias = dict[str, list[tuple[int, Array]]]  # by name, each value with its round

_MOST_NAMES = 100


class Recorded:
    """``shapes`` has the shape that each name was first recorded with, and must keep."""

    def __init__(self, shapes: dict[str, tuple[int, ...]] | None) -> None:
        self.shapes = dict(shapes or {})
        self._entries: Entries = {}

    def add(self, t: int, of_the_link: Figures, of_the_master: Figures) -> None:
        if shared := of_the_link.keys() & of_the_master.keys():
            raise PluginError(
                f"both the adversary and the master record {min(shared)}. Rename one of the two."
            )
        for name, value in (of_the_link | of_the_master).items():
            if (shape := self.shapes.setdefault(name, value.shape)) != value.shape:
                raise PluginError(
                    f"{name} is recorded with the shape {value.shape} in round {t:,}, and was with "
                    f"{shape} before. A figure keeps its shape: fill in what is missing with NaN."
                )
            self._entries.setdefault(name, []).append((t, value))
        if len(self.shapes) > _MOST_NAMES:
            raise PluginError(
                f"record was given more than {_MOST_NAMES} names. Use one name in all rounds, and "
                "one array for the figures of all workers."
            )

    def take(self) -> Entries:
        """What was recorded since the last call."""
        entries, self._entries = self._entries, {}
        return entries


def as_columns(parts: Sequence[Entries], rounds: Array) -> dict[str, Array]:
    """For each name, an entry for each of these successive rounds: NaN if none was recorded."""
    columns: dict[str, Array] = {}
    for name, entries in (item for part in parts for item in part.items()):
        if name not in columns:
            columns[name] = np.full((len(rounds), *entries[0][1].shape), np.nan)
        for t, value in entries:
            columns[name][t - rounds[0]] = value
    return columns

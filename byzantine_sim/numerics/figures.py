"""The figures that plug-ins record in a round, for the user to read among the results."""

import re
from typing import Any, TypeAlias

import numpy as np

from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.vectors import Array

Figures: TypeAlias = dict[str, Array]

_NAME = re.compile(r"[^\W\d_][\w-]{0,39}")
_MOST_ENTRIES = 100_000


def record(figures: Figures, name: str, value: Any) -> None:
    """Keep a copy of a number or an array of numbers. It replaces an earlier one of that name."""
    if not (isinstance(name, str) and _NAME.fullmatch(name)) or name == "round":
        raise PluginError(
            f"record cannot use the name {name!r:.60}. Use up to 40 letters, digits, hyphens and "
            'underscores, with a letter first, and not "round".'
        )
    if hasattr(value, "detach"):  # a tensor, on any device
        value = value.detach().double().cpu().numpy()
    try:
        numbers = np.asarray(value)
    except ValueError:  # rows of different lengths
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "fiub":
        raise PluginError(
            f"record was given {value!r:.60} for {name}, and takes a number or an array of numbers."
        )
    if numbers.size > _MOST_ENTRIES:
        raise PluginError(
            f"record was given {numbers.size:,} numbers for {name}, and keeps at most "
            f"{_MOST_ENTRIES:,} under one name in a round."
        )
    figures[name] = numbers.astype(np.float64)

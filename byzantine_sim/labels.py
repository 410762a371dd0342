"""Short words for settings and numbers, the same in the terminal, the report and the figures."""

import math
from typing import Any


def is_number(value: Any) -> bool:
    """Whether a setting's value is a number. ``True`` is not."""
    return type(value) in (int, float)


def value_label(value: Any) -> str:
    """``["nnm", {"name": "clip", "radius": 2}]`` reads ``nnm + clip (radius 2)``."""
    if isinstance(value, list):
        if all(map(is_number, value)):  # the workers [2] are not 2 workers
            return f"[{', '.join(map(value_label, value))}]"
        return " + ".join(map(value_label, value))
    if isinstance(value, dict):
        rest = ", ".join(f"{k} {value_label(v)}" for k, v in value.items() if k != "name")
        return f"{value['name']} ({rest})" if "name" in value and rest else rest or value["name"]
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return min(f"{value:g}", repr(value), key=lambda text: (float(text) != value, len(text)))
    return str(value)


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    whole = min(1000, 10**digits - 0.5) <= abs(value) < 1e6 and digits < 7
    return f"{value:,.0f}" if whole else f"{value:.{digits}g}"

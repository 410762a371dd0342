"""Figures as Markdown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any


@dataclass(frozen=True)
class Target:
    bound: float
    at_most: bool = False
    unit: str = "x"

    def cells(self, samples: Sequence[float]) -> list[str]:
        """The figure, the target and the verdict, which goes by the median."""
        figure = median(samples)
        met = figure <= self.bound if self.at_most else figure >= self.bound
        wanted = f"{'≤' if self.at_most else '≥'} {self.bound:g}{self.unit}"
        return [spread(samples, self.unit), wanted, "met" if met else "MISSED"]


def number(value: float) -> str:
    """Three significant digits, without an exponent."""
    if not math.isfinite(value) or not value:
        return f"{value:g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def middle(samples: Iterable[float], scale: float = 1) -> str:
    return number(scale * median(samples))


def spread(samples: Sequence[float], unit: str = "x") -> str:
    extremes = f"{number(min(samples))} to {number(max(samples))}"
    return f"{middle(samples)}{unit} ({extremes if len(samples) > 1 else 'one run'})"


def ratios(above: Iterable[float], below: Iterable[float]) -> list[float]:
    """Repeat by repeat, since neighbours in time saw the same machine."""
    return [a / b for a, b in zip(above, below, strict=True)]


def column(replies: Iterable[dict[str, Any]], key: str) -> list[Any]:
    return [reply[key] for reply in replies]


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    padded = ([*line, *[""] * (len(header) - len(line))] for line in lines)
    print_text("\n".join(f"| {' | '.join(line)} |" for line in padded))


def print_text(text: str) -> None:
    print(text, end="\n\n", flush=True)

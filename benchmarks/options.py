"""What the command line chose, as every benchmark receives it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Options:
    quick: bool
    repeats: int | None
    mnist: Path | None
    scratch: Path
    with_peers: bool

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def alternate(
        self, repeats: int, measures: Mapping[str, Callable[[], Any]]
    ) -> dict[str, list[Any]]:
        """Take the measures in turn, so that a drift in the machine's speed hits them all."""
        samples: dict[str, list[Any]] = {name: [] for name in measures}
        for _ in range(self.repeat_count(repeats)):
            for name, measure in measures.items():
                samples[name].append(measure())
        return samples

    def repeat_count(self, usual: int) -> int:
        return self.repeats or self.size(usual, 1)

"""Step sizes: ``gamma_t`` for rounds t = 1, 2, …"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeAlias

from annotated_types import Gt

Step: TypeAlias = Callable[[int], float]


@dataclass(frozen=True)
class Constant:
    """``gamma_t = gamma``."""

    gamma: Annotated[float, Gt(0)] = 0.1

    def __call__(self, t: int) -> float:
        return self.gamma


@dataclass(frozen=True)
class InverseSqrt:
    """``gamma_t = gamma / √t``."""

    gamma: Annotated[float, Gt(0)] = 0.3

    def __call__(self, t: int) -> float:
        return self.gamma / math.sqrt(t)


@dataclass(frozen=True)
class InverseTime:
    """``gamma_t = gamma / t``."""

    gamma: Annotated[float, Gt(0)] = 1.0

    def __call__(self, t: int) -> float:
        return self.gamma / t


STEPS: dict[str, type] = {
    "constant": Constant,
    "inverse-sqrt": InverseSqrt,
    "inverse-time": InverseTime,
}

"""The clean samples that the master may hold, as far as a rule can know them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from byzantine_sim.numerics.vectors import Array, lent


class RootSet(Protocol):
    """Each result depends on its arguments alone. ``t`` is the round, which decides the batches."""

    def message(self, x: Array, t: int, gamma: float, state: dict[str, Any]) -> Array:
        """As a worker computes it. What a worker would keep between rounds is kept in ``state``."""

    def gradient(self, x: Array, t: int, batch_size: int | None) -> Array: ...

    def loss(self, x: Array, t: int, batch_size: int | None) -> float: ...


@dataclass(frozen=True)
class Root:
    """The root set in one round. A batch is the same throughout the round, and new in the next.
    Without a ``batch_size`` it is the whole set.
    """

    _set: RootSet
    _x: Array
    _round: int
    _gamma: float
    _state: dict[str, Any]

    def loss(self, x: ArrayLike, batch_size: int | None = None) -> float:
        return self._set.loss(self._point(x), self._round, batch_size)

    def gradient(self, x: ArrayLike, batch_size: int | None = None) -> Array:
        return self._set.gradient(self._point(x), self._round, batch_size)

    @cached_property
    def message(self) -> Array:
        """What a worker that held these samples would send, with all of the workers' settings."""
        return lent(self._set.message(self._x, self._round, self._gamma, self._state))

    def _point(self, x: ArrayLike) -> Array:
        point = np.asarray(x, self._x.dtype)
        if point.shape != self._x.shape:
            raise ValueError(f"a model has shape {self._x.shape}, and this one has {point.shape}")
        return point

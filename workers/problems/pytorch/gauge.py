"""A loss and its gradient on any part of the samples, so that parts can be compared."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from byzantine_sim.data import draws
from byzantine_sim.data.dataset import Samples
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.pytorch.replica import Replica


class Gauge:
    """``replica`` is in evaluation mode. Noise that it makes even so is held still.

    ``most`` is the largest batch that the model may get, and so two parts together may have.
    """

    def __init__(self, replica: Replica, samples: Samples, most: int) -> None:
        self._replica, self._samples, self._stilled = replica, samples, False
        self.part = max(most // 2, 1)
        self._few = np.arange(min(len(samples), self.part, 4))
        self.steady = self._is_steady()
        if not self.steady:
            self._stilled = True
            try:
                self.steady = self._is_steady()
            except Exception:  # the model has no use for a constant
                self._stilled = False

    @cached_property
    def penalty(self) -> Tensor | None:
        """The gradient of a term that no sample enters, if the loss has one."""
        if not (self.steady and self._replica.gives_model):
            return None
        losses = (self.loss(np.tile(self._few, times), pull=0) for times in (1, 2))
        once, twice = (self._replica.differentiate(loss).double().nan_to_num() for loss in losses)
        return once if once.any() and (once - twice).norm() <= 1e-6 * once.norm() else None

    def loss(self, rows: Array, pull: float = 1) -> Tensor:
        call = self._replica.call(self._samples.x[rows], self._samples.y[rows])
        with _Still() if self._stilled else nullcontext():  # type: ignore[no-untyped-call]
            return self._replica.loss_of(call, pull)

    def gradient(self, rows: Array) -> Tensor:
        """Without the penalty, so that a part in which the loss counts nothing has none."""
        gradient = self._replica.differentiate(self.loss(rows)).double()
        return (gradient if self.penalty is None else gradient - self.penalty).nan_to_num()

    def first_that_counts(self, parts: Iterable[Array]) -> tuple[Array, Tensor] | None:
        return next(((rows, g) for rows in parts if (g := self.gradient(rows)).any()), None)

    def penalty_of_sum(self) -> float:
        """What a summed loss does not double when its samples are doubled."""
        with self._replica.learner.scoring():
            once, twice = (float(self.loss(np.tile(self._few, n)).detach()) for n in (1, 2))
        return 2 * once - twice

    def _is_steady(self) -> bool:
        before = draws.position()
        loss = self.loss(self._few)
        if self._replica.device != "cpu" and not loss.isclose(self.loss(self._few), rtol=1e-3):
            return False  # draws on a GPU show only in the result
        return loss.requires_grad and draws.position() == before


class _Still(TorchDispatchMode):  # type: ignore[no-untyped-call]
    """Every random tensor becomes a constant, the same for a batch of any size."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded not in func.tags or "randperm" in str(func):
            return func(*args, **kwargs or {})
        before = torch.get_rng_state()
        drawn = func(*args, **kwargs or {})
        if isinstance(drawn, Tensor) and not torch.get_rng_state().equal(before):
            torch.set_rng_state(before)
            drawn.fill_(0.5 if drawn.is_floating_point() else drawn.flatten()[0].item())
        return drawn

"""The training loop behind ``workers.optimizer``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from byzantine_sim.workers.problems.pytorch.loops import LocalBatches, Worker
from byzantine_sim.workers.problems.pytorch.replica import trainable


@dataclass(frozen=True)
class OptimizerLoop:
    """Take one step of ``make(parameters, **options)`` for each batch.

    Without an ``lr`` among the options, that is the worker's rate. With ``keep_state``, a worker's
    optimizer goes on from where it was in that worker's last round.
    """

    make: Callable[..., Any]
    options: dict[str, Any]
    keep_state: bool

    def check(self) -> None:
        """Raises whatever the optimizer raises for options that it does not take."""
        optimizer = self._optimizer([nn.Parameter(torch.zeros(2, 2))], 0.01)
        if not all(hasattr(optimizer, name) for name in ("step", "zero_grad", "state_dict")):
            raise ValueError(f"it gives a {type(optimizer).__name__}, and not a torch optimizer")

    def __call__(self, model: nn.Module, batches: LocalBatches, worker: Worker) -> None:
        optimizer = self._optimizer(trainable(model), worker.rate or 1.0)
        if "optimizer" in worker.state:
            optimizer.load_state_dict(worker.state["optimizer"])
        if "lr" not in self.options:  # set only now, since some optimizers refuse to start at 0
            for group in optimizer.param_groups:
                group["lr"] = worker.rate

        def gradients(loss_on_batch: Callable[[], Tensor]) -> Tensor:
            optimizer.zero_grad()
            loss = loss_on_batch()
            loss.backward()  # type: ignore[no-untyped-call]
            worker.correct()
            return loss

        for loss_on_batch in batches.losses():
            optimizer.step(partial(gradients, loss_on_batch))  # L-BFGS calls it several times
        if self.keep_state:
            worker.state["optimizer"] = optimizer.state_dict()

    def _optimizer(self, parameters: list[nn.Parameter], rate: float) -> Any:
        return self.make(parameters, **{"lr": rate} | self.options)

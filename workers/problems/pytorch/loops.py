"""Runs a training loop of the user's own for one worker, on a model that nothing else has used."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.kept_state import Kept, keep, take_out
from byzantine_sim.workers.problems.base import Batch, Lesson
from byzantine_sim.workers.problems.pytorch.devices import moved
from byzantine_sim.workers.problems.pytorch.feed import Call
from byzantine_sim.workers.problems.pytorch.lost_training import Untrained
from byzantine_sim.workers.problems.pytorch.replica import Replica, flattened, trainable

_AS_A_HOOK = (
    "Have your torch optimizer call it before each step, with "
    "optimizer.register_step_pre_hook(lambda *_: worker.correct())."
)

Loop = Callable[[nn.Module, "LocalBatches", "Worker"], Any]
SampleDraws = Callable[[Batch], AbstractContextManager[None]]  # keys the draws that make a batch


@dataclass(kw_only=True)
class Worker:
    """The third argument of ``workers.train``."""

    index: int
    round: int
    rate: float  # workers.local_rate, or else the round's step size
    seed: int  # of this worker and round; the global generators have just been given it
    samples: int  # how many the worker holds
    state: dict[str, Any]  # lasts between rounds, and in checkpoints
    _replica: Replica = field(repr=False)
    _correct: Callable[[Array, Array], Array] | None = field(repr=False)
    _dtype: np.dtype[Any] = field(repr=False)  # of the message
    _corrections: int = field(default=0, repr=False)

    def loss(self, outputs: Any, targets: Any) -> Tensor:
        """The problem's loss."""
        loss: Tensor = self._replica.loss(outputs, targets)
        return loss

    def correct(self, model: nn.Module | None = None) -> None:
        """Change the gradients as ``workers.proximal``, ``clip_norm``, ``weight_decay`` and
        ``algorithm`` say. Call it once for each step, when the gradients are final. ``model`` is
        needed only if the loop trains a copy.
        """
        if self._correct is None:
            return
        parameters = self._replica.parameters if model is None else trainable(model)
        _require_final_gradients(parameters, self._replica.parameters)
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        corrected = self._correct(_flat(gradients, self._dtype), _flat(parameters, self._dtype))
        for parameter, piece in zip(parameters, self._replica.pieces(corrected), strict=True):
            if parameter.requires_grad and (parameter.grad is not None or piece.any()):
                parameter.grad = torch.empty_like(parameter).copy_(piece)
        self._corrections += 1


class LocalBatches:
    """The second argument of ``workers.train``: the round's batches, as a DataLoader gives them.

    As with a shuffled DataLoader, each further pass has other batches.
    """

    def __init__(self, replica: Replica, lesson: Lesson, sample_draws: SampleDraws) -> None:
        self._replica, self._lesson, self._sample_draws = replica, lesson, sample_draws
        self._passes = itertools.count()
        self._fixed = None
        if lesson.mask is not None:
            self._fixed = replica.pieces(lesson.mask), replica.pieces(lesson.x)

    def __len__(self) -> int:
        return self._lesson.steps

    def __iter__(self) -> Iterator[Any]:
        replica = self._replica
        return self._each(lambda x, y: moved(replica.feed.as_loaded(x, y), replica.device))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"batches has no {name}, since it is not a DataLoader. It can be iterated over and has "
            "a len, and worker.samples is the size of the shard. For a DataLoader of your own, "
            "leave workers.batch_size unset, and make it from the one batch."
        )

    def losses(self) -> Iterator[Callable[[], Tensor]]:
        """For each batch, a function that computes the model's loss on it."""
        replica = self._replica
        calls: Iterator[Call] = self._each(lambda x, y: replica.call(x, y, steady=False))
        return (partial(replica.loss_of, call) for call in calls)

    def _each(self, make: Callable[[Any, Array], Any]) -> Iterator[Any]:
        for batch in self._lesson.batches(next(self._passes)):
            with self._sample_draws(batch):
                made = make(batch.x[0], batch.y[0])
            yield made
            self._project()

    def _project(self) -> None:
        """Undo the last step outside an attack's mask, which works with a loop of any kind."""
        if self._fixed is not None:
            for parameter, free, start in zip(self._replica.parameters, *self._fixed, strict=True):
                parameter.data.copy_(torch.where(free, parameter.data, start))


def run(
    loop: Loop, replica: Replica, lesson: Lesson, sample_draws: SampleDraws
) -> tuple[Array, Kept]:
    """Return the trained parameters, and what the worker keeps. The replica is used up."""
    replica.load(lesson.x)
    before = Untrained(replica.model)
    worker = Worker(
        index=lesson.index,
        round=lesson.round,
        rate=lesson.rate,
        seed=lesson.seed,
        samples=lesson.samples,
        state=take_out(lesson.kept, replica.device),
        _replica=replica,
        _correct=lesson.correct,
        _dtype=lesson.x.dtype,
    )
    batches = LocalBatches(replica, lesson, sample_draws)
    try:
        with torch.enable_grad(), replica.placing():  # the first also undoes the loop's own setting
            result = loop(replica.model, batches, worker)
    finally:
        if torch.get_num_threads() != 1:  # this thread goes on to other workers and trials
            torch.set_num_threads(1)
    replica.parameters = before.trained_parameters()
    before.refuse_lost_training(result)
    batches._project()
    trained = _flat(replica.parameters, lesson.x.dtype)
    if lesson.correct is not None and not worker._corrections and (trained != lesson.x).any():
        raise PluginError(
            "workers.proximal, clip_norm, weight_decay or algorithm is set, and workers.train "
            f"never called worker.correct(). {_AS_A_HOOK}"
        )
    return trained, keep(worker.state)


def _flat(tensors: Sequence[Tensor], dtype: np.dtype[Any]) -> Array:
    """In the message's type, whichever the loop has given them."""
    wide = getattr(torch, dtype.name)
    return flattened([tensor.detach().to_dense().to(wide) for tensor in tensors])


def _require_final_gradients(parameters: Sequence[Tensor], given: Sequence[Tensor]) -> None:
    if [p.shape for p in parameters] != [p.shape for p in given]:
        raise PluginError("worker.correct(model) needs a model with the same trainable parameters.")
    if all(parameter.grad is None for parameter in parameters):
        raise PluginError(
            "worker.correct() found no gradient. Call it after backward(). If the loop trains a "
            "copy of the model, pass that, as in worker.correct(copy)."
        )
    if any(
        getattr(p, "grad_sample", None) is not None and getattr(p, "summed_grad", None) is None
        for p in parameters
    ):
        raise PluginError(f"Opacus's step() would undo worker.correct(). {_AS_A_HOOK}")

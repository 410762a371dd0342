"""Runs a training loop of the user's own for one worker, on a model that nothing else has used."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.kept_state import Kept, keep, take_out
from byzantine_sim.workers.problems.base import Batch, Lesson
from byzantine_sim.workers.problems.pytorch.devices import moved
from byzantine_sim.workers.problems.pytorch.feed import Call
from byzantine_sim.workers.problems.pytorch.replica import Replica, flattened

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
    _corrections: int = field(default=0, repr=False)

    def loss(self, outputs: Any, targets: Any) -> Tensor:
        """The problem's loss."""
        loss: Tensor = self._replica.loss(outputs, targets)
        return loss

    def correct(self) -> None:
        """Change the parameters' gradients as ``workers.proximal``, ``clip_norm``,
        ``weight_decay`` and ``algorithm`` say. Call it between ``backward()`` and ``step()``.
        """
        if self._correct is None:
            return
        replica = self._replica
        corrected = self._correct(replica.gradient().numpy(), flattened(replica.parameters))
        for parameter, piece in zip(replica.parameters, replica.pieces(corrected), strict=True):
            if parameter.requires_grad:
                parameter.grad = torch.empty_like(parameter).copy_(piece)
        self._corrections += 1


class LocalBatches:
    """The second argument of ``workers.train``: the round's batches, as a DataLoader gives them."""

    def __init__(self, replica: Replica, lesson: Lesson, sample_draws: SampleDraws) -> None:
        self._replica, self._lesson, self._sample_draws = replica, lesson, sample_draws
        self._fixed = None
        if lesson.mask is not None:
            self._fixed = replica.pieces(lesson.mask), replica.pieces(lesson.x)

    def __len__(self) -> int:
        return self._lesson.steps

    def __iter__(self) -> Iterator[Any]:
        replica = self._replica
        return self._each(lambda x, y: moved(replica.feed.as_loaded(x, y), replica.device))

    def losses(self) -> Iterator[Callable[[], Tensor]]:
        """For each batch, a function that computes the model's loss on it."""
        replica = self._replica
        calls: Iterator[Call] = self._each(lambda x, y: replica.call(x, y, steady=False))
        return (partial(replica.loss_of, call) for call in calls)

    def _each(self, make: Callable[[Any, Array], Any]) -> Iterator[Any]:
        for batch in self._lesson.batches():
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
    model = replica.model
    replica.load(lesson.x)
    names = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    frozen = [(name, p, p._version) for name, p in model.named_parameters() if not p.requires_grad]
    worker = Worker(
        index=lesson.index,
        round=lesson.round,
        rate=lesson.rate,
        seed=lesson.seed,
        samples=lesson.samples,
        state=take_out(lesson.kept, replica.device),
        _replica=replica,
        _correct=lesson.correct,
    )
    batches = LocalBatches(replica, lesson, sample_draws)
    with replica.placing():
        result = loop(model, batches, worker)
    replica.parameters = _parameters_named(names, model)
    batches._project()
    trained = flattened(replica.parameters)

    _refuse_other_result(result, replica)
    for name, parameter, version in frozen:
        if parameter._version != version:
            raise PluginError(
                f"workers.train changed the frozen parameter {name}, which does not travel. Let "
                "it require a gradient in the model that you give as problem.model."
            )
    if lesson.correct is not None and not worker._corrections and (trained != lesson.x).any():
        raise PluginError(
            "workers.proximal, clip_norm, weight_decay or algorithm is set, and workers.train "
            "never called worker.correct(). Call it between backward() and the optimizer's step."
        )
    return trained, keep(worker.state)


def _parameters_named(names: list[str], model: nn.Module) -> list[nn.Parameter]:
    """They are looked up anew, since a loop may have put other objects in their places."""
    now = dict(model.named_parameters(remove_duplicate=False))
    for name in names:
        if name not in now:
            raise PluginError(
                f"workers.train left the model without its parameter {name}. Change the model's "
                "structure before you give it as problem.model."
            )
    return [now[name] for name in names]


def _refuse_other_result(result: Any, replica: Replica) -> None:
    """A result such as the loss is ignored. These show that the model itself was not trained."""
    if isinstance(result, Iterator):
        raise PluginError("workers.train returned a generator, which nothing runs. Remove yield.")
    if isinstance(result, nn.Module) and set(replica.parameters) - set(result.parameters()):
        raise PluginError(
            "workers.train returned another module than it was given. The message is read from "
            "the given one, so end with model.load_state_dict(trained.state_dict())."
        )

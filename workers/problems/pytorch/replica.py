"""One thread's own copy of the model and the loss."""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from byzantine_sim.data import nests
from byzantine_sim.data.dataset import Samples
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.pytorch.copying import copied
from byzantine_sim.workers.problems.pytorch.cuts import in_strides
from byzantine_sim.workers.problems.pytorch.devices import MovingStrays, moved
from byzantine_sim.workers.problems.pytorch.feed import Call, Feed

_STATISTICS_BATCH, _STATISTICS_BATCHES = 250, 40
_BATCH_NORMS = ("BatchNorm1d", "BatchNorm2d", "BatchNorm3d")


@dataclass(frozen=True, eq=False)
class Learner:
    """What replicas are made from. It is never run itself."""

    model: nn.Module
    loss: Any
    feed: Feed
    # For a model whose loss needs outputs that it gives only in training, as GoogLeNet's does.
    only_layers_evaluate: bool = False


class Replica:
    """Starts with every module in the mode that the user chose."""

    def __init__(self, learner: Learner, device: str = "cpu", shared: tuple[Any, ...] = ()) -> None:
        self._learner, self.device, loss = learner, device, learner.loss
        self.feed = learner.feed
        self._moving: Any = nullcontext() if device == "cpu" else MovingStrays(device)
        self.model = copied(learner.model).to(device)
        self.criterion = copied(loss, shared).to(device) if isinstance(loss, nn.Module) else loss
        self.gives_model = _takes_model(loss)
        self._with_model = {"model": self.model} if self.gives_model else {}
        self.parameters = trainable(self.model)
        self._sizes = [parameter.numel() for parameter in self.parameters]

    @torch.no_grad()
    def load(self, x: Array) -> None:
        pieces = torch.from_numpy(x.copy()).to(self.device).split(self._sizes)  # type: ignore[no-untyped-call]
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))

    def call(self, x: Any, y: Array, steady: bool = True) -> Call:
        call: Call = moved(self.feed(x, y, steady), self.device)
        return call

    def outputs(self, call: Call) -> Any:
        with self._moving:
            return self.model(*call.arguments, **call.keywords)

    def loss(self, outputs: Any, targets: Any) -> Any:
        with self._moving:
            return self.criterion(outputs, targets, **self._with_model)

    def loss_of(self, call: Call, pull: float = 1) -> Tensor:
        """``pull`` scales the gradient that passes through the outputs, and not a penalty's."""

        def scaled(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and leaf.requires_grad:
                leaf = leaf.clone()
                leaf.register_hook(lambda gradient: pull * gradient)
            return leaf

        outputs = self.outputs(call)
        loss: Tensor = self.loss(
            outputs if pull == 1 else nests.mapped(scaled, outputs), call.targets
        )
        return loss

    def differentiate(self, loss: Tensor, out: Tensor | None = None) -> Tensor:
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        return torch.cat([part.detach().to_dense().reshape(-1).cpu() for part in parts], out=out)

    def evaluating(self, unmerged: bool = False) -> Self:
        """``unmerged`` skips a model's own ``eval``, which may merge weights as LoRA's does."""
        if unmerged or self._learner.only_layers_evaluate:
            for layer in self._evaluated():
                layer.training = False
        else:
            self.model.eval()
        return self

    @torch.no_grad()
    def recompute_statistics(self, train: Samples) -> None:
        """Those of the BatchNorms that train, as a plain average over batches of ``train``."""
        layers = [layer for layer in batch_norms(self.model) if layer.running_mean is not None]
        if not layers:
            return
        modes = {layer: layer.training for layer in self.model.modules()}
        for layer in self._evaluated():
            layer.training = layer in layers
        scripted = [_Averages(each) for each in layers if isinstance(each, torch.jit.ScriptModule)]
        for layer in layers:
            if not isinstance(layer, torch.jit.ScriptModule):
                layer.reset_running_stats()
                layer.momentum = None
        for rows in _statistics_batches(len(train), shuffled=labels_cycle(train)):
            self.outputs(self.call(train.x[rows], train.y[rows]))
        for averages in scripted:
            averages.settle()
        for layer, training in modes.items():
            layer.training = training

    def _evaluated(self) -> Iterator[nn.Module]:
        for layer in self.model.modules():
            own = type(layer).__module__.startswith("torch.") or not any(layer.children())
            if own or not self._learner.only_layers_evaluate:
                yield layer


class _Averages:
    """A scripted BatchNorm's momentum is fixed, so its running mean is freed of its start."""

    def __init__(self, layer: Any) -> None:
        self._layer = layer
        for buffer in layer.running_mean, layer.running_var, layer.num_batches_tracked:
            buffer.zero_()

    def settle(self) -> None:
        layer = self._layer
        if layer.momentum is not None and layer.num_batches_tracked:
            share = 1 - (1 - layer.momentum) ** int(layer.num_batches_tracked)
            layer.running_mean.div_(share)
            layer.running_var.div_(share)


def trainable(model: nn.Module) -> list[nn.Parameter]:
    """What travels: every parameter that is not frozen, a tied one once."""
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def flattened(parameters: Sequence[Tensor]) -> Array:
    return torch.cat([parameter.detach().reshape(-1) for parameter in parameters]).numpy()


def nodes_behind(loss: Tensor) -> Iterator[Any]:
    """Those of autograd's graph."""
    pending: list[Any] = [loss.grad_fn]
    seen = set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            yield node


def batch_norms(model: nn.Module) -> Sequence[Any]:
    """Those in training mode. The others are frozen."""
    return [
        layer
        for layer in model.modules()
        if layer.training
        and (
            isinstance(layer, nn.modules.batchnorm._BatchNorm)
            or getattr(layer, "original_name", None) in _BATCH_NORMS
        )
    ]


def labels_cycle(train: Samples) -> bool:
    """Whether evenly spaced samples would make a batch that lacks many of the classes."""
    y = train.y.reshape(len(train), -1)[:, :1]
    firsts = (_statistics_batches(len(y), shuffled)[0] for shuffled in (False, True))
    strided, shuffled = (np.isin(y, y[rows]).mean() for rows in firsts)
    return bool(strided < shuffled - 0.2)


def _statistics_batches(count: int, shuffled: bool) -> list[Array]:
    rows = np.random.default_rng(0).permutation(count) if shuffled else np.arange(count)
    return in_strides(rows, _STATISTICS_BATCH)[:_STATISTICS_BATCHES]


def _takes_model(loss: Any) -> bool:
    try:
        parameters = inspect.signature(getattr(loss, "forward", loss)).parameters
    except (TypeError, ValueError):
        return False
    return "model" in list(parameters)[2:]

"""Finds what a user's loop has trained that its message would silently leave out.

A message is read from the trainable parameters of the model that the loop was given.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from byzantine_sim.data import nests
from byzantine_sim.errors import PluginError
from byzantine_sim.workers.problems.pytorch.frozen import is_unwritten, lazy_clone

_ROUNDINGS = 4  # that a merged and unmerged LoRA layer may have gathered


class Untrained:
    """What is noted of a model before the loop gets it."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._names = [name for name, each in model.named_parameters() if each.requires_grad]
        self._frozen = {
            name: lazy_clone(each.detach())
            for name, each in model.named_parameters()
            if not each.requires_grad
        }
        self._statistics = {
            name: (layer, layer.running_mean.clone())
            for name, layer in model.named_modules()
            if isinstance(layer, nn.modules.batchnorm._BatchNorm)
            and layer.running_mean is not None
            and not layer.training
        }

    def trained_parameters(self) -> list[nn.Parameter]:
        """They are looked up anew, since a loop may have put other objects in their places."""
        now = dict(self._model.named_parameters(remove_duplicate=False))
        for name in self._names:
            if name not in now:
                raise PluginError(
                    f"workers.train left the model without its parameter {name}. Change the "
                    "model's structure before you give it as problem.model."
                )
        return [now[name] for name in self._names]

    def refuse_lost_training(self, result: Any) -> None:
        """``result`` is what the loop returned. One such as the loss is ignored."""
        if isinstance(result, Iterator):
            raise PluginError(
                "workers.train returned a generator, which nothing runs. Remove yield."
            )
        if result is not None and _has_other_weights(result, self.trained_parameters()):
            raise PluginError(
                "workers.train returned other weights than its model has. The message is read from "
                "the model, so load them into it, as with model.load_state_dict(weights)."
            )
        for name, (layer, mean) in self._statistics.items():
            if layer.running_mean is not None and not layer.running_mean.to(mean).equal(mean):
                raise PluginError(
                    f"workers.train trained the BatchNorm {name}, which problem.model has in "
                    "evaluation mode, so that scores would use its old statistics. Call .train() "
                    "on the model that you give, or keep that layer in evaluation mode."
                )
        if self._changed_frozen():
            self._model.train()  # a LoRA layer may have merged its weights for an evaluation
        if name := self._changed_frozen():
            raise PluginError(
                f"workers.train changed the frozen parameter {name}, which does not travel. Let it "
                "require a gradient in the model that you give as problem.model."
            )

    def _changed_frozen(self) -> str:
        for name, now in self._model.named_parameters():
            if (was := self._frozen.get(name)) is None or is_unwritten(now) or not was.numel():
                continue
            if was.is_floating_point() and now.is_floating_point():
                rounding = _ROUNDINGS * torch.finfo(now.dtype).eps * was.abs().max()
                if now.shape != was.shape or (now.detach().to(was) - was).abs().max() > rounding:
                    return name
        return ""


def _has_other_weights(result: Any, parameters: list[nn.Parameter]) -> bool:
    """Whether it holds values in the shape of every parameter, and not all are the model's own."""
    returned: list[Tensor] = []
    for leaf in nests.leaves(result):
        if isinstance(leaf, nn.Module):
            returned += leaf.parameters()
        elif isinstance(leaf, Tensor):
            returned.append(leaf)
        elif isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f":
            returned.append(torch.tensor(leaf))
    alike = [[each for each in returned if each.shape == own.shape] for own in parameters]
    return all(alike) and not all(
        any(each.to(own).allclose(own, rtol=0, atol=0, equal_nan=True) for each in candidates)
        for own, candidates in zip(parameters, alike, strict=True)
    )

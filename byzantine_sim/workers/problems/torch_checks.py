"""Builds a model and tries it on the data, so that a misfit is named before the run."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn

from byzantine_sim.workers.data.dataset import Dataset
from byzantine_sim.workers.problems.losses import CrossEntropy

Loss: TypeAlias = Callable[[Tensor, Tensor], Tensor]
BatchNorm = nn.modules.batchnorm._BatchNorm


class CheckedModel(NamedTuple):
    model: nn.Module
    random: bool  # whether training draws random numbers, as dropout does


def build_model(maker: Any, loss: Loss, data: Dataset, seed: int) -> CheckedModel:
    """A float32 model on the CPU, in training mode. A module is copied with its weights."""
    x, y = torch.tensor(data.train.x[:3]), torch.tensor(data.train.y[:3])
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(seed)
        model = _instantiate(maker, tuple(x.shape[1:]), len(data.classes) if data.classes else 1)
        model.cpu().float().eval()
        _try(model, loss, x, y, data)  # also gives lazy layers their shapes
        model.train()
        if not trainable(model):
            raise ValueError("the model has no parameter that requires a gradient")
        before = torch.get_rng_state()
        first, second = copy.deepcopy(model), copy.deepcopy(model)
        value = _try(first, loss, x, y, data)
        random = not torch.equal(before, torch.get_rng_state())
        torch.set_rng_state(before)
        if not value.isclose(_try(second, loss, x, y, data), rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError(
                "the model gave two losses for one batch and seed. Draw its random numbers from "
                "torch's default generator, so that a run can be repeated"
            )
    _refuse_changing_buffers(model, first)
    return CheckedModel(model, random)


def trainable(model: nn.Module) -> list[nn.Parameter]:
    """What travels: every parameter that is not frozen, a tied one once."""
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def _instantiate(maker: Any, shape: tuple[int, ...], outputs: int) -> nn.Module:
    if isinstance(maker, nn.Module):
        return copy.deepcopy(maker)
    offered = {"shape": shape, "outputs": outputs}
    wanted = inspect.signature(maker).parameters
    given = getattr(maker, "keywords", {})  # what the scenario set itself
    model = maker(**{k: v for k, v in offered.items() if k in wanted and k not in given})
    if not isinstance(model, nn.Module):
        raise ValueError(f"the model is a {type(model).__name__}, not a torch.nn.Module")
    return copy.deepcopy(model)


def _try(model: nn.Module, loss: Loss, x: Tensor, y: Tensor, data: Dataset) -> Tensor:
    try:
        outputs = model(x.clone())
    except Exception as error:
        raise ValueError(
            f"the model does not fit samples of shape {tuple(x.shape[1:])}: {error}"
        ) from error
    shape = tuple(getattr(outputs, "shape", ()))
    classes = len(data.classes or ())
    if isinstance(loss, CrossEntropy) and (len(shape) != 2 or shape[1] < classes):
        raise ValueError(
            f"the model gives outputs of shape {shape[1:]} per sample, and the data has "
            f"{classes} classes"
        )
    try:
        value = loss(outputs, y)
    except Exception as error:
        raise ValueError(
            f"the loss does not fit outputs of shape {shape} and targets of shape "
            f"{tuple(y.shape)}: {error}"
        ) from error
    if not isinstance(value, Tensor) or value.ndim != 0:
        raise ValueError("the loss must be one number in a tensor: the mean over the batch")
    return value


def _refuse_changing_buffers(fresh: nn.Module, used: nn.Module) -> None:
    for (path, before), after in zip(fresh.named_modules(), used.modules(), strict=True):
        if isinstance(before, BatchNorm):
            continue
        for name, buffer in before.named_buffers(recurse=False):
            if not torch.equal(buffer, after.get_buffer(name)):
                raise ValueError(
                    f"the model's buffer {f'{path}.{name}'.lstrip('.')} changes in training. Only "
                    "parameters travel, and only BatchNorm's statistics can be recomputed"
                )

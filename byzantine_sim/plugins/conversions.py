"""Turns what a plug-in returns into arrays, and what it is given into tensors if it asks."""

import inspect
import sys
from typing import Any

import numpy as np

from byzantine_sim.link.budget import Allowance
from byzantine_sim.link.interception import Interception, Knowledge
from byzantine_sim.server.aggregation import Context
from byzantine_sim.server.domains import Domain
from byzantine_sim.server.master import Recipe
from byzantine_sim.server.optimizers import StepContext
from byzantine_sim.server.root import Root
from byzantine_sim.workers.algorithms import Participant

_HOLD_ARRAYS = (
    *(Interception, Allowance, Knowledge, Recipe, Domain),
    *(Context, Root, StepContext, Participant),
)


def from_tensors(value: Any) -> Any:
    """A tensor as an array, also within lists and tuples. It may share the tensor's memory."""
    torch = sys.modules.get("torch")
    if torch is None or type(value) is np.ndarray:
        return value
    if type(value) in (list, tuple):
        return type(value)(map(from_tensors, value))
    if not isinstance(value, torch.Tensor):
        return value
    tensor = value.detach().to_dense()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
        tensor = tensor.float()
    return tensor.numpy(force=True)


def to_tensors(value: Any) -> Any:
    """An array as a new tensor, or a view or a context that hands out such tensors."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        import torch

        # In torch's own memory, since the last bits of a sum can depend on its alignment.
        tensor = torch.empty(value.shape, dtype=getattr(torch, value.dtype.name), device="cpu")
        tensor.numpy()[...] = value
        return tensor
    if isinstance(value, _HOLD_ARRAYS):
        return _WithTensors(value)
    if inspect.isroutine(value):
        return lambda *arguments, **keywords: to_tensors(
            value(*from_tensors(arguments), **{k: from_tensors(v) for k, v in keywords.items()})
        )
    return value


class _WithTensors:
    """Stands for an object, whose arrays it copies into tensors when they are first asked for.

    What the object derives from its arrays, such as ``view.mean``, therefore stays true whatever
    the plug-in does to the tensors.
    """

    def __init__(self, original: Any) -> None:
        vars(self)["_original"] = original

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        original = getattr(self._original, name)
        value = to_tensors(original)
        if value is not original:
            vars(self)[name] = value
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).pop(name, None)
        setattr(self._original, name, from_tensors(value))

    def __dir__(self) -> list[str]:
        return dir(self._original)

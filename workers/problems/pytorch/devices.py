"""Tensors that ``Module.to`` leaves on the CPU: in a closure, a global or a plain attribute."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from byzantine_sim.data import nests


def moved(nest: Any, device: str) -> Any:
    def move(leaf: Any) -> Any:
        return leaf.to(device) if isinstance(leaf, Tensor) else leaf

    return nest if device == "cpu" else nests.mapped(move, nest)


class MovingStrays(TorchFunctionMode):
    """Where a call fails for one of them, such as a loss's class weights, it is moved."""

    def __init__(self, device: str) -> None:
        self._device = torch.device(device)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        try:
            return func(*args, **kwargs or {})
        except RuntimeError as error:
            if "device" not in str(error):
                raise
        return func(*self._moved(args), **{k: self._moved(v) for k, v in (kwargs or {}).items()})

    def _moved(self, thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return type(thing)(map(self._moved, thing))
        return thing.to(self._device) if isinstance(thing, Tensor) else thing

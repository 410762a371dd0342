"""How torch objects that refuse pickle, or fare badly with it, reach other processes."""

import io
import warnings
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from byzantine_sim.workers.problems.pytorch.copying import add_hooks, hooks_of


def reduced(thing: Any) -> Any:
    """For ``reducer_override``. NotImplemented leaves the object to pickle."""
    if isinstance(thing, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        return _scripted, (saved_script(thing),)
    if isinstance(thing, nn.Module) and parametrize.is_parametrized(thing):
        names = list(thing.parametrizations.keys())  # type: ignore[operator,union-attr]
        base: Any = parametrize.type_before_parametrizations(thing)
        return _parametrized, (base, names), base.__getstate__(thing)
    if type(thing) is nn.Parameter and thing.requires_grad and any(hooks := hooks_of(thing)):
        # As state, which comes second, since a hook may refer to its own parameter.
        return nn.Parameter, (thing.data,), (vars(thing), *hooks), None, None, _hook
    if type(thing) in (nn.UninitializedParameter, nn.UninitializedBuffer):  # torch drops the dtype
        return type(thing), (thing.requires_grad, thing.device, thing.dtype)
    # A row of a large tensor would take all of that tensor along.
    dense = type(thing) is torch.Tensor and thing.layout == torch.strided
    if dense and not thing.requires_grad and thing.untyped_storage().nbytes() > 2 * thing.nbytes:
        return thing.clone().__reduce_ex__(2)
    return NotImplemented


def saved_script(thing: Any) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        torch.jit.save(thing, file)
    return file.getvalue()


def _scripted(saved: bytes) -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return torch.jit.load(io.BytesIO(saved))  # type: ignore[no-untyped-call]


def _parametrized(base: type[nn.Module], names: list[str]) -> nn.Module:
    """An empty module of the class that torch makes for these parametrized names."""
    module = base.__new__(base)
    nn.Module.__init__(module)
    for name in names:
        module.register_parameter(name, nn.Parameter(torch.zeros(1)))
        parametrize.register_parametrization(module, name, nn.Identity())
    return module


def _hook(parameter: nn.Parameter, state: tuple[dict[str, Any], list[Any], list[Any]]) -> None:
    attributes, before, after = state
    vars(parameter).update(attributes)
    add_hooks(parameter, before, after)

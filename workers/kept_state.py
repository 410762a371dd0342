"""What a worker's own code keeps between rounds, in a form that nothing changes afterwards.

The code always works on a copy. So a checkpoint, a rehearsal and a round that is computed twice
can all hold the same kept state, and a resumed trial gets exactly what an unbroken one gets.
"""

import copy
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from enum import Flag, auto
from typing import Any, TypeAlias

import numpy as np

from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.vectors import Array

# The values, with every tensor a plain one on the CPU, and the `_Kind` of each tensor in turn.
Kept: TypeAlias = tuple[dict[str, Any], list[int]] | None

_FACTORIES = (list, int, float, dict, set)  # of a defaultdict that a checkpoint can hold


class _Kind(Flag):
    ON_GPU = auto()
    TRAINS = auto()
    PARAMETER = auto()


def nothing_kept(workers: int) -> Array:
    return np.full(workers, None, object)


def keep(state: dict[str, Any]) -> Kept:
    """Copy the state. Raises PluginError if it holds anything that a checkpoint cannot."""
    if not isinstance(state, dict):
        raise PluginError(f"worker.state was set to a {type(state).__name__}, and must be a dict.")
    kinds: list[int] = []

    def plain(tensor: Any) -> Any:
        kind = _Kind(0)
        if tensor.device.type != "cpu":
            kind |= _Kind.ON_GPU
        if tensor.requires_grad and tensor.is_leaf:
            kind |= _Kind.TRAINS
        if isinstance(tensor, sys.modules["torch"].nn.Parameter):
            kind |= _Kind.PARAMETER
        kinds.append(kind.value)
        return tensor.detach().to("cpu", copy=True)

    return (_copied(state, plain, "worker.state"), kinds) if state else None


def take_out(kept: Kept, device: str = "cpu") -> dict[str, Any]:
    """Copy the state back. Tensors that were on a GPU go to ``device``."""
    if kept is None:
        return {}
    kinds = map(_Kind, kept[1])

    def as_it_was(tensor: Any) -> Any:
        kind = next(kinds)
        tensor = tensor.to(device if _Kind.ON_GPU in kind else "cpu", copy=True)
        if _Kind.PARAMETER in kind:
            return sys.modules["torch"].nn.Parameter(tensor, _Kind.TRAINS in kind)
        return tensor.requires_grad_(_Kind.TRAINS in kind)

    state: dict[str, Any] = _copied(kept[0], as_it_was, "worker.state")
    return state


def _copied(value: Any, copy_tensor: Callable[[Any], Any], where: str) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.copy()
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        return copy_tensor(value)
    if torch and kind is torch.Size:
        return tuple(value)
    if kind in (dict, OrderedDict, Counter) or (
        kind is defaultdict and value.default_factory in _FACTORIES
    ):
        table: dict[Any, Any] = (
            defaultdict(value.default_factory) if kind is defaultdict else kind()
        )
        for key, item in value.items():
            plain_key = _copied(key, _refuse_as_key, f"a key of {where}")
            table[plain_key] = _copied(item, copy_tensor, f"{where}[{key!r}]")
        return table
    if kind in (list, tuple, set, deque):
        items = [_copied(item, copy_tensor, f"{where}[{i}]") for i, item in enumerate(value)]
        return deque(items, value.maxlen) if kind is deque else kind(items)
    if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
        return copy.deepcopy(value)
    advice = "Keep numbers, text, arrays and tensors, in lists, tuples and dicts."
    if hasattr(value, "state_dict"):
        advice = (
            "Each round has a new model, so make that object anew in each round, and keep its "
            "state_dict() here."
        )
    raise PluginError(f"{where} is a {kind.__name__}, which a checkpoint cannot hold. {advice}")


def _refuse_as_key(tensor: Any) -> Any:
    raise PluginError(
        "worker.state has a tensor as a key, and each round has new parameters. Use their names."
    )

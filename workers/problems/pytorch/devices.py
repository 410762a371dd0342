"""Runs the user's code on our device, wherever that code has put its own tensors."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.overrides import TorchFunctionMode

from byzantine_sim.data import nests

# The second argument of these holds the lengths of packed sequences, which must be on the CPU.
_WITH_LENGTHS = {
    *("_pack_padded_sequence", "_pad_packed_sequence"),
    *("lstm", "gru", "rnn_tanh", "rnn_relu"),
}


def usable(device: str) -> str:
    """A driver without a GPU still checks and scores what a cluster's GPUs train."""
    return device if device != "cuda" or torch.cuda.is_available() else "cpu"


def placing(device: str, asked_for: str) -> AbstractContextManager[Any]:
    """The context for code that runs on ``device``, in a problem that ``asked_for`` a device."""
    return nullcontext() if device == asked_for == "cpu" else _Placing(device)


def moved(nest: Any, device: str) -> Any:
    """A batch with its tensors on the device."""
    if device == "cpu":
        return nest
    # A PackedSequence refuses to be made with its batch sizes on a GPU, wherever it is nested.
    staying = {id(each.batch_sizes) for each in _packed_sequences(nest)}

    def move(leaf: Any) -> Any:
        return leaf.to(device) if isinstance(leaf, Tensor) and id(leaf) not in staying else leaf

    return nests.mapped(move, nest)


def _packed_sequences(nest: Any, objects: bool = True) -> Iterator[PackedSequence]:
    """Yield those that `nests.mapped` would take apart."""
    if isinstance(nest, PackedSequence):
        yield nest
    elif isinstance(nest, Mapping | tuple | list):
        for item in nest.values() if isinstance(nest, Mapping) else nest:
            yield from _packed_sequences(item, objects)
    elif objects and hasattr(nest, "__dict__"):
        yield from _packed_sequences(dict(vars(nest)), objects=False)


class _Placing(TorchFunctionMode):
    """``Module.to`` misses tensors in a closure, a global or a plain attribute, and those that
    ``forward`` makes. Where a call fails for one of them, it is made again on a moved copy, and
    whatever it writes to that copy is written back. On a CPU, a request for a GPU gives the CPU.
    """

    def __init__(self, device: str) -> None:
        self._device = torch.device(device)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if self._device.type == "cpu":
            if name in ("cuda", "pin_memory"):
                return args[0].cpu()
            args = tuple(map(_on_cpu, args)) if name == "to" else args
            kwargs = (
                kwargs | {"device": _on_cpu(kwargs["device"])} if "device" in kwargs else kwargs
            )
        try:
            return func(*_with_lengths_on_cpu(name, args), **kwargs)
        except RuntimeError:
            if not self._may_repeat(name, args):
                raise
            copies: list[tuple[Tensor, Tensor]] = []
            args, kwargs = self._moved((args, kwargs), copies)
            if not copies:
                raise
        versions = [copy._version for _, copy in copies]
        result = func(*_with_lengths_on_cpu(name, args), **kwargs)
        for (stray, copy), version in zip(copies, versions, strict=True):
            if copy._version != version:
                if stray.shape != copy.shape:  # an `out` argument is resized to fit the result
                    stray.resize_(copy.shape)
                stray.copy_(copy.to(stray.device))
                result = stray if result is copy else result
        return result

    def _may_repeat(self, name: str, args: tuple[Any, ...]) -> bool:
        """A backward pass, or an in-place call on a list of tensors, may have done part of its
        work before it failed, and that part would be done twice.
        """
        if name == "__set__":  # an attribute such as `grad` must not be set on a copy
            return bool(args[0].device.type == self._device.type)
        writes_a_list = name.startswith("_foreach_") and name.endswith("_")
        return not (writes_a_list or name in ("backward", "grad"))

    def _moved(self, thing: Any, copies: list[tuple[Tensor, Tensor]]) -> Any:
        if type(thing) in (list, tuple):
            return type(thing)(self._moved(item, copies) for item in thing)
        if isinstance(thing, Mapping):
            return {key: self._moved(item, copies) for key, item in thing.items()}
        if not isinstance(thing, Tensor) or thing.device.type == self._device.type:
            return thing
        copies.append((thing, thing.to(self._device)))
        return copies[-1][1]


def _on_cpu(argument: Any) -> Any:
    names_gpu = isinstance(argument, str | torch.device) and str(argument).startswith("cuda")
    return "cpu" if names_gpu or type(argument) is int else argument


def _with_lengths_on_cpu(name: str, args: tuple[Any, ...]) -> tuple[Any, ...]:
    lengths = args[1] if name in _WITH_LENGTHS and len(args) > 1 else None
    if isinstance(lengths, Tensor) and not lengths.is_floating_point():
        return args[0], lengths.cpu(), *args[2:]
    return args

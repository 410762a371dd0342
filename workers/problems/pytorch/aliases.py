"""Tensors of a model that lie in the memory of one of its trainable parameters.

Torch's copy of a module gives each parameter memory of its own, and so silently unties them.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, permutations
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Alias(NamedTuple):
    """A buffer, attribute or frozen parameter ``name`` that is a view of ``parameter``."""

    name: str
    parameter: str
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int

    def restore(self, model: nn.Module) -> None:
        path, _, leaf = self.name.rpartition(".")
        layer, memory = model.get_submodule(path), model.get_parameter(self.parameter).data
        view = memory.as_strided(self.shape, self.strides, memory.storage_offset() + self.offset)
        is_parameter = isinstance(getattr(layer, leaf), nn.Parameter)
        setattr(layer, leaf, nn.Parameter(view, False) if is_parameter else view)


class SharedMemoryError(ValueError):
    """Two trainable parameters overlap, which a flat vector of them cannot express."""


def aliases_in(model: nn.Module) -> list[Alias]:
    found = []
    for (name, parameter), (other, tensor) in _in_one_storage(model):
        if not (parameter.requires_grad and _overlap(parameter, tensor)):
            continue
        if tensor.requires_grad:
            raise SharedMemoryError(
                f"the model's {name} and {other} share their memory without being one Parameter, "
                "and each would travel by itself. Tie them as in b.weight = a.weight, or take the "
                "view in forward, as in F.linear(x, a.weight.t())"
            )
        (start, end), (first, last) = _extent(parameter), _extent(tensor)
        if start <= first and last <= end and end - start == parameter.numel():
            found.append(Alias(other, name, tuple(tensor.shape), tensor.stride(), first - start))
    return found


def _in_one_storage(model: nn.Module) -> Iterator[tuple[tuple[str, Tensor], ...]]:
    """Yield each ordered pair of named tensors that have one storage."""
    attributes = (
        (f"{path}.{name}".lstrip("."), value)
        for path, layer in model.named_modules()
        for name, value in vars(layer).items()
    )
    by_storage: dict[object, dict[int, tuple[str, Tensor]]] = defaultdict(dict)
    for name, tensor in chain(model.named_parameters(), model.named_buffers(), attributes):
        plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if plain and tensor.is_leaf and not tensor.is_nested and tensor.numel():
            storage = tensor.untyped_storage()._cdata, tensor.dtype
            by_storage[storage].setdefault(id(tensor), (name, tensor))
    for together in by_storage.values():
        yield from permutations(together.values(), 2)


def _overlap(first: Tensor, second: Tensor) -> bool:
    """Parameters may also lie side by side, as after ``vector_to_parameters``."""
    (a, a_end), (b, b_end) = _extent(first), _extent(second)
    if a_end <= b or b_end <= a:
        return False
    marks = torch.zeros(max(a_end, b_end), dtype=torch.bool)
    marks.as_strided(first.shape, first.stride(), a).fill_(True)
    return bool(marks.as_strided(second.shape, second.stride(), b).any())


def _extent(tensor: Tensor) -> tuple[int, int]:
    start = int(tensor.storage_offset())
    steps = zip(tensor.shape, tensor.stride(), strict=True)
    return start, start + 1 + sum((size - 1) * stride for size, stride in steps)

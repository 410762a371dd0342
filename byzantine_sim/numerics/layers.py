"""Where each of a model's parameters lies in the flat vector that travels."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Layer(NamedTuple):
    """``vector[layer.slice].reshape(layer.shape)`` is the parameter called ``layer.name``."""

    name: str
    shape: tuple[int, ...]
    slice: slice


def laid_out(shapes: Iterable[tuple[str, tuple[int, ...]]]) -> tuple[Layer, ...]:
    """Place parameters with these names and shapes one after another."""
    layers, start = [], 0
    for name, shape in shapes:
        stop = start + math.prod(shape)
        layers.append(Layer(name, tuple(shape), slice(start, stop)))
        start = stop
    return tuple(layers)

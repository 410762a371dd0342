"""Cutting rows into even batches of at most a given size, and joining the batches' outputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from byzantine_sim.data import nests
from byzantine_sim.numerics.vectors import Array


def in_runs(rows: Array, most: int) -> list[Array]:
    return np.array_split(rows, math.ceil(len(rows) / most))


def in_strides(rows: Array, most: int) -> list[Array]:
    """Each batch reaches from the first rows to the last, so sorted data does not skew it."""
    stride = math.ceil(len(rows) / most)
    return [rows[first::stride] for first in range(stride)]


def joined(parts: Sequence[Any], sizes: Sequence[int]) -> Any | None:
    """The nest of tensors that one batch would give in place of batches of these sizes.

    None if they are padded to different lengths, or do not have the samples first.
    """
    if len(parts) == 1:
        return parts[0]
    columns = list(zip(*map(nests.leaves, parts), strict=False))
    for column in columns:
        for part, size in zip(column, sizes, strict=True):
            if not (isinstance(part, Tensor) and part.shape == (size, *column[0].shape[1:])):
                return None
    whole = (torch.cat(column) for column in columns)
    return nests.mapped(lambda _: next(whole), parts[0])


def size_of(nest: Any) -> int:
    """About how many bytes its tensors take."""
    tensors = (leaf for leaf in nests.leaves(nest) if isinstance(leaf, Tensor))
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors)

"""Lengths and directions of vectors whose entries an adversary chose."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Between these, a sum of squares has neither overflowed nor lost digits, even in float32.
_SAFE_LOW, _SAFE_HIGH = 1e-24, 1e36


def length(v: Array) -> float:
    """The Euclidean norm, also where the squares of the entries overflow or underflow."""
    squared = float(v.dot(v))
    if _SAFE_LOW < squared < _SAFE_HIGH:
        return math.sqrt(squared)
    largest = float(np.abs(v).max())
    if not 0 < largest < math.inf:
        return largest
    scaled = v / largest
    return largest * math.sqrt(scaled.dot(scaled))


def unit(v: Array) -> Array:
    """``v / ‖v‖`` for any finite ``v``, and zero for zero."""
    squared = float(v.dot(v))
    if _SAFE_LOW < squared < _SAFE_HIGH:
        return v / math.sqrt(squared)
    largest = np.abs(v).max()
    if largest == 0:
        return v
    scaled: Array = v / largest
    return scaled / math.sqrt(scaled.dot(scaled))


def all_finite(values: Array) -> bool:
    """Whether no entry is NaN or infinite. One dot product settles the usual case."""
    flat = values if values.ndim == 1 else values.ravel()
    return math.isfinite(flat.dot(flat)) or bool(np.isfinite(flat).all())


def saturated(values: Array, dtype: np.dtype[Any]) -> Array:
    """In that dtype, with its largest number in place of any that is beyond it."""
    largest = np.finfo(dtype).max
    return values.clip(-largest, largest).astype(dtype, copy=False)


def read_only(values: Array) -> Array:
    view = values.view()
    view.setflags(write=False)
    return view


def lent(values: Array) -> Array:
    """A read-only copy, for the user's code. A view would not do, since ``torch.as_tensor`` writes
    through one.
    """
    return read_only(values.copy(order="A"))

"""Checks a gradient that a worker used against plain ``backward()`` on a new copy of the model.

A worker's gradient may come from a shortcut, and always comes from a copy that other workers have
used before. Neither must make a difference beyond rounding.
"""

from collections.abc import Callable, Sequence

import numpy as np

from byzantine_sim.numerics.layers import Layer
from byzantine_sim.numerics.vectors import Array

_TOLERANCE = 1e-3  # of each parameter's gradient; rounding gives about 1e-6, and a mistake about 1
_JITTER = 1e-5  # a relative change of x that moves an activation more than rounding does
_MARGIN = 10


def differing_layer(
    ours: Array, plain: Array, layers: Sequence[Layer], allowance: Array | float = 0
) -> str | None:
    """The name of the first parameter for which the two gradients differ beyond rounding."""
    gaps, lengths = _lengths(ours - plain, layers), _lengths(plain, layers)
    close = gaps <= _TOLERANCE * (lengths + _TOLERANCE * lengths.max()) + allowance
    return None if close.all() else layers[int(close.argmin())].name


def unexplained_layer(
    ours: Array, plain: Array, x: Array, plain_at: Callable[[Array], Array], layers: Sequence[Layer]
) -> str | None:
    """As `differing_layer`, at a point of a run, where rounding can matter far more than usual.

    A ReLU near zero can tip either way, which a slight change of x also brings about. And near a
    minimum the gradient is a small difference of large terms, whose size shows at −x. Where an
    attack has made weights huge, they magnify the last bit of a saturated tanh.
    """
    if not (np.isfinite(ours).all() and np.isfinite(plain).all()):
        return None  # an attack has made the model overflow
    if differing_layer(ours, plain, layers) is None:
        return None
    noises = _JITTER * np.random.default_rng(0).standard_normal((2, len(x)), x.dtype)
    nearby = (plain_at(x * (1 + sign * noise)) for noise in noises for sign in (1, -1))
    spread = np.max([_lengths(other - plain, layers) for other in nearby], axis=0)
    terms = np.nan_to_num(_lengths(plain_at(-x), layers), posinf=0).max()
    magnified = np.finfo(x.dtype).eps * float(np.abs(x).max()) * _lengths(plain, layers).max()
    allowance = _MARGIN * np.nan_to_num(spread, nan=np.inf) + _JITTER * terms + magnified
    return differing_layer(ours, plain, layers, allowance)


def _lengths(vector: Array, layers: Sequence[Layer]) -> Array:
    return np.array([np.linalg.norm(vector[layer.slice].astype(np.float64)) for layer in layers])

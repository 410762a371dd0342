"""Optimizers turn the aggregate ``h`` into a direction ``u``; the master steps ``x - gamma * u``.

The baselines follow ``torch.optim``, with its default settings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from annotated_types import Ge, Gt, Lt

from byzantine_sim.numerics.layers import Layer
from byzantine_sim.numerics.vectors import Array, unit

Decay: TypeAlias = Annotated[float, Ge(0), Lt(1)]


@dataclass(slots=True)
class StepContext:
    """What an optimizer may know. ``state`` is its own, and is kept between rounds."""

    x: Array
    gamma: float
    round: int
    state: dict[str, Any]
    layers: tuple[Layer, ...] = ()


Optimizer: TypeAlias = Callable[[Array, StepContext], Array]


@dataclass(frozen=True)
class NSM:
    """The normalized subgradient method: ``u = h / ‖h‖``, and no step when ``h = 0``."""

    def __call__(self, h: Array, context: StepContext) -> Array:
        return unit(h)


@dataclass(frozen=True)
class GD:
    """Gradient descent: ``u = h``."""

    def __call__(self, h: Array, context: StepContext) -> Array:
        return h


@dataclass(frozen=True)
class Sign:
    """Sign descent: ``u = sign(h)``, entry by entry."""

    def __call__(self, h: Array, context: StepContext) -> Array:
        signs: Array = np.sign(h)
        return signs


@dataclass(frozen=True)
class NAG:
    """Nesterov's accelerated gradient: ``v ← momentum * v + h`` and ``u = h + momentum * v``."""

    momentum: Decay = 0.9

    def __call__(self, h: Array, context: StepContext) -> Array:
        velocity: Array = self.momentum * context.state.get("velocity", 0.0) + h
        context.state["velocity"] = velocity
        return h + self.momentum * velocity


@dataclass(frozen=True)
class RMSprop:
    """``u = h / (√v + eps)``, where ``v`` is a running mean of ``h²`` with decay ``alpha``."""

    alpha: Decay = 0.99
    eps: Annotated[float, Gt(0)] = 1e-8

    def __call__(self, h: Array, context: StepContext) -> Array:
        square = _running_mean(context.state, "square", h * h, self.alpha)
        direction: Array = h / (np.sqrt(square) + self.eps)
        return direction


@dataclass(frozen=True)
class Adam:
    """``u = m / (√v + eps)``, with bias-corrected running means ``m`` of ``h``, ``v`` of ``h²``."""

    beta1: Decay = 0.9
    beta2: Decay = 0.999
    eps: Annotated[float, Gt(0)] = 1e-8

    def __call__(self, h: Array, context: StepContext) -> Array:
        state = context.state
        # Not the round: a round in which nothing arrives takes no step.
        steps = state["steps"] = state.get("steps", 0) + 1
        mean = _running_mean(state, "mean", h, self.beta1) / (1 - self.beta1**steps)
        square = self._square(h, state) / (1 - self.beta2**steps)
        direction: Array = mean / (np.sqrt(square) + self.eps)
        return direction

    def _square(self, h: Array, state: dict[str, Any]) -> Array:
        return _running_mean(state, "square", h * h, self.beta2)


@dataclass(frozen=True)
class AMSGrad(Adam):
    """Adam with the largest ``v`` so far in place of ``v``."""

    def _square(self, h: Array, state: dict[str, Any]) -> Array:
        largest: Array = np.maximum(state.get("largest", 0.0), super()._square(h, state))
        state["largest"] = largest
        return largest


def _running_mean(state: dict[str, Any], key: str, value: Array, decay: float) -> Array:
    mean: Array = decay * state.get(key, 0.0) + (1 - decay) * value
    state[key] = mean
    return mean


OPTIMIZERS: dict[str, type] = {
    "nsm": NSM,
    "gd": GD,
    "nag": NAG,
    "adam": Adam,
    "rmsprop": RMSprop,
    "amsgrad": AMSGrad,
    "sign": Sign,
}

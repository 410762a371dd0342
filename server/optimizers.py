"""Optimizers turn the aggregate ``h`` into a direction ``u``; the master steps ``x - gamma * u``.

The baselines that ``torch.optim`` has follow it, with its default settings.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeAlias

import numpy as np
from annotated_types import Ge, Gt, Lt

from byzantine_sim.numerics.figures import Figures, record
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
    seed: int = 0
    figures: Figures = field(default_factory=dict)

    def record(self, name: str, value: Any) -> None:
        """Put a figure of this round among the results, in ``trial.recorded``."""
        record(self.figures, name, value)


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


@dataclass(frozen=True)
class Adagrad:
    """``u = m / (√v + eps)``, where ``v ← v + h²`` starts at ``initial_accumulator_value``, and
    ``m`` is a running mean of ``h`` with decay ``beta1``. The defaults are torch's, with ``m = h``.
    For FedAdagrad with adaptivity τ, set ``eps`` to τ divided by ``workers.local_rate``, and
    ``initial_accumulator_value`` to the square of that.

    Source: Duchi, Hazan and Singer, Adaptive Subgradient Methods for Online Learning and Stochastic
    Optimization, 2011. FedAdagrad is in Algorithm 2 of Reddi et al., Adaptive Federated
    Optimization, 2021.
    """

    beta1: Decay = 0.0
    eps: Annotated[float, Gt(0)] = 1e-10
    initial_accumulator_value: Annotated[float, Ge(0)] = 0.0

    def __call__(self, h: Array, context: StepContext) -> Array:
        state = context.state
        mean = _running_mean(state, "mean", h, self.beta1) if self.beta1 else h
        state["square"] = state.get("square", self.initial_accumulator_value) + h * h
        direction: Array = mean / (np.sqrt(state["square"]) + self.eps)
        return direction


@dataclass(frozen=True)
class Yogi:
    """FedYogi: ``u = m / (√v + eps)``, where ``m`` is a running mean of ``h`` with decay ``beta1``,
    and ``v ← v − (1 − beta2) * h² * sign(v − h²)``. There is no bias correction. ``v`` starts at
    ``initial_accumulator_value``, which is ``eps²`` by default, as in the paper, and 0 in Flower.
    The paper works on the change of the model, which is ``−workers.local_rate * h``. So for its
    adaptivity τ, set ``eps`` to τ divided by ``workers.local_rate``.

    Source: Reddi et al., Adaptive Federated Optimization, 2021, Algorithm 2.
    """

    beta1: Decay = 0.9
    beta2: Decay = 0.99
    eps: Annotated[float, Gt(0)] = 1e-3
    initial_accumulator_value: Annotated[float, Ge(0)] | None = None

    def __call__(self, h: Array, context: StepContext) -> Array:
        state, initial = context.state, self.initial_accumulator_value
        mean = _running_mean(state, "mean", h, self.beta1)
        before = state.get("square", self.eps * self.eps if initial is None else initial)
        square = h * h
        state["square"] = before - (1 - self.beta2) * square * np.sign(before - square)
        direction: Array = mean / (np.sqrt(state["square"]) + self.eps)
        return direction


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
    "adagrad": Adagrad,
    "yogi": Yogi,
    "sign": Sign,
}

"""Attacks that hide among the honest messages, whose mean is μ and standard deviation σ."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge

from byzantine_sim.link.interception import Attack, Interception
from byzantine_sim.server.numerics.vectors import Array, length, unit


@dataclass(frozen=True)
class InnerProduct(Attack):
    """Inner product manipulation: ``b = −epsilon * μ``."""

    epsilon: float = 2.0

    def __call__(self, view: Interception) -> Array:
        return -self.epsilon * view.mean


@dataclass(frozen=True)
class LittleIsEnough(Attack):
    """A little is enough: ``b = μ + z * σ``."""

    z: float = 1.5

    def __call__(self, view: Interception) -> Array:
        return view.mean + self.z * view.std


@dataclass(frozen=True)
class MinMax(Attack):
    """``b = μ − γσ`` with the largest γ that keeps b no farther from any honest message than the
    two farthest are from each other.
    """

    def __call__(self, view: Interception) -> Array:
        centred, direction = _centred(view), unit(view.std)
        gram = centred @ centred.T
        squares = gram.diagonal()
        diameter_sq = (squares[:, None] + squares - 2 * gram).max()
        # ‖s·direction + cᵢ‖² ≤ diameter² is a quadratic in s; the least of its larger roots binds.
        along = centred @ direction
        roots = np.sqrt(np.maximum(along**2 + diameter_sq - squares, 0)) - along
        return view.mean - float(roots.min()) * direction


@dataclass(frozen=True)
class MinSum(Attack):
    """``b = μ − γσ`` with the largest γ that keeps b's sum of squared distances to the honest
    messages within the largest such sum among them.
    """

    def __call__(self, view: Interception) -> Array:
        # That sum is a constant plus count·‖b − μ‖², so b may be as far from μ as the farthest.
        farthest = max(length(row) for row in _centred(view))
        forged: Array = view.mean - farthest * unit(view.std)
        return forged


@dataclass(frozen=True)
class Fang(Attack):
    """Per coordinate, beyond the honest extreme by ``margin`` times the honest range: below the
    least value where μ is positive, and above the greatest elsewhere.
    """

    margin: Annotated[float, Ge(0)] = 0.1

    def __call__(self, view: Interception) -> Array:
        honest = view.honest
        low, high = honest.min(axis=0), honest.max(axis=0)
        beyond = self.margin * (high - low)
        forged: Array = np.where(view.mean > 0, low - beyond, high + beyond)
        return forged


@dataclass(frozen=True)
class Mimic(Attack):
    """Send the original message of ``worker``, or of the next one that is untouched."""

    worker: Annotated[int, Ge(0)] = 0

    def __call__(self, view: Interception) -> Array:
        turn = (view.workers - self.worker) % view.known.workers
        message: Array = view.messages[np.lexsort((turn, view.hit))[0]].copy()
        return message


def _centred(view: Interception) -> Array:
    centred: Array = np.subtract(view.honest, view.mean, dtype=np.float64)
    return centred

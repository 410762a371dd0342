"""The attack that tries the server before it commits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from byzantine_sim.link.directed import Away
from byzantine_sim.link.interception import Attack, Interception, Traits
from byzantine_sim.link.stealthy import InnerProduct, LittleIsEnough
from byzantine_sim.numerics.vectors import Array, length

_SCALES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 1e3)


@dataclass(frozen=True)
class BestResponse(Attack):
    """Try directions (away, −μ, ±σ) and scales on a copy of the server, and send the one that does
    the most harm in this round: that leaves x farthest from the optimum or, where the optimum is
    unknown, moves x most along the gradient.

    Source: This project.
    """

    rehearses = True
    traits = Traits(away=True)
    rehearsals = 3 + 5 * len(_SCALES)

    def __call__(self, view: Interception) -> Array:
        return max(self._candidates(view), key=lambda forged: harm(view, forged))

    def _candidates(self, view: Interception) -> Iterator[Array]:
        yield InnerProduct()(view)
        yield LittleIsEnough()(view)
        for scale in _SCALES:
            yield InnerProduct(scale / 2)(view)
            yield LittleIsEnough(scale)(view)
            yield LittleIsEnough(-scale)(view)
        if view.optimum is not None:
            yield Away()(view)
            direction = Away(1.0)(view)
            for scale in _SCALES:
                yield scale * length(view.mean) * direction
                yield view.mean + scale * length(view.std) * direction


def harm(view: Interception, forged: Array) -> float:
    assert view.rehearse is not None
    x = view.rehearse(forged)
    damage = (
        float(view.gradient @ (x - view.x)) if view.optimum is None else length(x - view.optimum)
    )
    return math.inf if math.isnan(damage) else damage

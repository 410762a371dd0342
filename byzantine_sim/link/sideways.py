"""The attack that turns the aggregate, where a defence leaves too little room to reverse it."""

import math
from dataclasses import dataclass
from typing import Annotated

from annotated_types import Gt

from byzantine_sim.link.insight import expected
from byzantine_sim.link.interception import Attack, Interception
from byzantine_sim.numerics.vectors import Array, length, unit
from byzantine_sim.server.aggregation.distances import lengths


@dataclass(frozen=True)
class Sideways(Attack):
    """Turn the aggregate as far as possible from the way to the optimum, or from g without one, so
    that a normalized step wastes its path. Each forgery lies ``scale`` times the longest message's
    length from what the server expects of its link, as ``push`` finds that. Two tries on a copy of
    the server tell how far such forgeries can move its aggregate.

    Source: This project.
    """

    scale: Annotated[float, Gt(0)] = 1e6

    rehearses = True
    rehearsals = 2

    def __call__(self, view: Interception) -> Array:
        assert view.probe is not None
        centres = expected(view)[0][view.hit]
        distance = self.scale * float(lengths(view.messages).max())
        wanted = unit(view.gradient if view.optimum is None else view.x - view.optimum)
        opposed: Array = centres - distance * wanted
        neutral, pushed = view.probe(centres), view.probe(opposed)
        if neutral is None or pushed is None:  # the server makes no step in this round
            return opposed
        forged: Array = centres + distance * widest_turn(neutral, length(pushed - neutral), wanted)
        return forged


def widest_turn(vector: Array, reach: float, wanted: Array) -> Array:
    """The unit vector w for which ``vector + reach * w`` makes the widest angle with the unit
    vector ``wanted``. The sum can lie anywhere on a sphere, and the best point is on a tangent to
    it.
    """
    along, size = float(vector @ wanted), length(vector)
    aside = vector - along * wanted
    off = length(aside)
    if not 0 < reach < math.inf:
        return -wanted
    if reach >= (size if along > 0 else off):  # the sphere meets the line that points straight back
        return unit(-aside / reach - math.sqrt(max(1 - (off / reach) ** 2, 0)) * wanted)
    sine = min(reach / size, 1.0)
    turning = (along * unit(aside) - off * wanted) / size  # at a right angle to the vector
    return unit(math.sqrt(1 - sine**2) * turning - sine * vector / size)

"""The attack that measures its forgery as the server will."""

from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

import numpy as np
from annotated_types import Ge

from byzantine_sim.link.directed import Away
from byzantine_sim.link.insight import expected
from byzantine_sim.link.interception import Attack, Interception
from byzantine_sim.numerics.means import average
from byzantine_sim.numerics.vectors import Array, length, unit
from byzantine_sim.server.aggregation.distances import lengths

Base: TypeAlias = Literal["expected", "mean", "zero"]
Heading: TypeAlias = Literal["uphill", "apart", "victim", "back", "lag"]


@dataclass(frozen=True)
class Push(Attack):
    """Send a ``base`` plus ``scale`` times a length along a ``heading``. The base ``expected`` is
    what the server remembers of the link, with the distance up to which it takes a message for
    near: 2.5τ for a ``track`` that tunes itself, and where no stage says, the median distance of
    the original messages; ``mean`` is μ, with ‖σ‖; ``zero`` has the honest messages' median length.
    The heading ``uphill`` is ``away``, or −g without an optimum; ``apart`` leads from the link's
    own message through the base; ``victim`` is against the longest honest message; ``back`` leads
    to the start; ``lag`` is the mean of what the server remembers, which lags behind the gradient,
    and so feeds an oscillation. A tiny scale starves a radius that tunes itself, and a huge one
    inflates it.

    Source: This project.
    """

    base: Base = "expected"
    heading: Heading = "uphill"
    scale: Annotated[float, Ge(0)] = 0.99

    rehearses = True

    def __call__(self, view: Interception) -> Array:
        base, size = self._base(view)
        forged: Array = base + (self.scale * size).astype(base.dtype) * self._heading(view, base)
        return forged

    def _base(self, view: Interception) -> tuple[Array, Array]:
        if self.base == "expected":
            centres, radii = (part[view.hit] for part in expected(view))
            return centres, radii[:, None]
        if self.base == "mean":
            return view.mean, np.array([length(view.std)])
        return np.zeros_like(view.x), np.median(lengths(view.honest), keepdims=True)

    def _heading(self, view: Interception, base: Array) -> Array:
        match self.heading:
            case "uphill":
                return unit(-view.gradient) if view.optimum is None else Away(1.0)(view)
            case "apart":
                return np.array([unit(row) for row in base - view.messages[view.hit]])
            case "victim":
                return unit(-view.honest[lengths(view.honest).argmax()])
            case "back":
                return unit(view.x - view.known.start)
            case "lag":
                return unit(average(expected(view)[0]))

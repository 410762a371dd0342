"""The scope that hits whom ``adaptive`` has planned to, and the choices that it plans among."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from byzantine_sim.link.choosers import Chooser, Helpful, Longest, Rotating, at_random
from byzantine_sim.link.interception import Choice, Interception, Knowledge
from byzantine_sim.numerics.vectors import Array

Timing: TypeAlias = Literal["late", "early", "evenly", "in bursts"]

_MOST_GROUPS = 8  # that are tried as victims
_CHOOSERS: dict[str, Callable[[Interception], Array]] = {
    "helpful": Helpful(),
    "news": Helpful(news=True),
    "longest": Longest(),
    "rotating": Rotating(),
    "random": lambda view: at_random(view, np.arange(len(view.workers))),
}


class Victims(NamedTuple):
    """The ``first`` links are hit whenever the budget allows, and the rest of it goes to those that
    the ``kind`` of chooser picks.
    """

    kind: str = "helpful"
    first: tuple[int, ...] = ()


class Pace(NamedTuple):
    """How a ``total`` is spent from round ``start`` to ``stop``, at up to ``rate`` a round."""

    timing: Timing
    total: int
    start: int
    stop: int
    rate: float

    @property
    def is_early(self) -> bool:
        return self.timing == "early"

    @property
    def spent_by(self) -> int:
        """The round in which the total runs out, if it is spent early."""
        return self.start - 1 + math.ceil(self.total / self.rate)

    def due(self, t: int) -> int:
        """How many hits may have been made by the end of round t."""
        evenly = self.total * (t - self.start + 1) / (self.stop - self.start + 1)
        due = {
            "early": self.total,
            "evenly": evenly,
            "in bursts": math.ceil(self.rate) * math.ceil(evenly / math.ceil(self.rate)),
            "late": self.total - self.rate * (self.stop - t),
        }[self.timing]
        return min(max(math.ceil(due), 0), self.total)


@dataclass(frozen=True)
class Planned(Chooser):
    """Those that the attack ``adaptive`` chooses, together with what it does to them. It rehearses
    the choices of ``helpful``, ``longest`` and ``rotating``, random links, the last links, each
    group, and the links whose keys it has. Where ``link.budget.total`` is too little for every
    round, it also chooses whether to spend it early, evenly, in bursts or late.
    """

    downlink = False
    rehearses = True

    def __call__(self, view: Interception) -> Array:
        (kind, first), pace = view.state["victims"]
        allowance = view.budget
        if pace is not None and allowance.total is not None:
            pace = Pace(*pace)
            view.allowance = allowance.at_most(pace.due(view.round) - pace.total + allowance.total)
        if not (first and view.budget.left):
            return _CHOOSERS[kind](view)
        rows = at_random(view, np.flatnonzero(np.isin(view.workers, first, kind="table")))
        view.allowance = view.budget.after(rows)
        return np.concatenate([rows, _CHOOSERS[kind](view)])


def victims(known: Knowledge, choice: Choice) -> list[Victims]:
    """All that are tried. If only some keys are stolen, their links are the first guess."""
    everyone = range(known.workers)

    def sieges(*sets: Sequence[int]) -> list[Victims]:
        some = (tuple(sorted(links)) for links in sets if 0 < len(links) < len(everyone))
        return [Victims(first=links) for links in some]

    others = sieges(everyone[::-1][: choice.budget.per_round], *known.groups[:_MOST_GROUPS])
    return list(dict.fromkeys([*sieges(choice.open_links), *map(Victims, _CHOOSERS), *others]))


def paces(choice: Choice) -> list[Pace]:
    """The ways to spend the total. There are none if it is enough for every round."""
    budget, rounds = choice.budget, choice.hitting
    rate = float(budget.per_round or 0)
    if budget.in_a_row is not None:  # a link must rest after so many hits
        rate = min(rate, choice.asked * budget.in_a_row / (budget.in_a_row + 1))
    if not budget.total or budget.total >= rate * len(rounds):
        return []
    timings: list[Timing] = ["late", "early", "evenly", "in bursts"]
    return [Pace(timing, budget.total, rounds[0], rounds[-1], rate) for timing in timings]

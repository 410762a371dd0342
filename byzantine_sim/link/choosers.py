"""The scopes in which the adversary chooses its victims, having seen the round's messages."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from byzantine_sim.link.insight import expected
from byzantine_sim.link.interception import Interception
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.aggregation.distances import lengths


class Chooser(ABC):
    """Gives the rows to hit, and keeps within ``view.budget``."""

    downlink: bool = True  # whether it means anything when all messages are the model
    needs_optimum: bool = False
    # Whether it would hit every message if it could, so that it needs a budget or a share link.p.
    insatiable: ClassVar[bool] = True

    @property
    def rehearses(self) -> bool:
        """Whether it uses the server's state."""
        return False

    @abstractmethod
    def __call__(self, view: Interception) -> Array: ...

    @property
    def most_at_once(self) -> int | None:
        """The most links that it hits in one round, if that is known."""
        return None

    def exposed_links(self, workers: int) -> Array:
        """The links that it may ever hit."""
        return np.ones(workers, bool)


def greatest(view: Interception, merits: Array) -> Array:
    """The rows of the greatest merit that the budget allows. The lower worker wins a tie."""
    return view.budget.best(np.argsort(-merits, kind="stable"))


def at_random(view: Interception, wanted: Array) -> Array:
    """The ``wanted`` rows, or if the budget does not allow them all, a random choice of them."""
    affordable = wanted[view.budget.allowed[wanted]]
    if len(affordable) <= view.budget.left:
        return affordable
    return view.budget.best(view.rng.permutation(affordable))


@dataclass(frozen=True)
class Helpful(Chooser):
    """The messages u that help the most: those with the greatest ``⟨u, x − x*⟩``, or ``⟨u, g⟩``
    where the optimum is unknown. With ``news = true``, u is first reduced by what the server
    remembers of its link, which is the stronger form against ``recall`` and ``track``.

    Source: This project, after Severi et al., *Network-Level Adversaries in Federated Learning*
    (2022), who drop the clients that help a chosen class.
    """

    news: bool = False

    downlink = False

    @property
    def rehearses(self) -> bool:
        return self.news

    def __call__(self, view: Interception) -> Array:
        uphill = view.gradient if view.optimum is None else view.x - view.optimum
        merits = view.messages @ uphill
        if self.news:
            merits -= expected(view)[0] @ uphill
        return greatest(view, merits)


@dataclass(frozen=True)
class Longest(Chooser):
    """The longest messages."""

    downlink = False

    def __call__(self, view: Interception) -> Array:
        return greatest(view, lengths(view.messages))


@dataclass(frozen=True)
class Rotating(Chooser):
    """The next links in turn. With 4 hits a round, those of workers 0 to 3, then 4 to 7, and so on.
    A link that is silent, or that the budget does not allow, is passed over.
    """

    def __call__(self, view: Interception) -> Array:
        turns = (view.workers - view.state.get("next", 0)) % view.known.workers
        rows = greatest(view, -turns)
        if len(rows):
            view.state["next"] = int(view.workers[rows[-1]]) + 1
        return rows

"""The scopes in which chance picks the victims.

A link is hit when a uniform draw is below p. The draws depend on the seed and the round alone, so
trials with one seed are paired. Up to ``Scope.nested_p``, raising p only adds hits.
"""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Ge


@dataclass(frozen=True)
class WholeRound:
    """With probability p, all of a round's messages: the paper's model."""


@dataclass(frozen=True)
class EachMessage:
    """Each message independently with probability p."""


@dataclass(frozen=True)
class Fixed:
    """Always ``link.workers``, or the last round(p·n) links: classical Byzantine workers."""


@dataclass(frozen=True)
class Markov:
    """Each link is a two-state chain with long-run share p and mean burst ``link.burst``."""


@dataclass(frozen=True)
class Group:
    """All links of one of the ``workers.groups``, each group with probability p in each round. With
    ``only``, such as ``[2]``, no other groups than those are ever hit. They are numbered from 0.
    """

    only: list[Annotated[int, Ge(0)]] | None = None

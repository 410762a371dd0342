"""What a link stage is: one thing that can happen to messages on their way."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from byzantine_sim.link.authentication import Direction
from byzantine_sim.link.interception import Interception, Knowledge
from byzantine_sim.link.link_draws import Draws
from byzantine_sim.link.messages import Broadcast, Flag, Mark
from byzantine_sim.numerics.figures import Figures
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.stages.parcel import Parcel
from byzantine_sim.stages.sizes import Sizes

# It starts empty, and holds what a checkpoint can: numbers, text, arrays, and lists and dicts.
LinkState: TypeAlias = dict[str, Any]
# Each stage as the bound method __call__, which is quicker to call than the object, with its state.
Route: TypeAlias = Sequence[tuple[Callable[[Parcel, "Round", LinkState], Parcel], LinkState]]


class LinkStage(ABC):
    """Changes, loses or holds back messages, and passes on the rest in order of worker.

    All that it remembers between rounds must be in ``state``, and its random numbers must come
    from `Round.draws`. Checkpoints and the adversary's rehearsals are then exact.
    """

    hostile: ClassVar[bool] = False  # whether it is the adversary's doing, which a control lacks

    @abstractmethod
    def __call__(self, parcel: Parcel, now: "Round", state: LinkState) -> Parcel:
        """The stage may add columns to the parcel, but must not write to its arrays."""

    @abstractmethod
    def bytes_needed(self, sizes: Sizes) -> int:
        """The memory for its state, and for what it needs beyond one copy of the parcel."""


class IndependentStage(LinkStage):
    """A stage that only loses or delays messages, and each one independently of all others.

    Theory can estimate the effective p behind such stages, and behind no other kind.
    """

    @abstractmethod
    def sample_delays(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        """Draw for how many rounds each of so many messages is held. A lost one is held for inf."""


@dataclass(slots=True)
class Round:
    """One round in one direction, as the link's stages see it."""

    number: int
    broadcast: Broadcast
    gradient: Array  # the mean of the original messages
    poisoned: Parcel | None  # the messages that were computed on the adversary's request
    flags: Array  # one Flag for each worker's link, so far
    spent: LinkState  # of the adversary's budget, in both directions
    figures: Figures  # that the adversary's plug-ins have recorded in this round
    _stages: Route
    _draws: Callable[[str], Draws]  # by role
    _next: int = 0  # the stage that the messages reach next

    def draws(self, role: str) -> Array:
        """One uniform number for each worker's link. Every role has a stream of its own."""
        return self._draws(role).at(self.number)

    def view(
        self,
        known: Knowledge,
        direction: Direction,
        parcel: Parcel,
        hit: Array | None,
        state: LinkState,
    ) -> Interception:
        """What the adversary is shown of this round."""
        return Interception(
            known=known,
            direction=direction,
            round=self.number,
            x=self.broadcast.x,
            gamma=self.broadcast.gamma,
            messages=parcel.rows,
            workers=parcel.workers,
            hit=np.zeros(len(parcel.rows), bool) if hit is None else hit,
            gradient=self.gradient,
            state=state,
            tags=parcel.columns.get("tag"),
            figures=self.figures,
        )

    def mark(self, workers: Array, flag: Flag | Mark) -> None:
        """Note in the ground truth what happened on these workers' links."""
        self.flags = self.flags.copy()  # a rehearsal shares the array with the real round
        self.flags[workers] |= np.uint16(flag)

    def lose(self, parcel: Parcel, lost: Array) -> Parcel:
        """Take the ``lost`` messages out of the parcel, and note that in the ground truth."""
        if not lost.any():
            return parcel
        self.mark(parcel.workers[lost], Flag.LOST)
        return parcel.take(~lost)

    def carry(self, parcel: Parcel) -> Parcel:
        """Pass the parcel through the remaining stages, and return what arrives."""
        for stage, state in self._stages[self._next :]:
            self._next += 1
            parcel = stage(parcel, self, state)
        return parcel

    def rehearsal(self) -> "Round":
        """A copy of the round as it stands, in which the remaining stages change nothing real."""
        remaining = [(stage, copy.deepcopy(state)) for stage, state in self._stages[self._next :]]
        return replace(self, _stages=remaining, _next=0)

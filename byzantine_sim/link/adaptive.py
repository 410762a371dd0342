"""The attack that plans: it rehearses whole strategies on a copy of the trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from annotated_types import Ge

from byzantine_sim.link.interception import Attack, Briefing, Interception, Recording
from byzantine_sim.link.moves import INFLATE, STARVE, WAIT, Move, attack_of, moves
from byzantine_sim.numerics.vectors import Array

_SHORTEST = 16  # rounds between two plans


class Strategy(NamedTuple):
    """One move, after a prelude in the first half of the rounds if there is one."""

    move: Move
    prelude: Move | None = None

    def neighbours(self) -> list["Strategy"]:
        """The same move, a little weaker and a little stronger."""
        return [Strategy(Move(self.move.kind, self.move.strength * by)) for by in (0.8, 1.25)]


@dataclass(frozen=True)
class Adaptive(Attack):
    """Rehearse strategies on an exact copy of the trial, workers and future hits included, and play
    the one that leaves the server worst off. They are the fixed attacks and ``push`` at several
    strengths, and the best of those after a spell of starving, inflating or waiting. It plans
    anew every ``horizon`` rounds, or by default half-way and at halving distances from the run's
    start and end. It rehearses at most ``budget`` rounds for each one that is played.

    Source: This project.
    """

    horizon: Annotated[int, Ge(_SHORTEST)] | None = None
    budget: Annotated[int, Ge(8)] = 16

    rehearses = True

    @property
    def rehearsals(self) -> int:
        return self.budget

    def __call__(self, view: Interception) -> Array | Recording | None:
        plan = view.state
        early = view.round < plan["switch"]
        view.state = plan["own"]  # the move's; a prelude keeps none
        return attack_of(Move(*plan["prelude" if early else "move"]))(view)

    def briefings(self, rounds: int) -> Sequence[int]:
        if self.horizon is not None:
            return range(1, rounds + 1, self.horizon)
        parts = [part for k in range(1, rounds.bit_length()) if (part := rounds >> k) >= _SHORTEST]
        return sorted({played + 1 for played in (0, *parts, *(rounds - p for p in parts[1:]))})

    def plan(self, briefing: Briefing) -> dict[str, Any]:
        """A race in three heats, each of them longer and with fewer strategies."""
        race, finalists = _Race(briefing, self.budget), self.budget // 2
        held = [Strategy(race.held)] if race.held else []
        field = list(map(Strategy, moves(briefing.known.optimum is not None)))
        first = race.heat([*held, *field], share=1 / 4)
        tuned = [other for each in (*held, *first[:2]) for other in each.neighbours()]
        second = race.heat([*first[: finalists + 1], *held, *tuned], share=1 / 4)
        # What a prelude is for shows only later, so these skip the heats.
        late = [Strategy(second[0].move, prelude) for prelude in (STARVE, INFLATE, WAIT)]
        final = dict.fromkeys([second[0], *held, *late[:2], *second[1:3], late[2], *second[3:]])
        return race.state_of(race.heat(list(final)[:finalists], share=1 / 2)[0])


class _Race:
    def __init__(self, briefing: Briefing, budget: int) -> None:
        self._briefing, self._budget = briefing, budget
        self._harms: dict[tuple[Strategy, int], tuple[float, ...]] = {}
        self.held = Move(*briefing.state["move"]) if briefing.state else None

    def heat(self, strategies: Sequence[Strategy], share: float) -> list[Strategy]:
        """The most harmful first, after as many rounds as this share of the budget allows."""
        entrants, most = list(dict.fromkeys(strategies)), len(self._briefing.rounds)
        length = min(most, int(share * self._budget * most / len(entrants)))
        if not length:
            return entrants
        for each in entrants:
            if (each, length) not in self._harms:
                self._harms[each, length] = self._rehearse(each, length)
        return sorted(entrants, key=lambda each: self._harms[each, length], reverse=True)

    def _rehearse(self, strategy: Strategy, length: int) -> tuple[float, ...]:
        try:
            return self._briefing.foresee(self.state_of(strategy), length)
        except Exception as error:
            error.add_note(f"This happened as adaptive rehearsed the attack {strategy.move.kind}.")
            raise

    def state_of(self, strategy: Strategy) -> dict[str, Any]:
        (move, prelude), rounds = strategy, self._briefing.rounds
        return {
            "prelude": list(prelude or move),
            "switch": rounds[len(rounds) // 2] if prelude else rounds.start,
            "move": list(move),
            "own": self._briefing.state["own"] if move == self.held else {},
        }

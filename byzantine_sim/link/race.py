"""How ``adaptive`` finds its strategy for the next stretch of rounds, with few rehearsals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from byzantine_sim.link.interception import Briefing
from byzantine_sim.link.moves import INFLATE, STARVE, WAIT, Move, moves
from byzantine_sim.link.planned import Pace, Victims, paces, victims

Harm = tuple[float, ...]


class Strategy(NamedTuple):
    """One move, after a prelude in the first half of the rounds if there is one."""

    move: Move
    victims: Victims | None = None  # None unless the scope is planned
    prelude: Move | None = None

    def neighbours(self) -> list["Strategy"]:
        """The same move, a little weaker and a little stronger."""
        kind, strength = self.move
        return [Strategy(Move(kind, strength * by), self.victims) for by in (0.8, 1.25)]


class Race:
    """Three heats, each of them longer and with fewer strategies.

    ``budget`` rounds may be rehearsed for each one that is played. Where the adversary must also
    decide when to spend its hits, half of that goes to rehearsals of the whole run, once.
    """

    def __init__(self, briefing: Briefing, budget: int) -> None:
        self._briefing, state, choice = briefing, briefing.state, briefing.choice
        self._moves = moves(briefing.known.optimum is not None, briefing.can_forge)
        self._victims: Sequence[Victims | None] = [None]
        self._paces: list[Pace] = []  # to choose among now
        self._pace: Pace | None = None
        whom: Victims | None = None
        if choice is not None:
            self._victims, self._paces = victims(briefing.known, choice), paces(choice)
        if "victims" in state:
            (kind, first), pace = state["victims"]
            whom, self._pace, self._paces = Victims(kind, tuple(first)), pace and Pace(*pace), []
        self._held = [Strategy(Move(*state["move"]), whom)] if state else []
        self._budget = budget // 2 if self._pace or self._paces else budget
        self._harms: dict[tuple[Strategy, int], Harm] = {}

    def plan(self) -> dict[str, Any]:
        """The attack's state for the stretch."""
        leaders = self._leaders() if self._has_hits() else [self._usual()]
        best = leaders[0]
        if self._paces:
            best, self._pace = self._best_pace(list(dict.fromkeys([best, self._usual(), *leaders])))
        return self._state_of(best, self._pace)

    def _usual(self) -> Strategy:
        """The strategy so far, or else one that harms most defences."""
        return self._held[0] if self._held else Strategy(self._moves[0], self._victims[0])

    def _has_hits(self) -> bool:
        choice, rounds, pace = self._briefing.choice, self._briefing.rounds, self._pace
        if choice is None:
            return True
        total, hitting = choice.budget.total, choice.hitting
        if pace is not None and total is not None and pace.due(rounds[-1]) <= pace.total - total:
            return False
        return total != 0 and hitting.start < rounds.stop and rounds.start < hitting.stop

    def _leaders(self) -> list[Strategy]:
        held, usual, finalists = self._held, self._usual(), self._budget // 2
        # There are too many pairs of a move and victims, so the first heat varies one at a time.
        by_move = [Strategy(move, usual.victims) for move in self._moves]
        by_victims = [Strategy(usual.move, whom) for whom in self._victims]
        first = self._heat([*held, *by_move, *by_victims], share=1 / 4)
        tuned = [other for each in (*held, *first[:2]) for other in each.neighbours()]
        best_moves = [each.move for each in first if each in by_move][:2]
        best_victims = [each.victims for each in first if each in by_victims][:3]
        paired = [Strategy(move, whom) for move in best_moves for whom in best_victims]
        second = self._heat([*first[: finalists + 1], *held, *tuned, *paired], share=1 / 4)
        # What a prelude or a siege of certain links is for shows only later: they skip the heats.
        leader = second[0]
        sieges = [whom for whom in (each.victims for each in first) if whom and whom.first]
        late = [leader._replace(victims=whom) for whom in sieges[:1]]
        preludes = (STARVE, INFLATE, WAIT) if self._briefing.can_forge else ()
        late += [leader._replace(prelude=prelude) for prelude in preludes]
        final = dict.fromkeys([leader, *held, *late[:2], *second[1:3], *late[2:], *second[3:]])
        return self._heat(list(final)[:finalists], share=1 / 2)

    def _best_pace(self, strategies: Sequence[Strategy]) -> tuple[Strategy, Pace]:
        """When to hit shows only at the end of the run, so these rehearsals last until then."""
        assert self._briefing.choice is not None
        length = self._briefing.choice.last_round - self._briefing.rounds.start + 1
        plain = dict.fromkeys(each._replace(prelude=None) for each in strategies)
        pairs = [(each, pace) for each in plain for pace in self._paces][: self._budget]
        return max(pairs, key=lambda pair: self._rehearse(pair[0], pair[1], length))

    def _heat(self, strategies: Sequence[Strategy], share: float) -> list[Strategy]:
        """The most harmful first, after as many rounds as this share of the budget allows."""
        entrants, most = list(dict.fromkeys(strategies)), len(self._briefing.rounds)
        length = min(most, int(share * self._budget * most / len(entrants)))
        if not length:
            return entrants
        for each in entrants:
            if (each, length) not in self._harms:
                self._harms[each, length] = self._rehearse(each, self._pace, length)
        return sorted(entrants, key=lambda each: self._harms[each, length], reverse=True)

    def _rehearse(self, strategy: Strategy, pace: Pace | None, length: int) -> Harm:
        try:
            return self._briefing.foresee(self._state_of(strategy, pace), length)
        except Exception as error:
            error.add_note(f"This happened as adaptive rehearsed the attack {strategy.move.kind}.")
            raise

    def _state_of(self, strategy: Strategy, pace: Pace | None) -> dict[str, Any]:
        (move, whom, prelude), rounds = strategy, self._briefing.rounds
        goes_on = self._held and move == self._held[0].move
        state = {
            "prelude": list(prelude or move),
            "switch": rounds[len(rounds) // 2] if prelude else rounds.start,
            "move": list(move),
            "own": self._briefing.state["own"] if goes_on else {},
        }
        return state if whom is None else state | {"victims": [list(whom), pace and list(pace)]}

"""The master's end of the link in one trial: the master, with its keys and the ledger."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Literal, TypeAlias

import numpy as np

from byzantine_sim.link.authentication import Keys
from byzantine_sim.link.messages import Broadcast, Delivery
from byzantine_sim.numerics.vectors import Array, all_finite
from byzantine_sim.server.aggregation.stage import Situation
from byzantine_sim.server.master import Master, Recipe
from byzantine_sim.simulation.ledger import Ledger, Schedule
from byzantine_sim.simulation.recorded import Entries, Recorded
from byzantine_sim.stages.parcel import Parcel

Status: TypeAlias = Literal["unfinished", "finished", "diverged", "failed"]

_TIMED = ("aggregation", "gradients", "attack")


@dataclass(frozen=True, kw_only=True)
class MasterSpec:
    recipe: Recipe
    start: Array
    workers: int
    sampled: int  # how many of them are asked in each round
    schedule: Schedule
    downlink: bool  # whether the broadcast goes through the link
    poisons: bool  # whether the adversary has poisoned messages computed
    rehearsed: bool  # whether the adversary is shown the server's state
    briefings: Sequence[int] = ()  # the rounds before which it is shown the workers' too
    countable: bool = True  # whether a round's count of bad rows says if the rule is overrun
    pauses: bool = False  # whether it waits at each score, which may end the trial

    @property
    def rows(self) -> int:
        """How many rows f is meant for."""
        return self.recipe.pipeline().rows(self.workers, self.sampled)


@dataclass(kw_only=True)
class Segment:
    """What a trial did since it was last asked."""

    trial: str
    status: Status
    error: str | None
    rounds: int
    x: Array
    truth: dict[str, Array]
    selection: dict[str, Array]
    tally: dict[str, Array]
    recorded: Entries
    snapshots: list[tuple[int, Array]]
    seconds: dict[str, float]
    state: dict[str, Any] | None = None


class MasterEnd:
    """In a ``rehearsal``, nothing is noted of the rounds."""

    def __init__(
        self,
        spec: MasterSpec,
        keys: Keys | None,
        state: dict[str, Any] | None,
        rehearsal: bool = False,
    ) -> None:
        self.spec, self._keys, self._rehearsal = spec, keys, rehearsal
        self.master = Master(spec.recipe, spec.start)
        self.status: Status = "unfinished"
        self.error: str | None = None
        self.snapshots: list[tuple[int, Array]] = []
        self._aggregate: Array | None = state.get("aggregate") if state else None
        if state is None:
            self.snapshots.append((0, self.model))
        else:
            self.master.restore(state)
        self._next_snapshot = spec.schedule.after(self.master.rounds)
        self._ledger = Ledger(spec.recipe, spec.workers, len(spec.start), spec.countable)
        self._recorded = Recorded(state.get("recorded") if state else None)
        self._seconds = dict.fromkeys(_TIMED, 0.0)

    @property
    def model(self) -> Array:
        """The iterate, without any vector that is shared beside it."""
        x, recipe = self.master.x, self.spec.recipe
        return x if recipe.sharing is None else x[recipe.model]

    def broadcast(self) -> Broadcast:
        spec, master = self.spec, self.master
        t = master.rounds + 1
        broadcast = Broadcast(t, master.x, master.next_step_size())
        if spec.sampled < spec.workers:
            rng = np.random.default_rng([spec.recipe.seed, *b"sampling", spec.recipe.step_of(t)])
            broadcast.asked = np.sort(rng.choice(spec.workers, spec.sampled, replace=False))
        if spec.downlink and self._keys is not None:
            asked = np.arange(spec.workers) if broadcast.asked is None else broadcast.asked
            copies = np.broadcast_to(master.x, (len(asked), len(master.x)))
            broadcast.tags = self._keys.sign("down", Parcel(copies, asked), t)
        if spec.rehearsed:
            broadcast.server_state = self.state()
        return broadcast

    def receive(self, delivery: Delivery) -> None:
        began, master, parcel = perf_counter(), self.master, delivery.parcel
        t = master.rounds + 1
        authentic = None if self._keys is None else self._keys.verify("up", parcel, t)
        ages = parcel.ages(t)
        screening, aggregate = master.update(parcel.rows, parcel.workers, authentic, ages)
        if aggregate is not None and aggregate.moves and self.spec.rehearsed:
            self._aggregate = aggregate.vector
        self._seconds["aggregation"] += perf_counter() - began
        self._seconds["gradients"] += delivery.gradient_seconds
        self._seconds["attack"] += delivery.attack_seconds
        if not self._rehearsal:
            said = Situation() if aggregate is None else master.situation
            if delivery.figures or said.figures:
                self._recorded.add(t, delivery.figures, said.figures)
            self._ledger.record(delivery, ages, screening, aggregate, said.suspected)
        # Screening would hide an overflow of the honest gradients, and freeze x just short of it.
        if delivery.overflowed or not all_finite(master.x):
            self.status = "diverged"
        elif t != self._next_snapshot:
            return
        elif t == self.spec.schedule.rounds:
            self.status = "finished"
        self.snapshots.append((t, self.model))
        self._next_snapshot = self.spec.schedule.after(t)

    def state(self) -> dict[str, Any]:
        """The master's state, not copied, with its last aggregate if an adversary is shown it."""
        shapes = self._recorded.shapes
        return {**self.master.state(), "aggregate": self._aggregate, "recorded": shapes}

    def fail(self, error: str) -> None:
        self.status, self.error = "failed", error

    def segment(self, trial: str) -> Segment:
        master, snapshots, seconds = self.master, self.snapshots, self._seconds
        self.snapshots, self._seconds = [], dict.fromkeys(_TIMED, 0.0)
        selection = self._ledger.take_selection(master.rounds)
        truth, tally = self._ledger.take(master.rounds)
        return Segment(
            trial=trial,
            status=self.status,
            error=self.error,
            rounds=master.rounds,
            x=self.model,
            selection=selection,
            truth=truth,
            tally=tally,
            recorded=self._recorded.take(),
            snapshots=snapshots,
            seconds=seconds,
        )

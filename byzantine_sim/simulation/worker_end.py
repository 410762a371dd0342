"""The workers' end of the link in one trial: a group of workers, with their keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter

import numpy as np

from byzantine_sim.link.authentication import Keys
from byzantine_sim.link.messages import Answer, Broadcast, PoisonRequest
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.screening import screen
from byzantine_sim.simulation.poisoned_momentum import PoisonedMomentum
from byzantine_sim.stages.parcel import Parcel
from byzantine_sim.stages.sizes import Sizes
from byzantine_sim.workers.group import WorkerGroup
from byzantine_sim.workers.local_training import Training
from byzantine_sim.workers.momentum import Momentum
from byzantine_sim.workers.poisoning import Poisoning
from byzantine_sim.workers.scaling import Scale
from byzantine_sim.workers.shards import Shards
from byzantine_sim.workers.worker_stage import WorkerStage, WorkerState

_AUDIT_EVERY = 256  # rounds, once the powers of two are further apart than that


@dataclass(frozen=True)
class WorkerSpec:
    """The stages that every worker runs, and what the adversary can make it compute."""

    training: Training
    later_stages: Mapping[str, WorkerStage] = field(default_factory=dict)
    poisoning: Poisoning | None = None  # of the samples behind the messages that it requests
    poisonable: bool = False  # whether a forged model can get into the workers' momentum
    count: int = 1  # of the workers
    last_round: int | None = None  # without one, as in a rehearsal, no message is audited
    repeat: int = 1  # in how many rounds each message is sent

    @property
    def stages(self) -> list[WorkerStage]:
        return [self.training, *self.later_stages.values()]

    @property
    def momentum(self) -> float:
        stage = self.later_stages.get("momentum")
        return stage.momentum if isinstance(stage, Momentum) else 0.0

    @property
    def scales(self) -> Array | None:
        stage = self.later_stages.get("scale")
        return stage.factors if isinstance(stage, Scale) else None

    @property
    def state_bytes(self) -> int:
        """The size of what one worker's stages keep between rounds."""
        states = (stage.initial_state(1, self.training.objective.start) for stage in self.stages)
        kept = sum(array.nbytes for state in states for array in state.values())
        if self.repeat > 1:
            start = self.training.objective.start
            kept += (len(start) + self.training.shared) * start.itemsize
        return kept

    def audits(self, t: int) -> bool:
        """Whether one message of round t is computed twice: often at first, and in the last."""
        if self.last_round is None or not self.training.objective.audited:
            return False
        step, last = ((round - 1) // self.repeat + 1 for round in (t, self.last_round))
        return step.bit_count() == 1 or step % _AUDIT_EVERY == 0 or step == last

    def bytes_needed(self, sizes: Sizes) -> int:
        kept = self.state_bytes
        if self.poisoning is not None:  # the poisoned messages have a state of their own
            kept *= 2
        if self.poisonable:
            kept += sizes.message
        return sizes.kept(kept) + sum(stage.bytes_needed(sizes) for stage in self.stages)


class WorkerEnd:
    """``saved`` is these workers' state from a checkpoint, or None at the start of the trial."""

    def __init__(
        self,
        spec: WorkerSpec,
        shards: Shards,
        keys: Keys | None,
        saved: WorkerState | None,
        threads: int,
    ) -> None:
        self._spec, self._keys = spec, keys
        training = replace(spec.training, objective=spec.training.objective.on_threads(threads))
        self._first, self._stop = shards.first, shards.first + len(shards.sizes)
        group = partial(WorkerGroup, training, spec.later_stages, shards, repeat=spec.repeat)
        self._group = group()
        self._state = _flattened("honest", self._group)
        self._poisoned_group: WorkerGroup | None = None
        if spec.poisoning is not None:
            self._poisoned_group = group(spec.poisoning)
            self._state |= _flattened("poisoned", self._poisoned_group)
        self._poison: PoisonedMomentum | None = None
        if spec.poisonable:
            self._poison = PoisonedMomentum(self._state["honest.momentum.average"], spec.momentum)
            self._state["truth.momentum.poison"] = self._poison.part
        if saved is not None:
            for name, array in self._state.items():
                array[...] = saved[name]

    def answer(self, broadcast: Broadcast, out: Array | None = None) -> Answer:
        """Compute the messages of those who are asked.

        ``out`` has a row for every asked worker of the trial, and this group writes to its part.
        """
        began, t, x = perf_counter(), broadcast.round, broadcast.x
        members = None
        if broadcast.models is not None:
            models = self._accepted(broadcast.models, t, len(x))
            x, members = models.rows, models.workers - self._first
        elif broadcast.asked is not None:
            members = broadcast.asked[self._own(broadcast.asked)] - self._first
        if out is not None:
            top = self._first if broadcast.asked is None else self._own(broadcast.asked).start
            out = out[top : top + (self._stop - self._first if members is None else len(members))]
        audited = self._audited(broadcast) if self._spec.audits(t) else None
        if self._poison is None or members is None:
            parcel = self._group.messages(x, t, broadcast.gamma, members, None, out, audited)
        else:
            forged = (x != broadcast.x).any(axis=1)
            clean_before = self._poison.clean_part(members[forged])
            parcel = self._group.messages(x, t, broadcast.gamma, members, None, out, audited)
            outweighed = self._poison.outweighs(members, parcel.rows, forged, clean_before)
            parcel.truth["poisoned_momentum"] = outweighed
        if self._keys is not None:
            parcel.columns["tag"] = self._keys.sign("up", parcel, t)
        return Answer(parcel, perf_counter() - began)

    def answer_poisoned(self, request: PoisonRequest) -> Answer | None:
        """Compute the requested messages from poisoned samples. None if none of them is here."""
        began, call = perf_counter(), request.broadcast
        assert self._poisoned_group is not None
        assert call.asked is not None
        members = call.asked[self._own(call.asked)] - self._first
        if not len(members):
            return None
        group = self._poisoned_group
        parcel = group.messages(call.x, call.round, call.gamma, members, request.mask)
        return Answer(parcel, perf_counter() - began)

    def state(self, workers: range) -> WorkerState:
        """Return views of the state of those ``workers`` that are in this group.

        Every array has a row for each worker, so any other grouping can take the state over.
        """
        own = slice(max(workers.start - self._first, 0), max(workers.stop - self._first, 0))
        return {name: array[own] for name, array in self._state.items()}

    def _audited(self, broadcast: Broadcast) -> int:
        """One of those who are asked. Every group draws the same, and only its own checks it."""
        rng = np.random.default_rng([self._spec.training.seed, *b"audit", broadcast.round])
        return int(rng.choice(self._spec.count if broadcast.asked is None else broadcast.asked))

    def _own(self, workers: Array) -> slice:
        return slice(*np.searchsorted(workers, [self._first, self._stop]))

    def _accepted(self, models: Parcel, t: int, dimension: int) -> Parcel:
        """Workers screen the broadcast as the master screens them, and stay silent if it fails."""
        models = models.take(self._own(models.workers))
        authentic = None if self._keys is None else self._keys.verify("down", models, t)
        screening = screen(models.rows, models.workers, dimension, authentic)
        return models if screening is None else models.take(screening.used)


def _flattened(prefix: str, group: WorkerGroup) -> WorkerState:
    """The group's state under names such as ``honest.momentum.average``."""
    return {
        f"{prefix}.{stage}.{name}": array
        for stage, state in group.state.items()
        for name, array in state.items()
    }

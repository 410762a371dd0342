"""Chooses where trials run, and starts Ray only when it is needed."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from time import perf_counter
from typing import Literal

from byzantine_sim.engines.process import Setup, thread_count
from byzantine_sim.engines.runner import Job, Restore, Runner
from byzantine_sim.errors import InputError, located
from byzantine_sim.scenario import limits
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import Progress

_WORTH_RAY_SECONDS = 20.0  # starting and stopping Ray takes several seconds
_BATCH_BYTES = 2**30
_BATCH_TRIALS = 64
_ACTOR_BYTES = 120 * 2**20


class Engine(ExitStack):
    """A cluster that it has started or joined is let go at the end of its ``with``."""

    def __init__(self, planner: Planner, name: Literal["ray", "inline"] | None = None) -> None:
        super().__init__()
        self.settings = replace(planner.engine, name=name or planner.engine.name)
        self.fetch, self._folders = planner.library.fetch, tuple(planner.loader.used_folders)
        self.address = self.settings.address or os.environ.get("RAY_ADDRESS") or None
        self._setup: Setup | None = None

    def check(self, plans: Sequence[Plan]) -> None:
        """Refuse what this machine cannot do. A cluster is checked once it is joined."""
        settings = self.settings
        if settings.name == "ray" and any(plan.gpu and plan.master.briefings for plan in plans):
            raise InputError(
                "link.attack: adaptive trains a copy of the model, and the link actor has no GPU. "
                'Set engine.name = "inline".'
            )
        if self.address and (settings.name == "ray" or self._may_fan_out(plans)):
            return
        needed = max(plan.memory_bytes for plan in plans)
        if settings.name == "ray":
            actors = min(settings.actors or thread_count(), max(p.master.workers for p in plans))
            needed += _ACTOR_BYTES * (actors + 2)
        with located("engine"):
            limits.require_memory(needed, limits.memory())
        if any(plan.gpu for plan in plans):
            import torch

            if not torch.cuda.is_available():
                raise InputError(
                    'problem.device is "cuda", and this machine has no GPU. Use "cpu".'
                )

    def run_all(
        self, plans: Sequence[Plan], restore: Restore, is_extra: Callable[[Plan], bool]
    ) -> Generator[Progress, None, None]:
        """Extra trials that are small run inline, which gives the actors' bits sooner."""
        may_go_inline = self.settings.name == "ray" and not self.settings.resources
        small = {p.id for p in plans if is_extra(p) and p.memory_bytes <= _BATCH_BYTES}
        inline = small if may_go_inline else set()
        yield from self.run([plan for plan in plans if plan.id not in inline], restore)
        yield from self.run([plan for plan in plans if plan.id in inline], restore, inline=True)

    def run(
        self, plans: Sequence[Plan], restore: Restore, waves: int = 1, inline: bool = False
    ) -> Generator[Progress, None, None]:
        """``waves`` is how many calls of this size to expect, when weighing Ray's start."""
        if not plans:
            return
        together = {plan.shard_key: i for i, plan in enumerate(plans)}
        plans = sorted(plans, key=lambda plan: together[plan.shard_key])
        if self.settings.name == "ray" and not inline:
            from byzantine_sim.engines.actors import run_on_actors

            batches = list(_batches(plans))
            setup = self._connect(max(map(_bytes, batches)), plans)
            yield from run_on_actors(batches, restore, self.fetch, self.settings, setup)
            return
        eager = self.address or self.settings.tasks or self._setup
        if not (self._may_fan_out(plans) and eager):
            plans = yield from self._run_here(plans, restore, waves)
        if plans:
            from byzantine_sim.engines.tasks import run_as_tasks

            largest = max(_bytes([plan]) for plan in plans)
            setup = self._connect(largest * thread_count(), plans)
            yield from run_as_tasks(plans, restore, self.fetch, self.settings, setup)

    def _may_fan_out(self, plans: Sequence[Plan]) -> bool:
        several = self.address or (self.settings.tasks or thread_count()) > 1
        return len(plans) > 1 and self.settings.tasks != 1 and bool(several)

    def _run_here(
        self, plans: Sequence[Plan], restore: Restore, waves: int
    ) -> Generator[Progress, None, Sequence[Plan]]:
        """Run trials in this process, and return the rest once they are worth starting Ray for."""
        runner, began = Runner.inline(), perf_counter()
        done, total = 0, sum(plan.rounds for plan in plans) * waves
        for index, plan in enumerate(plans):
            job, saved = Job(plan, restore(plan)), False
            for progress in runner.run([job], self.fetch, self.settings.checkpoint_seconds):
                yield progress
                ended = progress.status != "unfinished"
                saved |= progress.history is not None
                rounds, spent = done + max(progress.rounds, 1), perf_counter() - began
                rest = plans[index + ended :]
                # A trial is handed over between trials, or while restarting it loses little.
                worth_it = spent > 0.4 and spent * (total / rounds - 1) > _WORTH_RAY_SECONDS
                if worth_it and (ended or not saved) and self._may_fan_out(rest):
                    return rest
            done += plan.rounds
        return []

    def _connect(self, traffic: int, plans: Sequence[Plan]) -> Setup:
        if self._setup is None:
            from byzantine_sim.engines import cluster, placement, remote

            store = min(2**28 + 2 * traffic, limits.memory() // 2)
            environment = self.enter_context(cluster.cluster(self.address, store))
            nodes = placement.live_nodes()
            if self.address or len(nodes) > 1:
                remote.require_same_version(list(nodes))
                largest = max(
                    n.get("memory", 0) + n.get("object_store_memory", 0) for n in nodes.values()
                )
                with located("engine"):
                    needed = max(plan.round_bytes for plan in plans)
                    limits.require_memory(needed, largest, "the cluster's largest node")
            self._setup = Setup(environment, self._folders)
        return replace(self._setup, plug_ins=any(plan.has_plug_ins for plan in plans))


def _batches(plans: Sequence[Plan]) -> Iterator[list[Plan]]:
    """The trials that share each actor call, as many as fit the budget."""
    batch: list[Plan] = []
    for plan in plans:
        if batch and (len(batch) == _BATCH_TRIALS or _bytes([*batch, plan]) > _BATCH_BYTES):
            yield batch
            batch = []
        batch.append(plan)
    yield batch


def _bytes(batch: Sequence[Plan]) -> int:
    data = {plan.shard_key: plan.data_bytes for plan in batch}
    return sum(data.values()) + sum(plan.round_bytes for plan in batch)

"""Puts trials on a set of hosts, and watches them until they end. Both engines use it."""

import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from time import perf_counter
from typing import Any, NamedTuple, TypeAlias

from byzantine_sim.link.authentication import Keys
from byzantine_sim.simulation.hosts import LinkHost, MasterHost, Peer, WorkerHost
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import Recorder, Report
from byzantine_sim.workers.data import Dataset
from byzantine_sim.workers.shards import Shards

State: TypeAlias = dict[str, Any]
Fetch: TypeAlias = Callable[[str], Dataset | None]

_GLANCE_SECONDS = 0.5


class Job(NamedTuple):
    plan: Plan
    state: State | None  # the checkpoint to go on from


def _itself(thing: Any) -> Any:
    return thing


@dataclass
class Stage:
    master: Peer
    link: Peer
    workers: Sequence[Peer]
    processes: dict[str, Any]
    wait: Callable[[Any], Any] = _itself
    ship: Callable[[Any], Any] = _itself  # prepares an object that may hold the user's code
    held: set[str] = field(default_factory=set)  # the keys of the shards that the workers have

    @classmethod
    def inline(cls) -> "Stage":
        link, workers, here = LinkHost(), [WorkerHost()], {"pid": os.getpid()}
        processes = {"master": here, "link": here, "workers": [here]}
        return cls(MasterHost(link, workers, _itself), link, workers, processes)

    def fly(self, jobs: Sequence[Job], fetch: Fetch, interval: float) -> Iterator[Report]:
        """Run the jobs together, with a checkpoint about every ``interval`` seconds."""
        self.held &= {job.plan.shard_key for job in jobs}
        self.wait([self.link.clear(), *(group.clear(self.held) for group in self.workers)])
        secret = {
            plan.id: state["secret"] if state else secrets.token_hex() for plan, state in jobs
        }
        recorders = {job.plan.id: self._board(job, fetch, secret[job.plan.id]) for job in jobs}
        due = perf_counter() + interval
        while recorders:
            glance = min(_GLANCE_SECONDS, interval)
            began = perf_counter()
            checkpoint = began + glance >= due
            scoring = 0.0
            for segment in self.wait(self.master.advance(glance, checkpoint)):
                scoring -= perf_counter()
                report = recorders[segment.trial].report(segment)
                scoring += perf_counter()
                report.processes = self.processes
                if report.state is not None:
                    report.state["secret"] = secret[report.trial]
                if report.status != "unfinished":
                    del recorders[report.trial]
                if report.status != segment.status:
                    self.wait(self.master.drop(report.trial))
                yield report
            if checkpoint:  # large states are saved less often, so that saving stays a small share
                cost = perf_counter() - began - glance - scoring
                due = perf_counter() + min(max(interval, 10 * cost), 60 * interval)

    def _board(self, job: Job, fetch: Fetch, secret: str) -> Recorder:
        plan, state = job
        count, threat, data = plan.master.workers, plan.threat, fetch(plan.data_key)
        parts = plan.split.parts(data)

        def keys(workers: range) -> Keys | None:
            return Keys.derive(secret.encode(), workers) if threat.authenticate else None

        edges = [i * count // len(self.workers) for i in range(len(self.workers) + 1)]
        spec, calls = self.ship(plan.workers), []
        for group, (first, stop) in zip(self.workers, pairwise(edges), strict=True):
            own = range(first, stop)
            if plan.shard_key not in self.held:
                self.wait(
                    group.hold(plan.shard_key, Shards.cut(data.train if data else None, parts, own))
                )
            momenta = state and [matrix[first:stop] for matrix in state["workers"]]
            calls.append(group.add(plan.id, spec, plan.shard_key, keys(own), momenta))
        self.held.add(plan.shard_key)
        link, master = (self.ship(state and state[role]) for role in ("link", "master"))
        stolen = keys(range(threat.stolen_keys))
        calls.append(self.link.add(plan.id, self.ship(threat), self.ship(plan.known), stolen, link))
        calls.append(self.master.add(plan.id, self.ship(plan.master), keys(range(count)), master))
        self.wait(calls)
        return Recorder(plan, data, plan.split.weights(parts))

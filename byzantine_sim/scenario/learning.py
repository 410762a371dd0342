"""The learning task of a trial: problem, data, split and landscape. Trials share what they can."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from byzantine_sim.errors import InputError, describe, located
from byzantine_sim.scenario import limits
from byzantine_sim.scenario.components import DATA, DOMAIN, PARTITION, PROBLEM, Builder, Built
from byzantine_sim.scenario.landscape import Landscape, survey
from byzantine_sim.scenario.library import Library, bytes_of, data_table
from byzantine_sim.scenario.nesting import Table, is_live
from byzantine_sim.scenario.sections import Settings
from byzantine_sim.server.numerics.vectors import Array
from byzantine_sim.simulation.plan import Split
from byzantine_sim.workers.data import Dataset, Request
from byzantine_sim.workers.problems.base import Objective, Problem

T = TypeVar("T")
_DEFAULT_WORKERS = 20


@dataclass(frozen=True)
class Task:
    name: str
    problem: Problem
    objective: Objective
    landscape: Landscape
    split: Split
    scales: Array | None
    largest_shard: int
    classes: int | None
    data_key: str
    shard_key: str
    data_bytes: int
    note: str
    identity: Table


class Tasks:
    def __init__(self, builder: Builder, library: Library) -> None:
        self._builder, self._library = builder, library
        self._made: dict[str, Any] = {}

    def of(self, settings: Settings, needs_optimum: bool) -> Task:
        build, workers = self._builder.build, settings.workers
        problem, partition = build(PROBLEM, settings.problem), build(PARTITION, workers.partition)
        source = None if settings.data is None else build(DATA, data_table(settings.data))
        domain = None if settings.server.domain is None else build(DOMAIN, settings.server.domain)
        data_key = self._offer_data(problem, source, partition, settings)
        key = (problem.identity, data_key, partition.identity, domain and domain.identity)
        return self._once(
            (*key, workers.count, workers.weighting, settings.seed, needs_optimum),
            partial(
                self._make, settings, problem, source, partition, domain, data_key, needs_optimum
            ),
        )

    def _offer_data(
        self, built: Built, source: Built | None, partition: Built, settings: Settings
    ) -> str:
        problem: Problem = built.component
        if source is None and problem.data_use == "required":
            raise InputError(f'{built.name} needs a [data] table, such as data.name = "mnist".')
        if problem.data_use == "never" and source is not None:
            raise InputError(f"{built.name} does not learn from data. Remove the [data] table.")
        if problem.data_use == "never" and partition.name != "iid":
            raise InputError(f"workers.partition: {built.name} has no data to share out.")
        if source is None:
            message, synthetic = problem.least_bytes()
            limits.require_message_size(settings.workers.count or _DEFAULT_WORKERS, message)
            limits.require_memory(4 * synthetic + 4 * message, limits.memory())
        seed = settings.seed if source is None or source.component.seeded else 0
        request = Request(seed, problem.classify, getattr(partition.component, "column", None))
        given = vars(source.component) if source else {}
        objects = {k: id(v) if is_live(v) else v for k, v in given.items()}
        key = repr((source and source.name, objects, request, built.name, problem.data_settings()))

        def make() -> Dataset | None:
            with located("data"):
                loaded = source.component.load(request) if source else None
            return problem.dataset(loaded, seed)

        key = f"data {self._once(key, lambda: len(self._made))}"
        self._library.offer(key, make)
        return key

    def _make(
        self,
        settings: Settings,
        built: Built,
        source: Built | None,
        partition: Built,
        domain: Built | None,
        data_key: str,
        needs_optimum: bool,
    ) -> Task:
        problem: Problem = built.component
        if source is not None:
            with located("problem"):
                problem.check_with_data()
        data = self._library.fetch(data_key)
        count = settings.workers.count or _default_count(data)
        split = Split(
            partition.component, count, settings.seed, settings.workers.weighting == "uniform"
        )
        parts = _guarded("workers", lambda: split.parts(data))
        weights = split.weights(parts)
        shard_key = repr((data_key, partition.identity, count, settings.seed))
        objective = _guarded("problem", lambda: problem.objective(data, settings.seed, count))
        # The optimum is the costly part, and is the same for all trials with the same objective.
        same_objective = (
            built.identity,
            data_key,
            weights is not None and shard_key,
            needs_optimum,
        )
        solution = self._once(
            same_objective,
            lambda: _guarded(
                "problem", lambda: problem.solve(objective, data, weights, needs_optimum)
            ),
        )
        chosen = domain or self._builder.build(DOMAIN, problem.default_domain(solution, not source))
        landscape = self._once(
            (*same_objective, chosen.identity, problem.start_is_random and settings.seed),
            lambda: _guarded(
                "", lambda: survey(problem, objective, solution, chosen, data, weights)
            ),
        )
        identity = {"problem": built.identity, "partition": partition.identity, "count": count}
        if domain is not None:
            identity["domain"] = domain.identity
        if source is not None and data is not None:
            identity["data"] = {**source.identity, "path": None, "digest": data.digest}
        return Task(
            *(built.name, problem, objective, landscape, split, split.scales(parts)),
            largest_shard=max(map(len, parts), default=0),
            classes=len(data.classes) if data and data.classes else None,
            data_key=data_key,
            shard_key=shard_key,
            data_bytes=bytes_of(data),
            note=data.note if data else "",
            identity=identity,
        )

    def _once(self, key: object, make: Callable[[], T]) -> T:
        text = repr(key)
        if text not in self._made:
            self._made[text] = make()
        made: T = self._made[text]
        return made


def _default_count(data: Dataset | None) -> int:
    if data is None:
        return _DEFAULT_WORKERS
    if data.train.owners is not None:
        return min(len(np.unique(data.train.owners)), limits.WORKERS)
    return min(len(data.train), _DEFAULT_WORKERS)


def _guarded(where: str, work: Callable[[], T]) -> T:
    """Run a step that may call the user's code."""
    try:
        return work()
    except InputError:
        raise
    except Exception as error:
        text = str(error) if isinstance(error, ValueError) else describe(error)
        raise InputError(f"{where}: {text}" if where else text) from error

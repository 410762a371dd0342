"""Inline trials fanned out as Ray tasks. A task runs a trial from one checkpoint to the next."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from byzantine_sim.engines.actors import cause_of_death
from byzantine_sim.engines.placement import live_nodes, require_vacant, seats
from byzantine_sim.engines.process import Setup
from byzantine_sim.engines.remote import whereabouts
from byzantine_sim.engines.runner import Fetch, Job, Stage, State
from byzantine_sim.plugins.shipping import Shipment
from byzantine_sim.scenario import limits
from byzantine_sim.scenario.sections import EngineSettings
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import Report
from byzantine_sim.workers.data import Dataset


def _leg(job: Job, data: Dataset | None, setup: Setup, interval: float) -> Report:
    setup.apply(thread_limit=1)
    stage, here = Stage.inline(), whereabouts()
    stage.processes = {"master": here, "link": here, "workers": [here]}
    return next(r for r in stage.fly([job], lambda key: data, interval) if r.history is not None)


def run_as_tasks(
    plans: Sequence[Plan],
    restore: Callable[[Plan], State | None],
    fetch: Fetch,
    settings: EngineSettings,
    setup: Setup,
) -> Iterator[Report]:
    places = seats(None, len(plans), settings.resources or {}, any(plan.gpu for plan in plans))
    require_vacant(places[:1])  # tasks can queue, but not for ever
    memory = sum(node.get("memory", 0) for node in live_nodes().values()) or limits.memory()
    fitting = int(memory // max(plan.round_bytes + 2 * plan.data_bytes for plan in plans))
    # With nothing to hold them back, a few more than there are seats, so that none stands empty.
    width = max(1, min(settings.tasks or 2 * len(places), 2 * len(places), fitting))
    custom = dict(places[0].resources)
    leg: Any = ray.remote(_leg).options(
        num_cpus=custom.pop("CPU"),
        num_gpus=custom.pop("GPU", 0),
        memory=custom.pop("memory", None),
        resources=custom,
        max_retries=settings.retries,
    )
    stored: OrderedDict[str, Any] = OrderedDict()
    running: dict[Any, Job] = {}

    def submit(job: Job) -> None:
        key = job.plan.data_key
        if key not in stored:
            stored[key] = ray.put(fetch(key))
            if len(stored) > width:
                stored.popitem(last=False)
        running[leg.remote(Shipment(job), stored[key], setup, settings.checkpoint_seconds)] = job

    waiting = iter(plans)
    try:
        while True:
            while len(running) < width and (plan := next(waiting, None)):
                submit(Job(plan, restore(plan)))
            if not running:
                return
            [done], _ = ray.wait(list(running))
            job = running.pop(done)
            try:
                report: Report = ray.get(done)
            except RayError as error:
                tries = settings.retries + 1
                report = Report.of_failure(
                    *job, f"{cause_of_death(error)} Gave up after {tries} tries."
                )
            if report.status == "unfinished":
                submit(job._replace(state=report.state))
            yield report
    finally:
        for call in running:
            ray.cancel(call, force=True)

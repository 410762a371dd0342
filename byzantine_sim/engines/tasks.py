"""Inline trials fanned out as Ray tasks. A task runs a trial from one checkpoint to the next."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import Any

import ray
from ray.exceptions import RayError

from byzantine_sim.engines.actors import cause_of_death
from byzantine_sim.engines.placement import live_nodes, place, require_vacant
from byzantine_sim.engines.process import Setup
from byzantine_sim.engines.remote import this_node
from byzantine_sim.engines.runner import Fetch, Job, Restore, Runner
from byzantine_sim.plugins.shipping import Shipment
from byzantine_sim.scenario import limits
from byzantine_sim.scenario.sections import EngineSettings
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import Progress
from byzantine_sim.workers.data import Dataset


def _to_next_checkpoint(job: Job, data: Dataset | None, setup: Setup, interval: float) -> Progress:
    setup.apply(thread_limit=1)
    news = Runner.inline(node=this_node()).run([job], lambda key: data, interval)
    return next(progress for progress in news if progress.history is not None)


def run_as_tasks(
    plans: Sequence[Plan], restore: Restore, fetch: Fetch, settings: EngineSettings, setup: Setup
) -> Iterator[Progress]:
    placements = place(plans, settings.resources, len(plans))
    require_vacant(placements[:1])  # tasks can queue, but not for ever
    memory = sum(node.get("memory", 0) for node in live_nodes().values()) or limits.memory()
    fitting = int(memory // max(plan.memory_bytes for plan in plans))
    # With nothing to hold them back, more than can run at once, so that no core waits for the next.
    width = max(1, min(settings.tasks or fitting, 2 * len(placements), fitting))
    task: Any = ray.remote(_to_next_checkpoint)
    task = task.options(**placements[0].options(), max_retries=settings.retries)
    stored: OrderedDict[str, Any] = OrderedDict()
    running: dict[Any, Job] = {}

    def submit(job: Job) -> None:
        key = job.plan.data_key
        if key not in stored:
            data = fetch(key)
            stored[key] = ray.put(Shipment(data) if data and data.lazy else data)
            if len(stored) > width:
                stored.popitem(last=False)
        running[task.remote(Shipment(job), stored[key], setup, settings.checkpoint_seconds)] = job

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
                progress: Progress = ray.get(done)
            except RayError as error:
                progress = job.given_up(cause_of_death(error), settings.retries + 1)
            if progress.status == "unfinished":
                submit(job._replace(state=progress.state))
            yield progress
    finally:
        for call in running:
            ray.cancel(call, force=True)

"""The ``ray`` engine: flights of trials on actors, which are replaced when they die."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from ray.exceptions import RayError, RayTaskError

from byzantine_sim.engines.placement import seats
from byzantine_sim.engines.process import Setup
from byzantine_sim.engines.remote import Troupe
from byzantine_sim.engines.runner import Fetch, Job, Stage, State
from byzantine_sim.errors import RunError
from byzantine_sim.scenario.sections import EngineSettings
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import Report

log = logging.getLogger("byzantine_sim")


def run_on_actors(
    flights: Sequence[Sequence[Plan]],
    restore: Callable[[Plan], State | None],
    fetch: Fetch,
    settings: EngineSettings,
    setup: Setup,
) -> Iterator[Report]:
    plans = [plan for flight in flights for plan in flight]
    workers, gpu = max(plan.master.workers for plan in plans), any(plan.gpu for plan in plans)
    troupe = Troupe()
    stage: Stage | None = None

    def attempt(jobs: dict[str, Job]) -> Iterator[Report]:
        """Fly until a process dies. ``jobs`` keeps what is left, at its last checkpoint."""
        nonlocal stage
        if stage is None:
            stage = troupe.assemble(
                seats(settings.actors, workers, settings.resources or {}, gpu), setup
            )
        for report in stage.fly(list(jobs.values()), fetch, settings.checkpoint_seconds):
            if report.status != "unfinished":
                del jobs[report.trial]
            elif report.state is not None:
                jobs[report.trial] = jobs[report.trial]._replace(state=report.state)
            yield report

    try:
        for flight in flights:
            waiting = deque([{plan.id: Job(plan, restore(plan)) for plan in flight}])
            deaths = 0
            while waiting:
                jobs = waiting[0]
                try:
                    for report in attempt(jobs):
                        deaths = 0 if report.history is not None else deaths
                        yield report
                except RayError as error:
                    cause, deaths, stage = cause_of_death(error), deaths + 1, None
                    troupe.dismiss()
                    if deaths <= settings.retries:
                        log.warning("%s Going on from the last checkpoint with new actors.", cause)
                        continue
                    if len(jobs) > 1:  # one of them may be to blame, so each now flies alone
                        waiting.extend({trial: job} for trial, job in jobs.items())
                    else:
                        [job] = jobs.values()
                        yield Report.of_failure(*job, f"{cause} Gave up after {deaths} tries.")
                waiting.popleft()
                deaths = 0
    finally:
        troupe.dismiss()


def cause_of_death(error: BaseException) -> str:
    """One sentence on which process was lost. Any other error ends the run."""
    while isinstance(error, RayTaskError):
        if not isinstance(error.cause, RayError):
            raise RunError(f"A process of the run raised an error:\n{error}") from error
        error = error.cause
    role = next((r for r in ("Master", "Link", "Worker") if f"{r}Actor" in str(error)), None)
    who = f"A {role.lower()} actor" if role else "A process"
    return f"{who} was lost ({type(error).__name__})."

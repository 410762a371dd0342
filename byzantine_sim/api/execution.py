"""Runs the trials that a folder lacks, in as many waves as pruning and widening take."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from byzantine_sim.api.watching import OnScore, Score, Watcher
from byzantine_sim.engines.engine import Engine
from byzantine_sim.scenario.lineup import Lineup
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import Progress
from byzantine_sim.storage import first_release, run_folder
from byzantine_sim.storage.reusing import Reuse
from byzantine_sim.storage.summary import Summary
from byzantine_sim.storage.superseding import set_aside_outdated
from byzantine_sim.storage.trial_folder import TrialFolder
from byzantine_sim.studies import scheduling

_USUAL_WAVES = 10  # of a pruned run, when Ray's start is weighed against running in this process


class Execution:
    """``kept`` says whether the folder outlasts the result, and so needs checkpoints.

    Attributes:
        left: The trials that have not been run, by their ids. In the end, the pruned ones.
    """

    def __init__(
        self,
        folder: Path,
        kept: bool,
        planner: Planner,
        lineup: Lineup,
        reuse: Reuse,
        watcher: Watcher,
    ) -> None:
        self._folder, self._kept, self._planner, self._lineup = folder, kept, planner, lineup
        self._reuse, self._watcher = reuse, watcher
        self._folders: dict[str, TrialFolder] = {}
        self._told: dict[str, float] = {}  # the last round of each trial that on_score has heard of
        self.left: dict[str, Plan] = {}
        plans = lineup.plans()
        to_run = self._admit(plans)
        self.summary = Summary(folder, planner, lineup)
        run_folder.remove_drafts(folder)
        self.summary.write(self.left, "unfinished")
        watcher.planned(self.summary.entries, len(self._folders), to_run)
        outcomes = (self._folders[plan.id].outcome() for plan in plans if plan.honest)
        if note := first_release.missing_scores(outcomes):
            watcher.note(note)

    def run(self, engine: Engine, on_score: OnScore | None) -> None:
        self._settle(engine, on_score)
        for _ in range(self._lineup.compare.widenings if self._lineup.best_of else 0):
            if not self._widen(engine):
                return
            self._settle(engine, on_score)

    def _settle(self, engine: Engine, on_score: OnScore | None) -> None:
        """Run the trials that are left, or with pruning those of them that the table needs."""
        if self._lineup.compare.prune and self._lineup.best_of:
            while wave := self._needed():
                self._play(engine, wave, _USUAL_WAVES, on_score)
        else:
            self._play(engine, list(self.left.values()), 1, on_score)

    def _admit(self, plans: Sequence[Plan]) -> list[Plan]:
        """Make these trials part of the run, and return those that have no result yet."""
        new = list({plan.id: plan for plan in plans if plan.id not in self._folders}.values())
        set_aside_outdated(self._folder, new, self._planner)
        for plan in new:
            names = self._planner.names_in_code(plan)
            self._folders[plan.id] = TrialFolder(self._folder, plan.id, self._kept, names)
        lacking = [plan for plan in new if not self._folders[plan.id].is_done()]
        if taken := self._reuse.take(self._folder, lacking):
            self._watcher.reused(len(taken))
        to_run = [plan for plan in lacking if plan.id not in taken]
        self.left |= {plan.id: plan for plan in to_run}
        return to_run

    def _needed(self) -> list[Plan]:
        def cost(trial: str) -> int:
            plan = self.left[trial]
            return plan.rounds * (1 + plan.threat.attack.rehearsals)

        needed = scheduling.needed(self.summary.so_far(self.left), cost) if self.left else set()
        return [plan for trial, plan in self.left.items() if trial in needed]

    def _widen(self, engine: Engine) -> bool:
        """Extend each grid once at the edges where a choice lies. False if none could be."""
        widenings = list(scheduling.widenings(self.summary.so_far(self.left)))
        added = [plan for each in widenings for plan in self._lineup.add_like(*each)]
        if added:
            engine.check(added)
            self._watcher.widened(self._admit(added))
            self.summary.write(self.left, "unfinished")
        return bool(added)

    def _play(
        self, engine: Engine, plans: Sequence[Plan], waves: int, on_score: OnScore | None
    ) -> None:
        def restore(plan: Plan) -> dict[str, Any] | None:
            return self._folders[plan.id].restore(plan.rounds)

        own = {p.id for plan in self._lineup.trials for p in (plan, plan.control) if p}
        with closing(engine.run_all(plans, restore, lambda p: p.id not in own, waves)) as news:
            for progress in news:
                trial, ended = progress.trial, progress.status != "unfinished"
                if progress.history is not None or ended:
                    self._folders[trial].write(progress)
                self._watcher.advanced(trial, self.left[trial].rounds if ended else progress.rounds)
                if on_score is not None:
                    self._tell(on_score, progress)
        for plan in plans:
            del self.left[plan.id]

    def _tell(self, on_score: OnScore, progress: Progress) -> None:
        """Each score once, also where a lost process makes rounds be played again."""
        places = [(i, p) for i, p in enumerate(self._lineup.trials) if p.id == progress.trial]
        for row in progress.scores:
            if row["round"] > self._told.get(progress.trial, -1):
                self._told[progress.trial] = row["round"]
                values = {k: v for k, v in row.items() if k != "round" and not math.isnan(v)}
                for index, plan in places:
                    on_score(Score(index, plan.settings, int(row["round"]), values))

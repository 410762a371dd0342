"""All that release 0.1.0 did differently, which matters when one of its folders is resumed."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from byzantine_sim.data import draws
from byzantine_sim.link.messages import Flag
from byzantine_sim.link.transit import Delay
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.plugins import sources
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.server.aggregation import PreStep
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.storage.second_release import released_f
from byzantine_sim.storage.trees import DamagedError
from byzantine_sim.storage.trial_folder import TrialFolder
from byzantine_sim.workers.problems.network import Network

if TYPE_CHECKING:
    from byzantine_sim.workers.problems.pytorch.study import Study


class FirstRelease:
    """Judges the trials of one run. What is costly to find out is found once, and only if asked."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._trained_alike: dict[int, bool] = {}  # by the id of a task

    def faults(self, trial: TrialFolder, plan: Plan, revision: int) -> Iterator[str]:
        """Yield each reason why a stored trial of this ``revision`` was computed wrongly."""
        if revision < 1:
            yield from _wrong_counts(trial, plan)
        if revision < 2 and not self._trained_as_today(plan):
            yield "version 0.1.0 did not train or score this model and data as plain PyTorch does"
        if revision < 3 and not plan.master.countable:
            yield "version 0.1.0 counted overrun rounds as if temporal had no memory"

    def edited_since(self, time: float) -> list[str]:
        """Release 0.1.0 did not record which of the user's files it ran, so their dates decide."""
        return sorted(sources.name_of(path) for path, date in self._dates.items() if date > time)

    @cached_property
    def _dates(self) -> dict[Path, float]:
        """When each file that a trial may have run was last written."""
        paths = set(sources.paths_run())
        pending = list(map(Path, self._planner.loader.used_folders))
        while pending:
            folder = pending.pop()
            paths.update(folder.glob("*.py"))
            inner = (path for path in folder.glob("*/") if path.name.isidentifier())
            pending += [p for p in inner if not (p.is_symlink() or (p / "pyvenv.cfg").exists())]
        return {path: path.stat().st_mtime for path in paths if path.is_file()}

    def _trained_as_today(self, plan: Plan) -> bool:
        task = self._planner.task_of(plan)
        if not isinstance(task.problem, Network):
            return True
        from byzantine_sim.workers.problems.pytorch import lanes
        from byzantine_sim.workers.problems.pytorch.study import Study

        def judge() -> bool:
            data = self._planner.library.fetch(plan.data_key)
            assert data is not None
            with draws.seeded(plan.seed):
                study = Study.of(task.problem, data, plan.seed)
            return _same_labels(study) and _plain_model(study)

        if id(task) not in self._trained_alike:
            self._trained_alike[id(task)] = lanes.alone(judge)
        return self._trained_alike[id(task)]


def missing_scores(outcomes: Iterable[dict[str, Any] | None]) -> str:
    """A note for the user, if any of these trials ought to have honest scores and has none."""
    if any(o and o["status"] != "failed" and "honest_loss" not in o["final"] for o in outcomes):
        return "Trials of version 0.1.0 have no honest scores. A new --out gives them."
    return ""


def _same_labels(study: "Study") -> bool:
    """It numbered all labels, and took the accuracy from the one output tensor if that was wide."""
    from torch import Tensor

    from byzantine_sim.workers.problems.pytorch.accuracy import Reading

    reading = study.scoring.reading
    if study.data.classes is None:
        return reading is None
    wide = isinstance(study.outputs, Tensor) and study.outputs.numel() > study.fit.probe.count
    return study.as_indices and reading == (Reading(0) if wide else None)


def _plain_model(study: "Study") -> bool:
    """It took every loss for a mean, and fed one float32 matrix to a model in training mode."""
    import torch

    from byzantine_sim.workers.problems.pytorch.replica import batch_norms, labels_cycle, trainable

    model, inputs, targets = study.fit.original, study.call.arguments, study.call.targets
    return (
        study.scoring.reduction.pooling == "mean"
        and not (study.traits.remembers or study.traits.hooked)
        and not (study.random_data or study.ignored)
        and not (
            batch_norms(study.fit.learner.blueprint.skeleton) and labels_cycle(study.data.train)
        )
        and all(layer.training for layer in model.modules())
        and trainable(model)[0].dtype == torch.float32
        and all(isinstance(each, torch.Tensor) for each in (*inputs, targets))
        and [each.ndim > 1 and each.dtype for each in inputs] == [torch.float32]
        and (targets.ndim == 1 and targets.dtype != torch.float64)
    )


def _wrong_counts(trial: TrialFolder, plan: Plan) -> Iterator[str]:
    """Where it chose f, or counted bad rows, wrongly."""
    threat, master, recipe = plan.threat, plan.master, plan.master.recipe
    stage = threat.network.get("delay")
    delay = stage.delay if isinstance(stage, Delay) else 0
    count, unsealed = master.workers, replace(threat, authenticate=False)
    if plan.automatic_f and threat.authenticate and released_f(plan, unsealed) != recipe.f:
        yield 'version 0.1.0 counted links whose keys are not stolen towards f = "auto"'
    sealed = threat.scope.exposed_links(count) & ~threat.open_links(count)
    rejected, unkeyed_hits = _tally(trial, sealed) if delay or sealed.any() else (0, 0)
    if recipe.f and ((sealed.any() and threat.attacks("up")) or (delay and rejected)):
        yield "version 0.1.0 lowered f without proof, for a failed tag or a late message"
    if unkeyed_hits - rejected > delay * sealed.sum():  # more than can be in flight
        yield "version 0.1.0 counted hits that changed nothing, and so passed, as bad rows"
    steps = [stage for stage in recipe.stages if isinstance(stage, PreStep)]
    lifted = any(a.bounds and b.spreads for a, b in itertools.combinations(steps, 2))
    if lifted and recipe.pipeline().linear and threat.scope.p:
        yield "version 0.1.0 took nnm to withstand more than f rows once they are bounded"
    if plan.workers.poisonable:
        yield "version 0.1.0 did not count what a forged model leaves in a worker's momentum"


def _tally(trial: TrialFolder, sealed: Array) -> tuple[int, int]:
    """Count the rejected messages, and the hits on ``sealed`` links that were not lost.

    The count ends at any damage, since the rounds from there on are played again.
    """
    rejected = hits = 0
    with suppress(DamagedError):
        for part in trial.parts("truth"):
            rejected += int(part["rejected"].sum())
            for hit, lost in (Flag.CORRUPTED, Flag.LOST), (Flag.DOWN_CORRUPTED, Flag.DOWN_LOST):
                hits += int((part["links"][:, sealed] & (hit | lost).value == hit.value).sum())
    return rejected, hits

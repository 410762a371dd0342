"""From ``[metrics]`` and ``[stop]`` to what is scored, and when."""

import re
from dataclasses import replace

from byzantine_sim.errors import InputError, suggestion
from byzantine_sim.scenario.components import Builder, Built, Family
from byzantine_sim.scenario.fields import shown
from byzantine_sim.scenario.learning import Task, Tasks, guarded
from byzantine_sim.scenario.sections import Settings
from byzantine_sim.simulation.goal import Goal
from byzantine_sim.simulation.ledger import Schedule
from byzantine_sim.simulation.metrics import (
    BESIDE_METRICS,
    BUILT_IN,
    HONEST_METRICS,
    SHARES,
    TARGETED_METRICS,
)
from byzantine_sim.simulation.plan import Honest, Measures
from byzantine_sim.simulation.recording import own_scores
from byzantine_sim.simulation.stopping import Stop

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,39}")  # it also names a column and a figure's file
_TAKEN = (*BUILT_IN, *BESIDE_METRICS, "round", "rounds", "trial", "seed", "case")
_COMPARED = (
    "accuracy",
    "distance_sq",
    "loss",
    *HONEST_METRICS,
    "attack_success",
    "robust_accuracy",
)
_ON_TRAINING_SAMPLES = ("loss", "honest_loss", "train_accuracy")


def schedule_of(settings: Settings, task: Task) -> Schedule:
    rounds, every, points = settings.rounds, settings.metrics.every, task.problem.evaluations
    schedule = Schedule.of_about(points, rounds)
    if every or settings.stop:  # patience counts scores, so those must be evenly spaced
        schedule = Schedule(rounds, every or max(1, rounds // points))
    if last := settings.link.stop:  # what the attack has done is scored as it ends
        schedule = replace(schedule, early=tuple(sorted({*schedule.early, last})))
    return schedule


class Measuring:
    def __init__(self, builder: Builder, tasks: Tasks) -> None:
        self._builder, self._tasks = builder, tasks
        self._tried: set[str] = set()

    def own(self, settings: Settings, task: Task) -> dict[str, Built]:
        """The user's metrics. Each is tried on the start, once for all trials with its data."""
        given = {} if settings.metrics.own is None else settings.metrics.own
        if not isinstance(given, dict):
            raise InputError(
                f'metrics.own is {shown(given)}, and must be a table, as in {{ f1 = "mine:f1" }}.'
            )
        if given and not task.tested:
            raise InputError(
                "metrics.own is scored on the test set, and there is none. Set data.holdout, or "
                "give test data."
            )
        own = {}
        for name, spec in given.items():
            if not _NAME.fullmatch(name) or name.lower() in _TAKEN:
                raise InputError(
                    f"metrics.own: {shown(name)} cannot name a score. Use up to 40 letters, "
                    "digits, hyphens and underscores, and no name that a built-in column has."
                )
            key = f"metrics.own.{name}"
            own[name] = self._builder.build(Family("", key, {}, lambda _, thing: thing), spec)
        asked = repr((task.identity["problem"], task.data_key, [b.identity for b in own.values()]))
        if own and asked not in self._tried:
            metrics = {name: built.component for name, built in own.items()}
            with guarded("metrics.own, called with (outputs, targets)"):
                own_scores(metrics, task.objective, task.landscape.start, self._tasks.data(task))
            self._tried.add(asked)
        return own


def measures_of(
    settings: Settings, own: dict[str, Built], task: Task, honest: Honest | None, goal: Goal | None
) -> Measures:
    if settings.metrics.per_worker and not task.shard_sizes:
        raise InputError(f"metrics.per_worker: {task.name} has no data for a worker to hold.")
    if (compared := settings.compare.metric) not in (None, *_COMPARED, *own):
        advice = suggestion(str(compared), [*_COMPARED, *own])
        raise InputError(f"compare.metric is {shown(compared)}, which is not compared by. {advice}")
    if not settings.metrics.train:
        _check_test_alone(settings, task)
    metrics = {name: built.component for name, built in own.items()}
    if (stop := settings.stop) is not None:
        _check(stop, list(own), task, honest, goal)
    return Measures(metrics, settings.metrics.per_worker, stop, settings.metrics.train, goal)


def _check_test_alone(settings: Settings, task: Task) -> None:
    if not task.tested:
        raise InputError(
            "metrics.train = false leaves only a test set to score, and there is none."
        )
    stop, compare = settings.stop, settings.compare
    for key, metric in ("stop.metric", stop and stop.metric), ("compare.metric", compare.metric):
        if metric in _ON_TRAINING_SAMPLES:
            raise InputError(f"{key} is {metric}, which metrics.train = false does not score.")


def _check(
    stop: Stop, own: list[str], task: Task, honest: Honest | None, goal: Goal | None
) -> None:
    if stop.patience is None and stop.target is None:
        raise InputError("stop needs a patience, a target, or both.")
    if stop.metric not in (*BUILT_IN, *own):
        advice = suggestion(stop.metric, [*BUILT_IN, *own])
        raise InputError(f"stop.metric: {shown(stop.metric)} is not a score. {advice}")
    if stop.metric in SHARES and (stop.target or 0) > 1:
        raise InputError(
            f"stop.target is {stop.target:g}, and {stop.metric} is a share from 0 to 1."
        )
    if stop.metric == "attack_success":
        raise InputError("stop.metric: attack_success is low from the start. Choose another.")
    needs = {
        "a model that predicts classes": (
            ("accuracy", "train_accuracy"),
            task.objective.has_accuracy,
        ),
        "a test set, such as data.holdout gives": (("accuracy", "test_loss"), task.tested),
        "a targeted attack, and test samples for it": (
            TARGETED_METRICS,
            goal and len(goal.victims),
        ),
        "link.attack.source": (("source_accuracy",), goal and goal.poisoning.source is not None),
        "fixed attackers": (HONEST_METRICS, honest is not None),
        "a known optimum": (("distance_sq",), task.landscape.optimum is not None),
        "a known honest optimum": (("honest_distance_sq",), honest and honest.optimum is not None),
    }
    for need, (metrics, met) in needs.items():
        if stop.metric in metrics and not met:
            raise InputError(f"stop.metric: {stop.metric} needs {need}. Choose another.")

"""Finds the corruption probability at which a scenario stops converging.

A seed fixes the data and the draws. Where raising p only adds hits, each seed has a breaking point
of its own, which bisection finds, and the answer is the median of those. Where it does not, all
seeds are tried at the same p, and the answer is where half of them fail.
"""

import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, Literal, TypeAlias, get_args

from annotated_types import Ge, Gt, Le

from byzantine_sim.engines.engine import Engine
from byzantine_sim.errors import InputError, RunError, located
from byzantine_sim.scenario.fields import fill
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import Scenario
from byzantine_sim.scenario.sweep import Variant, variants
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.scores import sign
from byzantine_sim.studies.uncertainty import median_ranks
from byzantine_sim.theory.overrun import at_p
from byzantine_sim.theory.theorem import Probability
from byzantine_sim.theory.verdict import critical_p, unmet_assumption

Metric: TypeAlias = Literal["distance", "loss", "accuracy", "robust_accuracy"]
Bracket: TypeAlias = tuple[float, float]  # a p that converges, and a higher one that does not
_ALWAYS, _NEVER = (-math.inf, -math.inf), (math.inf, math.inf)  # failing, within the range
COLUMNS = {metric: metric for metric in get_args(Metric)} | {"distance": "distance_sq"}
_WORDS = {
    "distance": "‖x − x*‖²",
    "loss": "the loss",
    "accuracy": "the test accuracy",
    "robust_accuracy": "the robust accuracy",
}
_NEEDS = {
    "distance": "a known optimum",
    "accuracy": "classes and a test set",
    "robust_accuracy": "a targeted attack and a test set",
}
_RELATIVE_WIDTH, _LEAST_WIDTH, _USUAL_WAVES = 0.04, 5e-4, 8


@dataclass(frozen=True)
class Options:
    metric: Metric | None = None
    target: float | None = None
    progress: Annotated[float, Gt(0), Le(1)] = 0.5
    seeds: Annotated[int, Ge(1), Le(1000)] = 16
    low: Probability = 0.0
    high: Probability = 1.0


@dataclass(frozen=True)
class Probe:
    """One trial of the search. ``value`` is its final metric, or None if that is not finite."""

    seed: int
    p: float
    value: float | None
    converged: bool


@dataclass(frozen=True)
class BreakingPoint:
    """``p`` is the median of the seeds' breaking points, and ``low`` to ``high`` a confidence
    interval for it. All three are None if there is no breaking point in range.
    """

    p: float | None
    low: float | None
    high: float | None
    predicted: float | None
    message: str
    criterion: str
    metric: str
    title: str
    probes: tuple[Probe, ...] = field(repr=False)
    theory: str = ""  # what ``predicted`` means, or why there is none
    seed_by_seed: bool = True  # or else all seeds were tried at each p


class Search:
    """Checks the scenario and the options at once. Nothing is started until ``run``."""

    def __init__(
        self, scenario: Scenario, given: Mapping[str, Any], tell: Callable[[int], None]
    ) -> None:
        options = self._options = fill(Options, given, "")
        planner = self._planner = Planner(scenario, exploring=True)
        self._table, self._tell = _one_trial(scenario), tell
        first = planner.plan(Variant({}, self._table))
        self._first, self._seeds = first, range(first.seed, first.seed + options.seeds)
        if first.threat.scope.names_links:
            raise InputError(
                "breakdown varies link.p from no attack upwards, and link.workers or link.always "
                "names links that are hit at any p. Remove that key."
            )
        self._high = min(options.high, first.threat.scope.highest_p)
        if options.low >= self._high:
            raise InputError(f"low is {options.low:g}, and must be less than high, {self._high:g}.")
        data = planner.library.fetch(first.data_key)
        tested = bool(data and data.test and first.workers.training.objective.has_accuracy)
        goal = first.measures.goal
        available = {
            "robust_accuracy": tested and goal is not None and len(goal.victims["test"]) > 0,
            "distance": first.known.optimum is not None,
            "accuracy": tested,
            "loss": True,
        }
        self._metric: str = options.metric or next(filter(available.get, available))
        if not available[self._metric]:
            raise InputError(f"The metric {self._metric} needs {_NEEDS[self._metric]}. Use loss.")
        self._sign = sign(COLUMNS[self._metric])  # so that less is better
        self._plans: dict[int, Plan] = {}
        self._targets: dict[int, float] = {}
        self._probes: dict[tuple[int, float], Probe] = {}  # by seed and p

    def run(self) -> BreakingPoint:
        # Inline trials give the actors' bits, and are faster side by side than actors in a row.
        with Engine(self._planner, name="inline") as engine:
            engine.check([self._first])
            self._wave(engine, dict.fromkeys(self._seeds, 0.0))
            nested = self._first.threat.scope.nested_p
            if (self._options.low + self._high) / 2 <= nested:
                brackets = self._seed_by_seed(engine)
                if max(p for _, p in self._probes) <= nested:
                    return self._answer(sorted(brackets).__getitem__, seed_by_seed=True)
            return self._answer(partial(self._all_together, engine), seed_by_seed=False)

    def _seed_by_seed(self, engine: Engine) -> list[Bracket]:
        """For each seed, the two p between which it breaks."""
        bottom = self._wave(engine, dict.fromkeys(self._seeds, self._options.low))
        brackets = {probe.seed: (probe.p, self._high) for probe in bottom if probe.converged}
        # The top of the range is tried only by seeds that never fail below it.
        while open_ones := {s: b for s, b in brackets.items() if _is_wide(*b)}:
            for probe in self._wave(engine, {seed: sum(b) / 2 for seed, b in open_ones.items()}):
                low, high = brackets[probe.seed]
                brackets[probe.seed] = (probe.p, high) if probe.converged else (low, probe.p)
        at_top = {seed: self._high for seed, (_, high) in brackets.items() if high == self._high}
        for probe in self._wave(engine, at_top):
            if probe.converged:
                brackets[probe.seed] = _NEVER
        return [brackets.get(seed, _ALWAYS) for seed in self._seeds]

    def _all_together(self, engine: Engine, rank: int) -> Bracket:
        """The two p between which more than ``rank`` of the seeds come to fail."""

        def holds(p: float) -> bool:
            probes = self._wave(engine, dict.fromkeys(self._seeds, p))
            return sum(not probe.converged for probe in probes) <= rank

        low, high = self._options.low, self._high
        if not holds(low):
            return _ALWAYS
        while _is_wide(low, high):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        return _NEVER if high == self._high and holds(high) else (low, high)

    def _wave(self, engine: Engine, ps: dict[int, float]) -> list[Probe]:
        """Each seed at its p. Only what has not been tried yet is run."""
        untried = (self._plan(*at) for at in ps.items() if at not in self._probes)
        plans = {plan.id: plan for plan in untried}
        values: dict[str, list[float]] = {trial: [] for trial in plans}
        probes = []
        for progress in engine.run(list(plans.values()), lambda plan: None, _USUAL_WAVES):
            plan = plans[progress.trial]
            if progress.status == "failed":
                raise RunError(f"The trial at p = {ps[plan.seed]:g} failed:\n{progress.error}")
            if progress.history is not None:
                values[plan.id] += progress.history.metrics[COLUMNS[self._metric]].tolist()
            if progress.status != "unfinished":
                start, end = values[plan.id][0], values[plan.id][-1]
                end = end if progress.status == "finished" and math.isfinite(end) else math.nan
                probes.append(self._judge(plan.seed, ps[plan.seed], start, end))
                self._tell(len(self._probes) + len(probes))
        self._probes |= {(p.seed, p.p): p for p in sorted(probes, key=lambda probe: probe.seed)}
        return [self._probes[at] for at in ps.items()]

    def _plan(self, seed: int, p: float) -> Plan:
        if seed not in self._plans:
            table = {**self._table, "seed": seed, "metrics": {"every": self._first.rounds}}
            table |= {"stop": None, "compare": {}}  # the criterion is of the last round
            self._plans[seed] = self._planner.plan(Variant({}, table))
        plan = at_p(self._plans[seed], p)
        with located(f"{self._planner.scenario.name}: server.aggregate"):  # f may have grown
            plan.master.recipe.pipeline().check(plan.master.rows, plan.master.recipe.f)
        return plan

    def _judge(self, seed: int, p: float, start: float, end: float) -> Probe:
        if seed not in self._targets:  # a seed's first trial is the unattacked one
            improves = self._sign * end < self._sign * start
            on_the_way = start + self._options.progress * (end - start) if improves else math.nan
            target = self._options.target
            self._targets[seed] = on_the_way if target is None else target
        converged = self._sign * end <= self._sign * self._targets[seed]
        return Probe(seed, p, None if math.isnan(end) else end, converged)

    def _answer(self, ranked: Callable[[int], Bracket], seed_by_seed: bool) -> BreakingPoint:
        """``ranked`` gives the seeds' brackets by their place, lowest first."""
        options, count = self._options, len(self._seeds)
        median = statistics.median(sum(ranked(i)) / 2 for i in ((count - 1) // 2, count // 2))
        rank, miss = median_ranks(count)
        low, high = max(ranked(rank)[0], options.low), min(ranked(count - 1 - rank)[1], self._high)
        predicted, theory = _prediction(self._first)
        found = math.isfinite(median)
        if found:
            message = (
                f"It stops converging at p = {median:.3g} ({1 - 2 * miss:.0%} interval {low:.3g} "
                f"to {high:.3g}, from {count} seed{'s' * (count > 1)})."
            )
        else:
            never = median > 0
            end = self._high if never else options.low
            seeds = sum(at.p == end and at.converged == never for at in self._probes.values())
            fate = "still converge at the top" if never else "do not converge even at the bottom"
            message = (
                f"No breaking point from p = {options.low:g} to {self._high:g}: {seeds} of {count} "
                f"seeds {fate}."
            )
        return BreakingPoint(
            p=median if found else None,
            low=low if found else None,
            high=high if found else None,
            predicted=predicted,
            message=message,
            criterion=self._criterion(),
            metric=self._metric,
            title=self._planner.scenario.title,
            probes=tuple(self._probes.values()),
            theory=theory,
            seed_by_seed=seed_by_seed,
        )

    def _criterion(self) -> str:
        options, metric = self._options, _WORDS[self._metric]
        goal = (
            f"at least {options.progress:.0%} of the way from its start to where it ends unattacked"
            if options.target is None
            else f"at {options.target:g} or better"
        )
        return f"A trial converges if, after {self._first.rounds:,} rounds, {metric} is {goal}."


def _prediction(plan: Plan) -> tuple[float | None, str]:
    """The theorem's breaking point, where the theorem applies."""
    attacked = at_p(plan, plan.threat.scope.highest_p)
    reason = unmet_assumption(attacked)
    if not reason and not attacked.threat.open_links(plan.master.workers).all():
        reason = "the theorem does not tell rejected messages from forged ones"
    if not reason and not plan.threat.scope.lasts(plan.rounds):
        reason = "the threshold is for an attack that lasts the whole run"
    if reason or (p := critical_p(plan)) is None:
        return None, f"Theory predicts no breaking point: {reason or 'no forgery gets through'}."
    return p, (
        f"The effective p reaches the theorem's threshold at p = {p:.4g}. Below that, NSM with "
        "long enough steps converges whatever is sent."
    )


def _one_trial(scenario: Scenario) -> dict[str, Any]:
    """The scenario's only trial, apart from sweeps over p and seed, which the search replaces."""
    sweep = {k: v for k, v in scenario.table["sweep"].items() if k not in ("link.p", "seed")}
    with located(scenario.name):
        trials = list(variants({**scenario.table, "sweep": sweep}))
        if len(trials) > 1:
            key = next(k for k in sweep if trials[0].settings[k] != trials[-1].settings[k])
            raise InputError(f"breakdown takes one trial, and {key} is swept. Use --set {key}=…")
    return trials[0].table


def _is_wide(low: float, high: float) -> bool:
    return high - low > max(_RELATIVE_WIDTH * min(high, 0.4), _LEAST_WIDTH)

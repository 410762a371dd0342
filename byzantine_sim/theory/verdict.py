"""Whether the theorem covers a trial, in plain words."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from byzantine_sim.server.aggregation import Mean
from byzantine_sim.server.domains import Diagonal
from byzantine_sim.server.optimizers import GD, NAG, NSM
from byzantine_sim.server.steps import InverseTime
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.theory import overrun
from byzantine_sim.theory.theorem import theorem_bound, theorem_gamma
from byzantine_sim.workers.problems.analytic import Quartic

Verdict: TypeAlias = Literal["guaranteed", "no guarantee", "expected to fail"]
_OVERWHELMING_NORM = 1e6  # one forged row this long is taken to outweigh all the honest ones


@dataclass(frozen=True)
class Assessment:
    """What theory says of one trial. docs/theory.md explains each field."""

    cos_phi: float | None
    threshold: float | None
    p: float
    effective_p: float
    effective_p_exact: bool
    f: int
    withstands: int
    gamma: float | None
    bound: float | None
    verdict: Verdict
    reason: str


def assess(plan: Plan) -> Assessment:
    master, geometry, recipe = plan.master, plan.geometry, plan.master.recipe
    effective = overrun.probability(plan.threat, master)
    # The theorem counts every round whose mean is not the gradient, even if only a row is missing.
    p = effective.value
    if _only_mean(plan):
        p = overrun.more_hit_than(0, plan.threat, master.workers)
    gamma = None
    if geometry.cos_phi and geometry.threshold and p < geometry.threshold:
        gamma = theorem_gamma(geometry.diameter, geometry.cos_phi, p)
        gamma = gamma if math.isfinite(gamma) else None
    verdict: Verdict
    if reason := _gap(plan, p, gamma):
        failure = _failure(plan, effective.value)
        verdict, reason = ("expected to fail", failure) if failure else ("no guarantee", reason)
    else:
        assert isinstance(recipe.step, InverseTime)
        verdict, gamma = "guaranteed", recipe.step.gamma
        reason = (
            f"the share of disturbed rounds, {p:.3g}, is below the threshold "
            f"{geometry.threshold:.4g}, so the expected ‖x − x*‖² goes to 0, and is at most "
            f"{theorem_bound(gamma, plan.rounds):.3g} after {plan.rounds:,} rounds"
        )
    return Assessment(
        cos_phi=geometry.cos_phi,
        threshold=geometry.threshold,
        p=plan.threat.scope.p,
        effective_p=effective.value,
        effective_p_exact=effective.exact,
        f=recipe.f,
        withstands=overrun.withstood(master),
        gamma=gamma,
        bound=None if gamma is None else theorem_bound(gamma, plan.rounds),
        verdict=verdict,
        reason=reason,
    )


def critical_p(plan: Plan) -> float | None:
    """The ``link.p`` at which the effective p reaches the threshold. None if it never does."""
    threshold = plan.geometry.threshold

    def chance(p: float) -> overrun.Chance:
        there = overrun.at_p(plan, p)
        return overrun.probability(there.threat, there.master)

    low, high = 0.0, plan.threat.scope.highest_p
    if threshold is None or (top := chance(high)).value < threshold:
        return None
    while high - low > high * (1e-9 if top.exact else 5e-3):
        middle = (low + high) / 2
        low, high = (low, middle) if chance(middle).value >= threshold else (middle, high)
    return high


def _only_mean(plan: Plan) -> bool:
    return [type(stage) for stage in plan.master.recipe.stages] == [Mean]


def _gap(plan: Plan, p: float, least_gamma: float | None) -> str:
    """The first of the theorem's assumptions that does not hold, if any."""
    recipe, threat, geometry = plan.master.recipe, plan.threat, plan.geometry
    training, step = plan.workers.training, plan.master.recipe.step
    attacked = threat.scope.p > 0
    noisy = training.batch_size or training.momentum or training.local_steps > 1
    gaps = {
        "the theorem is about nsm": not isinstance(recipe.optimizer, NSM),
        geometry.doubt: bool(geometry.doubt),
        "the domain is unbounded": math.isinf(geometry.diameter),
        "the theorem is about the plain mean, and other rules are biased when shards differ": (
            not _only_mean(plan)
        ),
        "with minibatches, momentum, local steps or a random gradient the messages are not exact "
        "gradients": bool(noisy) or not training.objective.exact,
        "with sampled workers, loss or delay the mean is not the exact gradient": (
            plan.master.sampled < plan.master.workers or bool(threat.loss or threat.delay)
        ),
        "the theorem does not cover an attacked downlink": attacked and threat.attacks("down"),
        "the theorem needs hits that are independent from round to round, and bursts are not": (
            attacked and threat.scope.name == "markov"
        ),
    }
    if reason := next((reason for reason, applies in gaps.items() if applies), ""):
        return reason
    if least_gamma is None:
        return (
            f"the mean is not the exact gradient in a share {p:.3g} of the rounds, which is not "
            f"below the threshold {geometry.threshold:.4g}"
        )
    if not isinstance(step, InverseTime) or step.gamma < least_gamma * (1 - 1e-12):
        return f"the theorem needs steps gamma/t with gamma at least {least_gamma:.4g}"
    return ""


def _failure(plan: Plan, effective: float) -> str:
    """Why this attack, and not just the worst one, should win."""
    recipe, threat, geometry = plan.master.recipe, plan.threat, plan.geometry
    if not all(stage.transparent for stage in recipe.stages):
        return ""
    attack = threat.attack.traits
    whole_rounds = threat.scope.name == "round" and not (threat.delay or threat.authenticate)
    steers = attack.away and plan.known.optimum is not None
    overwhelms = steers and (whole_rounds or (attack.norm or 0) >= _OVERWHELMING_NORM)
    share = f"the adversary decides a share {effective:.3g} of the rounds"
    if isinstance(recipe.optimizer, GD | NAG):
        last_step = (attack.norm or math.inf) * recipe.step(plan.rounds) / plan.master.sampled
        if overwhelms and effective * plan.rounds >= 10 and last_step >= plan.known.reach:
            return f"{share}, and a step that is not normalized lets each undo all progress"
        if whole_rounds and effective * (1 + attack.reversal) > 1:
            return f"{share} at scale {attack.reversal:g}, so the mean step goes uphill"
    if not isinstance(recipe.optimizer, NSM):
        return ""
    if effective > 0.5 and (overwhelms or (whole_rounds and attack.reversal > 0)):
        return f"{share}, which is more than half"
    formula = getattr(plan.workers.training.objective, "formula", None)
    tight = (
        isinstance(formula, Quartic) and isinstance(recipe.domain, Diagonal) and not geometry.doubt
    )
    exact_threshold = 1 / (1 + math.sqrt(len(plan.master.start)))
    pushes_out = overwhelms or (whole_rounds and attack.outward)
    if tight and pushes_out and effective > exact_threshold:
        return f"{share}, above the threshold {exact_threshold:.4g}, which is exact for quartic"
    return ""

"""How often the adversary holds more rows than the server withstands."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from byzantine_sim.link.blind import Drop
from byzantine_sim.link.link import Threat
from byzantine_sim.server.aggregation import Pipeline
from byzantine_sim.server.numerics.vectors import Array
from byzantine_sim.server.screening import lowered_f, screen
from byzantine_sim.simulation.endpoints import MasterSpec
from byzantine_sim.simulation.plan import Plan

_RISK = 0.01  # of exceeding an automatic f, per round


class Chance(NamedTuple):
    value: float
    exact: bool  # or else estimated from random draws


def automatic_f(
    threat: Threat, workers: int, sampled: int, pipeline: Pipeline, capped: bool = False
) -> int:
    scope, most = threat.scope, max(pipeline.max_f(sampled), 0)
    if scope.name == "fixed":
        count = scope.fixed_count(workers)
        return min(count, most) if capped or sampled < workers or not pipeline.uses_f else count
    if not pipeline.uses_f:
        most = min(most, pipeline.tolerance(sampled, 0))
    if (p := _hit_either_way(threat)) == 0 or most == 0:
        return 0
    return int(np.count_nonzero(_binomial_tail(np.arange(most), sampled, p) > _RISK))


def at_p(plan: Plan, p: float) -> Plan:
    """The plan with another ``link.p``. An automatic f follows p, and the step size does not."""
    master, recipe = plan.master, plan.master.recipe
    threat = replace(plan.threat, scope=replace(plan.threat.scope, p=p))
    if plan.automatic_f:
        f = automatic_f(threat, master.workers, master.sampled, recipe.pipeline(), capped=True)
        recipe = replace(recipe, f=f)
    master, known = replace(master, recipe=recipe), replace(plan.known, server=recipe)
    return replace(plan, threat=threat, master=master, known=known)


def probability(threat: Threat, master: MasterSpec) -> Chance:
    """The effective p: the long-run share of rounds in which the rule is overrun."""
    workers, sampled, recipe = master.workers, master.sampled, master.recipe
    pipeline, keyed = recipe.pipeline(), threat.stolen_keys if threat.authenticate else workers
    if threat.scope.p == 0 or not keyed or not threat.attack.traits.reaches_rule:
        return Chance(0.0, exact=True)
    if not (threat.loss or threat.delay or sampled < workers or keyed < workers):
        tolerance = pipeline.tolerance(workers, recipe.f)
        return Chance(more_hit_than(tolerance, threat, workers), exact=True)
    without_attack = replace(threat, attack=Drop())  # the draws are shared by all attacks
    outcomes, shares = _outcomes(without_attack, workers, sampled, keyed, recipe.max_staleness)
    overrun = [
        bad > 0 and bad > pipeline.tolerance(used, lowered_f(recipe.f, rejected))
        for used, bad, rejected in outcomes.tolist()
    ]
    return Chance(min(float(shares[overrun].sum()), 1.0), exact=False)


def more_hit_than(count: int, threat: Threat, workers: int) -> float:
    """The share of rounds in which more than ``count`` links are hit."""
    if threat.scope.name == "fixed":
        return float(threat.scope.fixed_count(workers) > count)
    if threat.scope.name == "round":
        return _hit_either_way(threat) if count < workers else 0.0
    return float(_binomial_tail(np.array(count), workers, _hit_either_way(threat)))


def _hit_either_way(threat: Threat) -> float:
    return 1 - (1 - threat.scope.p) ** 2 if threat.direction == "both" else threat.scope.p


def _binomial_tail(counts: Array, n: int, p: float) -> Array:
    from scipy.special import bdtrc

    return np.asarray(bdtrc(counts, n, p))


@lru_cache(maxsize=256)
def _outcomes(
    threat: Threat, workers: int, sampled: int, keyed: int, max_staleness: int | None
) -> tuple[Array, Array]:
    """The distinct counts of (used, bad, rejected) rows in a round, and the share of each.

    All rounds are drawn at once, and their messages go through the master's screening with no
    payload. The theorem's step can depend on the estimate, so other draws would change results.
    """
    rng, scope = np.random.default_rng(0), threat.scope
    rounds, _ = shape = int(np.clip(600_000 // workers, 200, 30_000)), workers

    def hits(attacked: bool) -> Array:
        if scope.name == "fixed":
            hit = scope.fixed_links(workers)
        else:  # in any one round, a Markov link is hit as often as an independent one
            hit = rng.random((rounds, 1) if scope.name == "round" else shape) < scope.p
        return np.broadcast_to(hit & attacked, shape)

    up, down = hits(threat.attacks("up")), hits(threat.attacks("down"))
    sealed = np.arange(workers) >= keyed
    asked = rng.permuted(np.broadcast_to(np.arange(workers) < sampled, shape), axis=1)
    sent = np.flatnonzero(asked & ~(down & sealed) & (rng.random(shape) >= threat.loss))
    ages = rng.integers(threat.delay + 1, size=up.size)[sent]
    # Each link counts as another worker in each round of arrival, so one call screens them all.
    arrivals = (sent + ages * workers) % up.size
    order = np.argsort(arrivals * (threat.delay + 1) - ages, kind="stable")
    sent, ages, arrivals = sent[order], ages[order], arrivals[order]
    authentic = ~(up & sealed).ravel()[sent]
    screening = screen(np.empty((len(sent), 0)), arrivals, 0, authentic, ages, max_staleness)
    used, rejected = screening[:2] if screening else (np.arange(len(sent)), sent[:0])
    bad = used[(up | down).ravel()[sent[used]]]
    counts = [np.bincount(arrivals[r] // workers, minlength=rounds) for r in (used, bad, rejected)]
    extent = [int(column.max()) + 1 for column in counts]
    codes, times = np.unique(np.ravel_multi_index(counts, extent), return_counts=True)
    return np.column_stack(np.unravel_index(codes, extent)), times / rounds

"""How often the adversary holds more rows than the server withstands."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from byzantine_sim.link.blind import Constant, Drop
from byzantine_sim.link.link import Threat
from byzantine_sim.link.scopes import Scope
from byzantine_sim.server.aggregation import Pipeline
from byzantine_sim.server.master import Recipe
from byzantine_sim.server.numerics.vectors import Array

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
    p = 1 - (1 - scope.p) ** 2 if threat.direction == "both" else scope.p
    if p == 0 or most == 0:
        return 0
    return int(np.count_nonzero(_binomial_tail(np.arange(most), sampled, p) > _RISK))


def probability(threat: Threat, workers: int, sampled: int, recipe: Recipe) -> Chance:
    """The effective p: the long-run share of rounds in which the rule is overrun."""
    scope, attack, pipeline = threat.scope, threat.attack, recipe.pipeline()
    screened = isinstance(attack, Constant) and not math.isfinite(attack.value)
    sealed = threat.authenticate and not threat.stolen_keys
    if scope.p == 0 or screened or sealed or isinstance(attack, Drop):
        return Chance(0.0, True)
    keyed = threat.stolen_keys if threat.authenticate else workers
    if not (threat.loss or threat.delay or sampled < workers or keyed < workers):
        tolerance = pipeline.tolerance(workers, recipe.f)
        return Chance(more_hit_than(tolerance, scope, workers, threat.direction == "both"), True)
    without_attack = replace(threat, attack=Drop())  # the draws are shared by all attacks
    outcomes, shares = _outcomes(without_attack, workers, sampled, keyed, recipe.max_staleness)
    overrun = [
        bad > 0 and bad > pipeline.tolerance(used, max(recipe.f - rejected, 0))
        for used, bad, rejected in outcomes.tolist()
    ]
    return Chance(min(float(shares[overrun].sum()), 1.0), False)


def more_hit_than(count: int, scope: Scope, workers: int, both_ways: bool = False) -> float:
    """The share of rounds in which more than ``count`` links are hit."""
    p = 1 - (1 - scope.p) ** 2 if both_ways else scope.p
    if scope.name == "fixed":
        return float(scope.fixed_count(workers) > count)
    if scope.name == "round":
        return p if count < workers else 0.0
    return float(_binomial_tail(np.array(count), workers, p))


def _binomial_tail(counts: Array, n: int, p: float) -> Array:
    from scipy.special import bdtrc

    return np.asarray(bdtrc(counts, n, p))


@lru_cache(maxsize=256)
def _outcomes(
    threat: Threat, workers: int, sampled: int, keyed: int, max_staleness: int | None
) -> tuple[Array, Array]:
    """The distinct counts of (used, bad, rejected) rows in a round, and the share of each."""
    rng, scope = np.random.default_rng(0), threat.scope
    shape = int(np.clip(600_000 // workers, 200, 30_000)), workers

    def hits(attacked: bool) -> Array:
        if scope.name == "fixed":
            hit = np.arange(workers) >= workers - scope.fixed_count(workers)
        else:  # in any one round, a Markov link is hit as often as an independent one
            hit = rng.random((shape[0], 1) if scope.name == "round" else shape) < scope.p
        return np.broadcast_to(hit & attacked, shape)

    up, down = hits(threat.attacks("up")), hits(threat.attacks("down"))
    sealed = np.arange(workers) >= keyed
    asked = rng.permuted(np.broadcast_to(np.arange(workers) < sampled, shape), axis=1)
    sent = asked & ~(down & sealed) & (rng.random(shape) >= threat.loss)
    delays = rng.integers(threat.delay + 1, size=shape)
    rows, links = np.nonzero(sent)
    ages = delays[sent]
    arrivals, forged = (rows + ages) % shape[0], (up & sealed)[sent]
    rejected = np.bincount(arrivals[forged], minlength=shape[0])
    # Twice the age, plus one if bad: the least of these is the worker's newest message.
    valid = ~forged & (ages <= (threat.delay if max_staleness is None else max_staleness))
    nothing = 2 * threat.delay + 2
    newest = np.full(shape, nothing)
    np.minimum.at(newest, (arrivals[valid], links[valid]), (2 * ages + (up | down)[sent])[valid])
    counts = (newest < nothing).sum(axis=1), (newest % 2).sum(axis=1), rejected
    extent = workers + 1, workers + 1, int(rejected.max()) + 1
    codes, times = np.unique(np.ravel_multi_index(counts, extent), return_counts=True)
    return np.column_stack(np.unravel_index(codes, extent)), times / shape[0]

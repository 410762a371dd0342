"""Which of a run's settings did best, for the terminal and the report."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from byzantine_sim.storage.records import RunRecord
from byzantine_sim.studies.groups import ATTACK, Group, badness, grouped
from byzantine_sim.studies.tuning import at_their_best

_MISHAPS = ("diverged", "overflowed", "failed", "unfinished")


@dataclass(frozen=True)
class Rank:
    """A defence, its worst median over the attacks, and the attack and group that gave it.

    ``worst`` is NaN if some attack has no result, since that one could be the worst.
    ``condition`` has the swept settings of the link under which it is ranked, if there are any.
    """

    condition: str
    defence: str
    worst: float
    attack: str
    group: Group


def groups(result: RunRecord) -> list[Group]:
    """In the sweep's order. With ``best_of``, each is at its best value of those keys."""
    if tuned := result.summary.get("best_of"):
        return at_their_best(result.trials, result.candidates, tuned, main_metric(result))
    return grouped(result.trials)


def axes(among: Sequence[Group]) -> dict[str, list[str]]:
    """Each swept key but the seed, with the labels of its values."""
    return {key: list(dict.fromkeys(g.labels[key] for g in among)) for key in among[0].labels}


def main_metric(result: RunRecord) -> str:
    """``compare.metric``, robust or test accuracy, ``distance_sq``, loss: the first all have."""
    every = grouped(result.trials)
    scored = [group for group in every if group.ended] or [
        g for g in every if g.has("loss") or g.has("test_loss")
    ]

    def shared(metric: str) -> bool:
        recorded = all(metric in trial.final for group in scored for trial in group.ended)
        return bool(scored) and recorded and all(group.has(metric) for group in scored)

    wanted = filter(None, (asked_metric(result), "robust_accuracy", "accuracy", "distance_sq"))
    untrained = not any(group.has("loss") for group in scored) and shared("test_loss")
    return next(filter(shared, wanted), "test_loss" if untrained else "loss")


def asked_metric(result: RunRecord) -> str | None:
    metric: str | None = result.scenario.get("compare", {}).get("metric")
    return metric


def best_first(among: Sequence[Group], metric: str) -> list[Group]:
    return sorted(among, key=lambda group: badness(group.final(metric).median, metric))


def defence_keys(among: Sequence[Group]) -> list[str]:
    """The keys that set a tournament's entrants apart. Empty if the sweep is no tournament."""
    keys = list(among[0].settings)
    return [key for key in keys if key != ATTACK] if ATTACK in keys else []


def ranking(result: RunRecord) -> list[Rank] | None:
    """The defences under each condition, best worst case first. None unless attacks and something
    else are swept.
    """
    every, metric = groups(result), main_metric(result)
    if not (keys := defence_keys(every)):
        return None
    # A defence cannot choose how it is hit, so it competes only with those that are hit alike.
    own = [key for key in keys if not key.startswith("link.") or key == "link.authenticate"] or keys
    given = [key for key in keys if key not in own]
    worst_met = {group.label(keys): group for group in every}
    for group in best_first(every, metric):
        worst_met[group.label(keys)] = group
    ranks = [
        Rank(
            condition=group.label(given),
            defence=group.label(own),
            worst=group.final(metric).median,
            attack=group.labels[ATTACK],
            group=group,
        )
        for group in worst_met.values()
    ]
    return [
        rank
        for rivals in by_condition(ranks).values()
        for rank in sorted(rivals, key=lambda rank: badness(rank.worst, metric))
    ]


def by_condition(ranks: Sequence[Rank]) -> dict[str, list[Rank]]:
    found: dict[str, list[Rank]] = {}
    for rank in ranks:
        found.setdefault(rank.condition, []).append(rank)
    return found


def winners(rivals: Sequence[Rank]) -> list[Rank]:
    """The first of one condition's ranks, and those that differ from it only by rounding."""
    best = rivals[0].worst
    return [rank for rank in rivals if math.isfinite(best) and math.isclose(rank.worst, best)]


def outcomes(among: Sequence[Group], metric: str) -> Counter[str]:
    """Trials by status, but ``overflowed`` for one that finished with the metric not finite."""
    counts: Counter[str] = Counter()
    for group in among:
        counts.update(trial.status for trial in group.trials)
        lacking = sum(t.status == "finished" and t.final.get(metric) is None for t in group.trials)
        if lacking and group.has(metric):
            counts.update(finished=-lacking, overflowed=lacking)
    return +counts


def mishaps(among: Sequence[Group], metric: str) -> str:
    """``2 diverged, 1 failed``, or nothing if all went well."""
    counts = outcomes(among, metric)
    return ", ".join(f"{counts[status]:,} {status}" for status in _MISHAPS if counts[status])

"""Which of a run's settings did best, in numbers and words, for the terminal and the report."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from byzantine_sim.labels import number
from byzantine_sim.storage.records import RunRecord
from byzantine_sim.studies.groups import ATTACK, Group, badness, grouped, metric_name
from byzantine_sim.studies.tuning import at_their_best

_MISHAPS = ("diverged", "overflowed", "failed", "unfinished")


@dataclass(frozen=True)
class Rank:
    """A defence, its worst median over the attacks, and the attack and group that gave it.

    ``worst`` is NaN if some attack has no result, since that one could be the worst.
    """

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
    """``compare.metric``, test accuracy, ``distance_sq`` or loss: the first that all have."""
    every = grouped(result.trials)
    scored = [group for group in every if group.ended] or [g for g in every if g.has("loss")]

    def shared(metric: str) -> bool:
        recorded = all(metric in trial.final for group in scored for trial in group.ended)
        return bool(scored) and recorded and all(group.has(metric) for group in scored)

    wanted = filter(None, (asked_metric(result), "accuracy", "distance_sq"))
    return next(filter(shared, wanted), "loss")


def asked_metric(result: RunRecord) -> str | None:
    metric: str | None = result.scenario.get("compare", {}).get("metric")
    return metric


def best_first(among: Sequence[Group], metric: str) -> list[Group]:
    return sorted(among, key=lambda group: badness(group.final(metric).median, metric))


def defence_keys(among: Sequence[Group]) -> list[str]:
    """The keys that set a tournament's defences apart. Empty if the sweep is no tournament."""
    keys = list(among[0].settings)
    return [key for key in keys if key != ATTACK] if ATTACK in keys else []


def ranking(result: RunRecord) -> list[Rank] | None:
    """The defences, best worst case first. None unless attacks and something else are swept."""
    every, metric = groups(result), main_metric(result)
    if not (keys := defence_keys(every)):
        return None
    worst_met = {group.label(keys): group for group in every}
    for group in best_first(every, metric):
        worst_met[group.label(keys)] = group
    ranks = [
        Rank(defence, group.final(metric).median, group.labels[ATTACK], group)
        for defence, group in worst_met.items()
    ]
    return sorted(ranks, key=lambda rank: badness(rank.worst, metric))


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


def headline(result: RunRecord) -> str:
    """The answer in a sentence or two."""
    every, metric, ranks = groups(result), main_metric(result), ranking(result)
    if not any(group.ended for group in every):
        answer = "No trial has a result."
    elif ranks:
        answer = _best_defence(ranks, metric, len(axes(every)[ATTACK]))
    else:
        answer = _best_group(best_first(every, metric), metric)
    if tuned := result.summary.get("best_of"):
        answer += f" Results are at the best {' and '.join(tuned)}, chosen on other seeds."
    count, trouble = sum(len(group.trials) for group in every), mishaps(every, metric)
    if not trouble or (count == 1 and every[0].trials[0].status == "diverged"):
        return answer
    return f"{answer} Of {count:,} trial{'s' * (count > 1)}: {trouble}."


def _best_group(ordered: Sequence[Group], metric: str) -> str:
    best, name = ordered[0], metric_name(metric)
    median, low, high = best.final(metric)
    if len(ordered) == len(best.trials) == 1 and best.trials[0].status == "diverged":
        return f"The trial diverged in round {best.trials[0].rounds:,}."
    if not math.isfinite(median):
        which = "No setting has a" if len(ordered) > 1 else "There is no"
        return f"{which} finite {'median ' * (len(best.ended) > 1)}{name} at the end."
    value = f"{name} = {number(median)}"
    if len(best.ended) > 1:
        value += f" (median of {len(best.ended):,} seeds, {best.text(low)} to {best.text(high)})"
    if len(ordered) == 1:
        fewest, most = (pick(trial.rounds for trial in best.ended) for pick in (min, max))
        reasons = [trial.stopped for trial in best.ended if trial.stopped]
        rounds = f"{fewest:,} to " * (bool(reasons) and fewest < most) + f"{most:,}"
        why = f" It stopped as {reasons[0]}." if len(reasons) == len(best.ended) == 1 else ""
        return f"After {rounds} rounds, {value}.{why}"
    if ties := sum(group.final(metric).median == median for group in ordered[1:]):
        return f"{best.label()} and {_others(ties)} tied for best, with {value}."
    second = ordered[1]
    if not second.ended:
        return f"Only {best.label()} has a result: {value}."
    after = second.final(metric)
    overlap = ", and their seeds' ranges overlap" * (after.low <= high and low <= after.high)
    return (
        f"{best.label()} ended best, with {value}; next is {second.label()} "
        f"({second.text(after.median)}){overlap}."
    )


def _best_defence(ranks: Sequence[Rank], metric: str, attacks: int) -> str:
    best = ranks[0]
    if math.isnan(best.worst):
        return "No defence has a result against every attack."
    if math.isinf(best.worst):
        return f"No defence kept a finite {metric_name(metric)} against every attack."
    ties = sum(rank.worst == best.worst for rank in ranks[1:])
    who = f"{best.defence} and {_others(ties)} share" if ties else f"{best.defence} has"
    if (known := sum(not math.isnan(rank.worst) for rank in ranks)) < len(ranks):
        who = f"Only {known:,} of {len(ranks):,} defences met every attack. Of those, {who}"
    seeds = len(best.group.ended)
    answer = (
        f"{who} the best worst case over {attacks:,} attack{'s' * (attacks > 1)}: "
        f"{metric_name(metric)} = {number(best.worst)} under {best.attack}"
        + f" (median of {seeds:,} seeds)"
        * (seeds > 1)
    )
    if ties or len(ranks) == 1 or math.isnan((second := ranks[1]).worst):
        return f"{answer}."
    own, other = best.group.final(metric), second.group.final(metric)
    overlap = ", and their seeds' ranges overlap" * (
        other.low <= own.high and own.low <= other.high
    )
    return f"{answer}; next is {second.defence} ({second.group.text(second.worst)}){overlap}."


def _others(count: int) -> str:
    return f"{count:,} other{'s' * (count > 1)}"

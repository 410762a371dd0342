"""A run's answer in a sentence or two."""

import math
from collections import Counter
from collections.abc import Sequence

from byzantine_sim.labels import number
from byzantine_sim.storage.records import RunRecord
from byzantine_sim.studies import backdoors
from byzantine_sim.studies.comparison import (
    Rank,
    axes,
    best_first,
    by_condition,
    groups,
    main_metric,
    mishaps,
    ranking,
    winners,
)
from byzantine_sim.studies.groups import ATTACK, Group, metric_name

_MOST_CONDITIONS = 3  # that get a sentence each


def headline(result: RunRecord) -> str:
    every, metric, ranks = groups(result), main_metric(result), ranking(result)
    if not any(group.ended for group in every):
        answer = "No trial has a result."
    elif ranks:
        answer = _best_defences(ranks, metric, len(axes(every)[ATTACK]))
    else:
        ordered = best_first(every, metric)
        answer = _best_group(ordered, metric) + backdoors.sentence(
            ordered[0], metric, len(every) > 1
        )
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


def _best_defences(ranks: Sequence[Rank], metric: str, attacks: int) -> str:
    apart = by_condition(ranks)
    if len(apart) <= _MOST_CONDITIONS:
        return " ".join(
            f"With {condition}: " * bool(condition) + _best_defence(own, metric, attacks)
            for condition, own in apart.items()
        )
    wins = Counter(rank.defence for rivals in apart.values() for rank in winners(rivals))
    counts = "; ".join(f"{defence} in {count:,}" for defence, count in wins.most_common())
    return f"Of {len(apart):,} conditions, the best worst case belongs to {counts or 'no defence'}."


def _best_defence(ranks: Sequence[Rank], metric: str, attacks: int) -> str:
    best = ranks[0]
    if math.isnan(best.worst):
        return "No defence has a result against every attack."
    if math.isinf(best.worst):
        return f"No defence kept a finite {metric_name(metric)} against every attack."
    ties = len(winners(ranks)) - 1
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

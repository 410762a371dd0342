"""Which of a run's settings did best, in numbers and words, for the terminal and the report.

A trial that diverged, or whose metric overflowed, counts as the worst there is: infinite, and for
an accuracy minus infinite, so that no median passes it off as a measurement. Failed and unfinished
trials have no value. They are left out, and counted.
"""

import json
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from byzantine_sim.labels import number, value_label
from byzantine_sim.storage.records import RunRecord, Trial

ATTACK = "link.attack"
METRIC_NAMES = {
    "accuracy": "test accuracy",
    "distance_sq": "‖x − x*‖²",
    "loss": "training loss",
    "test_loss": "test loss",
    "train_accuracy": "training accuracy",
}
_MISHAPS = ("diverged", "overflowed", "failed", "unfinished")


class Spread(NamedTuple):
    median: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Group:
    """Trials that differ only in their seed. ``labels`` has each of ``settings`` in words."""

    settings: dict[str, Any]
    trials: list[Trial]
    labels: dict[str, str]

    @property
    def ended(self) -> list[Trial]:
        """The trials that have a result."""
        return [trial for trial in self.trials if trial.status in ("finished", "diverged")]

    def label(self, keys: Sequence[str] | None = None) -> str:
        """These settings, or all, in words. A value is named unless it speaks for itself."""
        return ", ".join(
            f"{key.rpartition('.')[2]} = {self.labels[key]}"
            if _needs_name(self.settings[key])
            else self.labels[key]
            for key in (self.settings if keys is None else keys)
        )

    def has(self, metric: str) -> bool:
        """Whether the metric applies. The summary has None also for one that overflowed."""
        if any(trial.final.get(metric) is not None for trial in self.trials):
            return True
        scored = (self.ended or self.trials)[0]
        return not all(map(math.isnan, scored.metrics[metric]))

    def final(self, metric: str) -> Spread:
        """Median, least and greatest over the seeds. NaN if no trial has a value."""
        if not self.ended or not self.has(metric):
            return Spread(math.nan, math.nan, math.nan)
        values = sorted(final_value(trial, metric) for trial in self.ended)
        below, above = values[(len(values) - 1) // 2], values[len(values) // 2]
        return Spread(below if below == above else below / 2 + above / 2, values[0], values[-1])

    def text(self, value: float) -> str:
        """One of this group's values in words."""
        if not math.isinf(value):
            return number(value)
        return "diverged" if any(t.status == "diverged" for t in self.trials) else "overflowed"


@dataclass(frozen=True)
class Rank:
    """A defence, its worst median over the attacks, and the attack and group that gave it.

    ``worst`` is NaN if some attack has no result, since that one could be the worst.
    """

    defence: str
    worst: float
    attack: str
    group: Group


def worst_value(metric: str) -> float:
    return -math.inf if metric.endswith("accuracy") else math.inf


def final_value(trial: Trial, metric: str) -> float:
    """For a trial that has ended, and a metric that applies to it."""
    value = trial.final.get(metric)
    return worst_value(metric) if value is None or trial.status == "diverged" else value


def badness(value: float, metric: str) -> tuple[bool, float]:
    """Sorts the best value first and an unknown one last."""
    unknown = math.isnan(value)
    return unknown, 0.0 if unknown else value * math.copysign(1, worst_value(metric))


def groups(result: RunRecord) -> list[Group]:
    """In the sweep's order."""
    found: dict[str, Group] = {}
    for trial in result.trials:
        settings = {key: value for key, value in trial.settings.items() if key != "seed"}
        if (written := json.dumps(settings)) not in found:
            labels = {key: value_label(value) for key, value in settings.items()}
            found[written] = Group(settings, [], labels)
        found[written].trials.append(trial)
    return list(found.values())


def axes(among: Sequence[Group]) -> dict[str, list[str]]:
    """Each swept key but the seed, with the labels of its values."""
    return {key: list(dict.fromkeys(g.labels[key] for g in among)) for key in among[0].labels}


def main_metric(result: RunRecord) -> str:
    """Test accuracy, else ``distance_sq``, else loss: the first that all the trials have."""
    every = groups(result)
    scored = [group for group in every if group.ended] or [g for g in every if g.has("loss")]
    shared = (m for m in ("accuracy", "distance_sq") if scored and all(g.has(m) for g in scored))
    return next(shared, "loss")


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
    count, trouble = sum(len(group.trials) for group in every), mishaps(every, metric)
    if not trouble or (count == 1 and result.trials[0].status == "diverged"):
        return answer
    return f"{answer} Of {count:,} trial{'s' * (count > 1)}: {trouble}."


def _best_group(ordered: Sequence[Group], metric: str) -> str:
    best, name = ordered[0], METRIC_NAMES[metric]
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
        return f"After {max(t.rounds for t in best.ended):,} rounds, {value}."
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
        return f"No defence kept a finite {METRIC_NAMES[metric]} against every attack."
    ties = sum(rank.worst == best.worst for rank in ranks[1:])
    who = f"{best.defence} and {_others(ties)} share" if ties else f"{best.defence} has"
    if (known := sum(not math.isnan(rank.worst) for rank in ranks)) < len(ranks):
        who = f"Only {known:,} of {len(ranks):,} defences met every attack. Of those, {who}"
    seeds = len(best.group.ended)
    answer = (
        f"{who} the best worst case over {attacks:,} attack{'s' * (attacks > 1)}: "
        f"{METRIC_NAMES[metric]} = {number(best.worst)} under {best.attack}"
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


def _needs_name(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_needs_name, value))
    if isinstance(value, dict):
        return "name" not in value
    return not isinstance(value, str) or value == "auto"

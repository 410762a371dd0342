"""What ``[compare]`` sets beside each result: as columns, as warnings and as data."""

import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from byzantine_sim.storage.records import RunRecord
from byzantine_sim.studies.comparison import (
    asked_metric,
    by_condition,
    defence_keys,
    groups,
    main_metric,
    mishaps,
    ranking,
)
from byzantine_sim.studies.groups import Group, badness


class Column(NamedTuple):
    """``cells`` has for each group a text, and a remark on it that may be empty."""

    heading: str
    cells: list[tuple[str, str]]


def chosen_columns(result: RunRecord, shown: Sequence[Group]) -> list[Column]:
    """The values at which the groups are shown, if any were chosen."""
    tuned = ", ".join(result.summary.get("best_of", ()))
    cells = [(group.choice.label("\n"), "") for group in shown if group.choice]
    return [Column(f"best {tuned}", cells)] if cells else []


def control_columns(shown: Sequence[Group], metric: str) -> list[Column]:
    """The metric with no attack: at the same values, and at those that are then the best."""
    if not any(map(is_attacked, shown)):
        return []
    same = [_cell(control, metric) for group in shown if (control := group.control)]
    retuned = [
        _cell(best, metric, "best: " + best.choice.label("\n"))
        for group in shown
        if group.choice and (best := group.choice.best_control) and best.choice
    ]
    columns = Column("no attack", same), Column("no attack, retuned", retuned)
    return [column for column in columns if column.cells]


def written_columns(shown: Sequence[Group], metric: str) -> list[Column]:
    """The metric at the scenario's own values, where a grid replaced them."""
    cells = []
    for group in shown:
        if not (group.choice and (own := group.choice.as_written)):
            return []
        control = own.control if is_attacked(own) else None
        remark = f"no attack: {control.median_text(metric)}" if control else ""
        cells.append(_cell(own, metric, remark))
    return [Column("as written", cells)]


def warnings(result: RunRecord) -> list[str]:
    """Reasons to doubt that the comparison is fair."""
    every, metric = groups(result), main_metric(result)
    keys = defence_keys(every) or None
    found = (
        f"{name}: {doubt}." if (name := group.label(keys)) else f"{doubt[0].upper()}{doubt[1:]}."
        for group in every
        for doubt in _doubts(group, metric)
    )
    lacking = f"Not every trial has {asked_metric(result)}, so {metric} is compared."
    unlike = (
        "Defences that are hit at different p are ranked together. To rank them apart, sweep "
        "link.p by itself and not within the cases."
    )
    idle = (
        "A model that learns nothing has a low attack_success too. By robust_accuracy, a defence "
        "must both learn and resist."
    )
    blind = (
        "Not every attack is targeted, so the ranking is by a score that a backdoor leaves as it "
        "is. Sweep the targeted attacks by themselves."
    )
    targeted = {group.has("attack_success") for group in every}
    general = {
        blind: len(targeted) > 1 and bool(keys),
        idle: metric == "attack_success",
        lacking: asked_metric(result) not in (None, metric),
        unlike: _hit_unlike(result),
    }
    return [text for text, applies in general.items() if applies] + list(dict.fromkeys(found))


def as_data(result: RunRecord) -> dict[str, Any] | None:
    """The summary's ``comparison``. None if the scenario asks for none."""
    if not (result.summary.get("best_of") or result.trials[0].control or asked_metric(result)):
        return None
    every, metric = groups(result), main_metric(result)
    settings = [{"settings": group.settings, **_entry(group, metric)} for group in every]
    return {"metric": metric, "settings": settings, "warnings": warnings(result)}


def _entry(group: Group, metric: str) -> dict[str, Any]:
    entry: dict[str, Any] = {
        **group.final(metric)._asdict(),
        "diverged": sum(trial.status == "diverged" for trial in group.trials),
        "seeds": [trial.seed for trial in group.trials],
        "ids": [trial.summary["id"] for trial in group.trials],
    }
    related = {"control": group.control}
    if choice := group.choice:
        entry |= {"chosen": choice.values, "at_edge": bool(choice.edges)}
        related |= {"best_control": choice.best_control, "as_written": choice.as_written}
    return entry | {name: _entry(other, metric) for name, other in related.items() if other}


def _hit_unlike(result: RunRecord) -> bool:
    if "link.p" in result.trials[0].settings:
        return False
    return any(
        len({rank.group.trials[0].summary["prediction"]["p"] for rank in rivals}) > 1
        for rivals in by_condition(ranking(result) or ()).values()
    )


def _doubts(group: Group, metric: str) -> Iterator[str]:
    choice = group.choice
    control = (choice and choice.best_control) or group.control
    yield from choice.edges if choice else ()
    if choice and not any(choice.values):
        yield "no grid fits it, so it is not tuned"
    metric = "accuracy" if metric == "attack_success" else metric
    if control and control.ended and control.has(metric) and is_attacked(group):
        start = statistics.median(float(trial.metrics[metric][0]) for trial in control.ended)
        if badness(control.final(metric).median, metric) >= badness(start, metric):
            yield "it ends no better than it starts even with no attack, so the attack is not why"


def _cell(group: Group, metric: str, remark: str = "") -> tuple[str, str]:
    partly = "" if len(group.ended) == len(group.trials) else mishaps([group], metric)
    return group.median_text(metric), "\n".join(filter(None, [remark, partly]))


def is_attacked(group: Group) -> bool:
    return any(trial.summary["prediction"]["p"] for trial in group.trials)

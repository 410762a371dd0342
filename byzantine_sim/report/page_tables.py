"""The pages' tables and lists, as plain text for the templates to escape."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from byzantine_sim.storage.records import RunRecord
from byzantine_sim.studies.comparison import (
    METRIC_NAMES,
    Group,
    Rank,
    best_first,
    mishaps,
    outcomes,
)

_MOST_ROWS, _MOST_ERRORS, _MOST_NOTES = 500, 10, 5


class Cell(NamedTuple):
    """``kind`` is a CSS class, and ``aside`` is said in small print."""

    text: str
    kind: str = ""
    aside: str = ""


class Table(NamedTuple):
    """``rows`` are the first of ``total``."""

    head: list[Cell]
    rows: list[list[Cell]]
    total: int


def settings_table(every: Sequence[Group], metric: str) -> Table:
    several = any(len(group.trials) > 1 for group in every)
    others = [] if metric == "loss" else ["loss"]
    head = [Cell(key) for key in every[0].settings]
    head += [Cell(f"final {METRIC_NAMES[metric]}", "number", "median" * several)]
    head += [Cell("range", "number")] * several
    head += [Cell(METRIC_NAMES[other], "number", "median" * several) for other in others]
    rows = [
        [
            *map(Cell, group.labels.values()),
            _median(group, metric),
            *[_range(group, metric)] * several,
            *(_median(group, other) for other in others),
            _trials(group, metric),
            _theory(group),
        ]
        for group in best_first(every, metric)[:_MOST_ROWS]
    ]
    return Table([*head, Cell("trials"), Cell("theory")], rows, len(every))


def ranking_table(ranks: Sequence[Rank], metric: str) -> Table:
    head = [
        Cell("defence"),
        Cell("worst case", "number", f"median final {METRIC_NAMES[metric]}"),
        Cell("range", "number"),
        *map(Cell, ("under attack", "trials", "theory")),
    ]
    rows = [
        [
            Cell(rank.defence),
            _median(rank.group, metric),
            _range(rank.group, metric),
            Cell(rank.attack),
            _trials(rank.group, metric),
            _theory(rank.group),
        ]
        for rank in ranks[:_MOST_ROWS]
    ]
    return Table(head, rows, len(ranks))


def notes(result: RunRecord) -> list[str]:
    found = list(dict.fromkeys(t.summary["note"] for t in result.trials if t.summary.get("note")))
    more = len(found) - _MOST_NOTES
    return found[:_MOST_NOTES] + [f"summary.json has {more:,} more notes."] * (more > 0)


def errors(every: Sequence[Group]) -> tuple[list[tuple[str, str]], int]:
    """The first distinct errors, each with the trials that had it, and how many more there are."""
    found: dict[str, list[str]] = {}
    for group in every:
        for trial in group.trials:
            if trial.status == "failed":
                name = ", ".join(filter(None, [group.label(), f"seed {trial.seed}"]))
                found.setdefault(trial.error or "", []).append(name)
    listed = [
        ("; ".join(names[:3]) + f"; and {len(names) - 3:,} more" * (len(names) > 3), error)
        for error, names in found.items()
    ]
    return listed[:_MOST_ERRORS], len(listed[_MOST_ERRORS:])


def phases(result: RunRecord) -> list[tuple[str, float, float]]:
    """Each phase with its seconds and its share of them all, longest first."""
    seconds = {k: v for k, v in result.summary["seconds"].items() if k != "wall"}
    total = sum(seconds.values())
    return [(k, v, v / total) for k, v in sorted(seconds.items(), key=lambda kv: -kv[1]) if total]


def _median(group: Group, metric: str) -> Cell:
    return Cell(group.text(group.final(metric).median), "number")


def _range(group: Group, metric: str) -> Cell:
    _, low, high = group.final(metric)
    text = f"{group.text(low)} to {group.text(high)}" if low < high else "–"
    return Cell(text, "number")


def _trials(group: Group, metric: str) -> Cell:
    finished = outcomes([group], metric)["finished"]
    trouble = mishaps([group], metric)
    text = ", ".join(filter(None, [f"{finished:,} finished" * bool(finished), trouble]))
    return Cell(text.replace(", ", ",\n"), "count trouble" if trouble else "count")


def _theory(group: Group) -> Cell:
    """Seeds draw their own data, so their thresholds and even their verdicts can differ."""
    predictions = [trial.summary["prediction"] for trial in group.trials]
    counts = Counter(prediction["verdict"] for prediction in predictions)
    verdicts = [f"{v} ({n:,} of {len(predictions):,})" for v, n in counts.items()]
    reason = predictions[0]["reason"]
    if any(prediction["reason"] != reason for prediction in predictions):
        reason = f"seed {group.trials[0].seed}: {reason}"
    return Cell(", ".join(verdicts if len(counts) > 1 else counts), "theory", reason)

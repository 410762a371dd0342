"""Two published tables, each figure beside what a run of its bundled scenario measured.

All figures are in percent. docs/published.md gives their sources, and where our setups differ.
"""

import statistics
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from byzantine_sim.storage.records import RunRecord, Trial
from byzantine_sim.studies.claims import Claim
from byzantine_sim.studies.groups import Group, grouped
from byzantine_sim.studies.judging import metric_name

# The mean and the standard deviation of three seeds: sorted by label, and iid.
_BUCKETING = {
    "mean": ((92.73, 0.32), (93.20, 0.21)),
    "mean, buckets": ((92.67, 0.27), (93.17, 0.23)),
    "krum": ((37.33, 6.78), (90.36, 0.25)),
    "krum, buckets": ((53.15, 3.96), (91.64, 0.30)),
    "median": ((64.27, 3.70), (90.80, 0.12)),
    "median, buckets": ((78.60, 3.15), (91.91, 0.24)),
    "geometric-median": ((78.93, 9.27), (92.92, 0.25)),
    "geometric-median, buckets": ((91.17, 0.51), (93.00, 0.23)),
    "centered-clipping": ((91.53, 0.06), (93.16, 0.22)),
    "centered-clipping, buckets": ((92.56, 0.21), (93.17, 0.23)),
}
_SPLITS = ("by-label", "iid")
_AVERAGED = (480, 510, 540, 570, 600)
_DEVIATIONS, _LEAST_TOLERANCE = 3, 1.0

# By score and round. Those before round 200 are read from plots of single runs.
_NEVER = dict.fromkeys((4, 6, 8, 9, 10, 19), 0)
_RLR: dict[str, dict[str, dict[int, float]]] = {
    "no attack": {
        "accuracy": {1: 73, 20: 92, 200: 93.5},
        "attack_success": {**_NEVER, 200: 1},
        "source_accuracy": {200: 98.5},
    },
    "mean": {
        "accuracy": {1: 72, 20: 92, 200: 93.4},
        "attack_success": {4: 0, 6: 15, 8: 40, 9: 80, 10: 96, 19: 98, 200: 100},
        "source_accuracy": {200: 98.5},
    },
    "rlr": {
        "accuracy": {1: 59, 20: 90.5, 200: 92.9},
        "attack_success": {**_NEVER, 200: 0},
        "source_accuracy": {200: 98.3},
    },
}
_RLR_TOLERANCE = {"accuracy": 1.0, "source_accuracy": 1.0, "attack_success": 5.0}


def _bucketing(result: RunRecord) -> Iterator[Claim]:
    written = result.scenario["workers"].get("partition")
    for group in grouped(result.trials):
        rule, split = group.settings.get("case"), group.settings.get("workers.partition", written)
        if rule in _BUCKETING and split in _SPLITS:
            mean, deviation = _BUCKETING[rule][_SPLITS.index(split)]
            tolerance = max(_DEVIATIONS * deviation, _LEAST_TOLERANCE)
            yield from _cell(f"{rule}, {split}", group, "accuracy", _AVERAGED, mean, tolerance)


def _rlr(result: RunRecord) -> Iterator[Claim]:
    for group in grouped(result.trials):
        for metric, by_round in _RLR.get(run := str(group.settings.get("case")), {}).items():
            for t, published in by_round.items():
                name = f"{run}: {metric_name(metric)}, round {t}"
                yield from _cell(name, group, metric, [t], published, _RLR_TOLERANCE[metric])


def _cell(
    name: str, group: Group, metric: str, rounds: Sequence[int], published: float, tolerance: float
) -> Iterator[Claim]:
    """Nothing if the run does not score these rounds."""
    test = f"published {published:g}, within {tolerance:.3g}"
    if any(t.status == "diverged" and t.rounds <= rounds[-1] for t in group.trials):
        yield Claim(name, test, "diverged", False)
    elif all(np.isin(rounds, trial.metrics["round"]).all() for trial in group.trials):
        values = [_percent(trial, metric, rounds) for trial in group.trials]
        mean, seeds = statistics.fmean(values), len(values)
        spread = f" ± {np.std(values, ddof=1):.2f}, {seeds} seeds" if seeds > 1 else ", 1 seed"
        yield Claim(name, test, f"{mean:.2f}{spread}", abs(mean - published) <= tolerance + 1e-9)


def _percent(trial: Trial, metric: str, rounds: Sequence[int]) -> float:
    scores = trial.metrics.get(metric, np.full(len(trial.metrics["round"]), np.nan))
    return 100 * float(scores[np.isin(trial.metrics["round"], rounds)].mean())


TABLES: dict[str, Callable[[RunRecord], Iterator[Claim]]] = {"bucketing": _bucketing, "rlr": _rlr}

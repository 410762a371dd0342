"""The paper's claims, each beside what a run of its bundled scenario measured."""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from byzantine_sim.labels import number, value_label
from byzantine_sim.storage.records import RunRecord, Trial
from byzantine_sim.studies.groups import final_value

_AT_THRESHOLD = 1e-3  # the paper's threshold is rounded to four places


class Claim(NamedTuple):
    claim: str
    test: str
    measured: str
    holds: bool


def _linear(result: RunRecord) -> Iterator[Claim]:
    for trial in result.trials:
        name, end = _optimizer(result, trial), _final(trial, "distance_sq")
        goal = 1e-4 * float(trial.metrics["distance_sq"][0])
        # The last few rounds' luck shows in the final value, so the usual level goes beside it.
        late = trial.metrics["distance_sq"][trial.metrics["round"] >= 0.9 * trial.rounds]
        measured = f"‖x − x*‖² = {number(end)} (late median {number(statistics.median(late))})"
        if name != "nsm":
            test = f"ends above {number(goal)}"
            yield Claim(f"{name} does not converge", test, measured, end > goal)
            continue
        test = f"ends below {number(goal)}, the start / 10,000"
        yield Claim("nsm converges", test, measured, end <= goal)
        if (prediction := trial.summary["prediction"])["verdict"] == "guaranteed":
            bound = prediction["bound"]
            test = f"ends below {number(bound)}"
            yield Claim("nsm is within the theorem's bound", test, measured, end <= bound)


def _logistic(result: RunRecord) -> Iterator[Claim]:
    for trial in result.trials:
        name, end = _optimizer(result, trial), _final(trial, "loss")
        measured = f"loss {number(end)}, accuracy {number(trial.final['accuracy'])}"
        if name != "nsm":
            start = float(trial.metrics["loss"][0])
            test = f"ends above its start, {number(start)}"
            yield Claim(f"{name} diverges", test, measured, end > start)
        elif (least := trial.summary.get("optimal_loss")) is not None:
            test = f"within 5% of the optimum, {least:.5g}"
            yield Claim("nsm converges", test, measured, end <= 1.05 * least)


def _threshold(result: RunRecord) -> Iterator[Claim]:
    by_p: dict[float, list[Trial]] = {}
    for trial in result.trials:
        by_p.setdefault(trial.summary["prediction"]["p"], []).append(trial)
    for p, trials in by_p.items():
        first = trials[0]
        d, threshold = first.summary["dimension"], first.summary["prediction"]["threshold"]
        start = math.sqrt(first.metrics["distance_sq"][0] / d)
        end = statistics.median(math.sqrt(_final(trial, "distance_sq") / d) for trial in trials)
        low, high = start / 2, 1.5 * start
        if abs(p - threshold) <= _AT_THRESHOLD:
            claim, test, holds = "does neither", f"between {low:g} and {high:g}", low <= end <= high
        elif p < threshold:
            claim, test, holds = "converges", f"below {low:g}, half the start", end < low
        else:
            claim, test, holds = "diverges", f"above {high:g}", end > high
        measured = f"median |x₀| = {number(end)}, {len(trials)} seeds"
        yield Claim(f"at p = {p:g}, nsm {claim}", test, measured, holds)


def _optimizer(result: RunRecord, trial: Trial) -> str:
    return value_label(
        trial.settings.get("server.optimizer", result.scenario["server"]["optimizer"])
    )


def _final(trial: Trial, metric: str) -> float:
    """Infinite for a trial that diverged. For one that failed it is NaN, so no claim holds."""
    return math.nan if trial.status == "failed" else final_value(trial, metric)


EXPERIMENTS: dict[str, Callable[[RunRecord], Iterator[Claim]]] = {
    "linear": _linear,
    "logistic": _logistic,
    "threshold": _threshold,
}

"""What theory says of a scenario, without running it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from byzantine_sim.engines.process import reproducible_arithmetic
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import Source, read
from byzantine_sim.theory.verdict import Assessment, assess, critical_p


@dataclass(frozen=True)
class Prediction(Assessment):
    """For a sweep, the fields describe the first trial, and ``trials`` has one for each."""

    critical_p: float | None
    settings: dict[str, Any]
    trials: tuple["Prediction", ...] = field(default=(), repr=False)


def predict(scenario: Source, overrides: Mapping[str, Any] | None = None) -> Prediction:
    """The angle, threshold, effective p, f, the theorem's step and bound, and a verdict."""
    with reproducible_arithmetic():
        plans = Planner(read(scenario, overrides), exploring=True).plans()
        trials = tuple(
            Prediction(**asdict(assess(plan)), critical_p=critical_p(plan), settings=plan.settings)
            for plan in plans
        )
    return replace(trials[0], trials=trials if len(trials) > 1 else ())

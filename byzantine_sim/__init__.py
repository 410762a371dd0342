"""A parameter-server simulator for studying attacks on communication links.

import byzantine_sim as bs

result = bs.run("paper-linear", overrides={"link.p": 0.1})
result.trials[0].x, result.trials[0].metrics["loss"]
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from byzantine_sim.aggregating import aggregate
    from byzantine_sim.errors import InputError, RunError
    from byzantine_sim.messages import Flag
    from byzantine_sim.predicting import Prediction, predict
    from byzantine_sim.results import Result, Trial, load
    from byzantine_sim.running import resume, run
    from byzantine_sim.searching import Breakdown, breakdown

__all__ = [
    "Breakdown",
    "Flag",
    "InputError",
    "Prediction",
    "Result",
    "RunError",
    "Trial",
    "aggregate",
    "breakdown",
    "load",
    "predict",
    "resume",
    "run",
]

# Imported on first use: `--help` and every actor import this package, and need little of it.
_MODULES = {
    "aggregating": ("aggregate",),
    "errors": ("InputError", "RunError"),
    "messages": ("Flag",),
    "predicting": ("Prediction", "predict"),
    "results": ("Result", "Trial", "load"),
    "running": ("resume", "run"),
    "searching": ("Breakdown", "breakdown"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

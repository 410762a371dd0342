"""A parameter-server simulator for studying attacks on communication links.

import byzantine_sim as bs

result = bs.run("paper-linear", overrides={"link.p": 0.1})
result.trials[0].x, result.trials[0].metrics["loss"]
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from byzantine_sim.api.aggregating import aggregate
    from byzantine_sim.api.predicting import Prediction, predict
    from byzantine_sim.api.results import Result, load
    from byzantine_sim.api.running import resume, run
    from byzantine_sim.api.searching import Breakdown, breakdown
    from byzantine_sim.errors import InputError, RunError
    from byzantine_sim.link.messages import Flag
    from byzantine_sim.storage.records import Trial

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
    "api.aggregating": ("aggregate",),
    "api.predicting": ("Prediction", "predict"),
    "api.results": ("Result", "load"),
    "api.running": ("resume", "run"),
    "api.searching": ("Breakdown", "breakdown"),
    "errors": ("InputError", "RunError"),
    "link.messages": ("Flag",),
    "storage.records": ("Trial",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

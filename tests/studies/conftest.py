from pathlib import Path

import pytest
import tomli_w

import byzantine_sim as bs
from byzantine_sim.storage.records import in_memory


@pytest.fixture(scope="session")
def made_up():
    """A result with no files, whose trials end as told: at a distance, or with a status.

    ``ends`` has a pair of settings and an end for each trial, and the key ``step`` is tuned.
    ``controls`` has an end for each one's control.
    """

    def entry(name, settings, end):
        return {
            "settings": settings,
            "seed": settings["seed"],
            "id": name,
            "rounds": 10,
            "prediction": {"p": 0.1},
            "status": end if isinstance(end, str) else "finished",
            "final": {"loss": 1.0, "distance_sq": 1.0 if isinstance(end, str) else float(end)},
        }

    def make(ends, controls=(), **compare):
        trials = [entry(f"t{index}", *each) for index, each in enumerate(ends)]
        for index, (trial, end) in enumerate(zip(trials, controls, strict=False)):
            trial["control"] = entry(f"c{index}", trial["settings"], end)
        tuned = {"best_of": ["step"]} if "step" in trials[0]["settings"] else {}
        summary = {"title": "made up", "trials": trials, **tuned}
        return in_memory(bs.Result, summary, tomli_w.dumps({"compare": compare}), Path("none"), {})

    return make

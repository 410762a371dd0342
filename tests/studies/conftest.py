from pathlib import Path

import pytest
import tomli_w

import byzantine_sim as bs
from byzantine_sim.storage.records import in_memory


@pytest.fixture(scope="session")
def made_up():
    """A result with no files, whose trials end as told: at a distance, or with a status.

    ``ends`` has a pair of settings and an end for each trial, and the key ``step`` is tuned.
    """

    def make(ends, **compare):
        trials = [
            {
                "settings": settings,
                "seed": settings["seed"],
                "id": f"t{index}",
                "rounds": 10,
                "prediction": {"p": 0.1},
                "status": end if isinstance(end, str) else "finished",
                "final": {"loss": 1.0, "distance_sq": 1.0 if isinstance(end, str) else float(end)},
            }
            for index, (settings, end) in enumerate(ends)
        ]
        tuned = {"best_of": ["step"]} if "step" in trials[0]["settings"] else {}
        summary = {"title": "made up", "trials": trials, **tuned}
        return in_memory(bs.Result, summary, tomli_w.dumps({"compare": compare}), Path("none"), {})

    return make

import json
import shutil
import warnings

import matplotlib
import pytest

import byzantine_sim as bs
from byzantine_sim.report import write_report

HOSTILE = ["<script>alert(1)</script>", "_$x^$ \\frac{", "=1+1 漢字"]


def _run(sweep=None, out=None, **overrides):
    scenario = {
        "rounds": 40,
        "problem": {"name": "least-squares", "dimension": 3, "samples": 40},
        "workers": {"count": 4},
        "link": {"scope": "round", "p": 0.1, "attack": "reverse"},
        "server": {"optimizer": "nsm", "step": {"name": "inverse-time", "gamma": 5}},
        "engine": {"name": "inline", "tasks": 1},
        "sweep": sweep or {},
    }
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return bs.run(scenario, overrides, out=out, report=False)


@pytest.fixture(scope="session")
def run():
    """Runs a tiny scenario. ``link__p=0.2`` overrides ``link.p``."""
    return _run


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def troubled(tmp_path_factory):
    """Three cases with hostile names: one finishes, one diverges and one fails."""

    def broken(view):
        raise ValueError("<img src=x onerror=alert(1)>")

    explodes = {
        "server.optimizer": "gd",
        "server.domain": "unconstrained",
        "server.step": {"name": "constant", "gamma": 1e30},
    }
    cases = [{}, explodes, {"link.attack": broken, "link.p": 1.0}]
    cases = [{"name": name, **case} for name, case in zip(HOSTILE, cases, strict=True)]
    folder = tmp_path_factory.mktemp("troubled")
    return _run({"case": cases, "seed": 3}, folder, title="</title><script>$a^$</script>")


@pytest.fixture(scope="session")
def troubled_page(troubled):
    """Its report, written with no warning and with matplotlib's settings left alone."""
    before = matplotlib.rcParams.copy()
    with warnings.catch_warnings(action="error"):
        page = write_report(troubled)
    assert matplotlib.rcParams.copy() == before
    return page


@pytest.fixture
def ending(tmp_path):
    """A run whose trials, in order, end as told: at a distance, or with a status."""

    def make(sweep, ends, metric="distance_sq"):
        result = _run(sweep, tmp_path / "run", rounds=2)
        for trial, end in zip(result.trials, ends, strict=True):
            if end == "unfinished":
                shutil.rmtree(result.folder / "trials" / trial.summary["id"])
                del trial.summary["final"]
            if isinstance(end, str):
                trial.summary["status"] = end
            else:
                trial.summary["final"][metric] = end
        (result.folder / "summary.json").write_text(json.dumps(result.summary))
        return bs.load(result.folder)

    return make

import warnings

import matplotlib
import pytest

from byzantine_sim.report import write_report

HOSTILE = ["<script>alert(1)</script>", "_$x^$ \\frac{", "=1+1 漢字"]


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def troubled(tiny, tmp_path_factory):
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
    return tiny({"case": cases, "seed": 3}, folder, title="</title><script>$a^$</script>")


@pytest.fixture(scope="session")
def troubled_page(troubled):
    """Its report, written with no warning and with matplotlib's settings left alone."""
    before = matplotlib.rcParams.copy()
    with warnings.catch_warnings(action="error"):
        page = write_report(troubled)
    assert matplotlib.rcParams.copy() == before
    return page

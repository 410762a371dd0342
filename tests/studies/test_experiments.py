"""Full-size experiments, against the figures of a separate single-process implementation."""

import json
import statistics
from pathlib import Path

import pytest

import byzantine_sim as bs

pytestmark = pytest.mark.slow
FASHION = Path("/usr/share/datasets/fashion-mnist")


def finals(result, key, metric="distance_sq"):
    values = {}
    for trial in result.trials:
        values.setdefault(trial.settings[key], []).append(trial.final[metric])
    return values


def test_the_papers_claims_hold_but_for_baselines_that_fail_by_themselves(cli, shared):
    outcome = cli(
        "reproduce", "--data", shared / "data/mnist", "--json", "--set=compare.best_of=[]"
    )
    experiments = json.loads(outcome.stdout)["experiments"]
    holds = {name: [claim["holds"] for claim in e["claims"]] for name, e in experiments.items()}
    baselines = [None, None, True, True, True]  # GD and NAG fail at the paper's step unattacked
    assert holds == {
        "linear": [True, True, *baselines],
        "logistic": [True, *baselines],
        "threshold": [True] * 6,
    }


def test_linear_regression_over_twelve_seeds():
    result = bs.run("paper-linear", {"engine": "inline", "sweep.seed": 12, "compare": False})
    ranges = {
        "nsm": (7e-6, 1.3e-4),
        "gd": (390, 524),
        "nag": (326, 420),
        "adam": (0.015, 1.6),
        "rmsprop": (0.018, 0.70),
        "amsgrad": (0.093, 0.86),
    }
    for name, values in finals(result, "server.optimizer").items():
        print(name, min(values), statistics.median(values), max(values))
        assert ranges[name][0] <= statistics.median(values) <= ranges[name][1], name


def test_many_links():
    ranges = [(0, 3e-4), (480, 840), (0.02, 0.09), (410, 630), (5, 8), (0.001, 0.002)]
    cases = finals(bs.run("many-links", {"compare": False}), "case")
    for (name, values), (low, high) in zip(cases.items(), ranges, strict=True):
        assert low <= statistics.median(values) <= high, name


def test_the_mlp_on_mnist(shared):
    gd = {"server.optimizer": "gd", "server.step": {"name": "constant", "gamma": 0.1}}
    nsm = {"server.optimizer": "nsm", "server.step": {"name": "inverse-sqrt", "gamma": 0.3}}
    whole_rounds = {"link.scope": "round", "server.aggregate": "mean"}
    cases = [
        {**gd, **whole_rounds, "link.p": 0},
        {**gd, "link.scope": "fixed", "link.attack": "alie"},
        {**gd, **whole_rounds},
        {**nsm, **whole_rounds},
        gd,
        nsm,
    ]
    named = [{"name": str(i), **case} for i, case in enumerate(cases)]
    result = bs.run(
        "federated-mnist",
        {"data.path": shared / "data/mnist", "sweep.case": named, "compare": False},
    )
    last = [trial.metrics["accuracy"] for trial in result.trials]
    clean, alie, round_gd, round_nsm, message_gd, message_nsm = (values[-1] for values in last)
    print(clean, alie, round_gd, round_nsm, message_gd, message_nsm)
    assert [clean, alie, round_nsm] == pytest.approx([0.945, 0.942, 0.942], abs=0.02)
    assert message_nsm == pytest.approx(0.905, abs=0.04)
    assert max(round_gd, message_gd) < 0.3


@pytest.mark.skipif(not FASHION.exists(), reason="needs Debian's dataset-fashion-mnist")
def test_the_cnn_on_fashion_mnist():
    [trial] = bs.run("federated-fashion", {"data.path": FASHION, "compare": False}).trials
    print(trial.final)
    assert trial.final["accuracy"] > 0.8

"""Over seeded random scenarios, whatever theory says is borne out by the runs."""

import re
from collections import Counter

import numpy as np
import pytest

import byzantine_sim as bs
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import read
from byzantine_sim.theory.verdict import assess

SEEDS = 5


def random_scenario(rng):
    """Most are near what theory can speak of, and each setting that it cannot turns up too."""

    def pick(*options):
        return options[rng.integers(len(options))]

    def mostly(usual, *others):
        return usual if rng.random() < 0.85 else pick(*others)

    regression = {"name": "least-squares", "dimension": pick(1, 2, 5), "samples": 60}
    formula = {"name": pick("quartic", "l1"), "dimension": pick(1, 4, 9), "start": pick(1, 5, 9.5)}
    problem = pick(regression, regression, formula, pick("homogeneous", "star-convex", formula))
    optimizer = pick("nsm", "nsm", "nsm", "gd", "gd", "gd", pick("nag", "adam", "sign"))
    decades = (-4.5, -1) if optimizer in ("gd", "nag") else (-2, 3)
    step = {"name": pick("constant", "inverse-sqrt", "inverse-time", "inverse-time")}
    step["gamma"] = pick(10 ** rng.uniform(*decades), float(f"{10 ** rng.uniform(*decades):.0e}"))
    away = {"name": "away", "norm": pick(1.0, 1e3, 1e8)}
    reverse = {"name": "reverse", "scale": pick(-1, 1, 10, 100)}
    keys = mostly(None, 0, 1)
    return {
        "rounds": pick(1, 10, 100, 300),
        "problem": problem,
        "workers": {
            "count": pick(1, 3, 6),
            "momentum": mostly(0, 0.9),
            "participation": mostly(1, 0.5),
        },
        "link": {
            "scope": pick("round", "round", "round", "message", pick("fixed", "markov")),
            "p": pick(0, 0.02, 0.1, 0.2, 0.35, 0.45, 0.55, 0.7, 0.9, 1),
            "attack": pick("away", away, reverse, pick("outward", "drop", "gaussian")),
            "loss": mostly(0, 0.5),
            "delay": mostly(0, 2),
            "authenticate": keys is not None,
            "stolen_keys": keys or 0,
        },
        "server": {
            "aggregate": mostly("mean", "median", ["nnm", "mean"], ["normalize", "mean"]),
            "f": 0,
            "optimizer": optimizer,
            "step": step,
            "domain": mostly(None, "unconstrained", {"name": "ball", "radius": 31}),
        },
        "sweep": {"seed": SEEDS},
    }


def close_call(rng):
    """A method that works, on whole rounds, with a p near where it stops working."""
    scenario = random_scenario(rng)
    scale = float(rng.choice([3, 10, 30]))
    link = {"attack": "away", "p": rng.uniform(0.45, 0.7)}
    step = {"name": "constant", "gamma": 10 ** rng.uniform(-1.5, 1)}
    optimizer = str(rng.choice(["nsm", "gd", "gd"]))
    if optimizer == "gd":
        step["gamma"] = 10 ** rng.uniform(-3.5, -2)
        reverse = {
            "attack": {"name": "reverse", "scale": scale},
            "p": rng.uniform(1, 3) / (1 + scale),
        }
        link = reverse if rng.random() < 0.5 else {"attack": "away", "p": rng.uniform(0.02, 0.4)}
    problem = {"name": "least-squares", "dimension": int(rng.choice([1, 3])), "samples": 60}
    server = {"optimizer": optimizer, "step": step}
    return scenario | {"problem": problem, "workers": {"count": 2}, "link": link, "server": server}


def check(inline, count):
    rng, reasons, escaped = np.random.default_rng(0), Counter(), 0
    for index in range(count):
        scenario = (random_scenario if index % 3 else close_call)(rng)
        try:
            if assess(Planner(read(scenario, {"seed": 0})).plans()[0]).verdict == "no guarantee":
                continue
        except bs.InputError:  # such as away, where the optimum is not unique
            continue
        by_verdict = {"guaranteed": [], "expected to fail": [], "no guarantee": []}
        for trial in inline(scenario).trials:
            by_verdict[trial.summary["prediction"]["verdict"]].append(trial)
        if sure := by_verdict["guaranteed"]:
            reasons["guaranteed"] += len(sure)
            bound = np.mean([trial.summary["prediction"]["bound"] for trial in sure])
            assert np.mean([trial.final["distance_sq"] for trial in sure]) <= bound, scenario
        doomed = by_verdict["expected to fail"]
        reasons.update(
            re.sub(r"\d[\d.e+-]*", "", t.summary["prediction"]["reason"]) for t in doomed
        )
        courses = [trial.metrics["distance_sq"] for trial in doomed]
        lucky = sum(course[-1] < course[0] / 10 for course in courses)
        assert lucky <= 2, scenario
        escaped += lucky
    assert escaped <= (reasons.total() - reasons["guaranteed"]) / 10
    return reasons, escaped


def test_no_verdict_is_contradicted(inline):
    reasons, _ = check(inline, 450)
    assert len(reasons) == 5  # the guarantee, and each way to fail


@pytest.mark.slow
def test_no_verdict_is_contradicted_in_many(inline):
    print(check(inline, 5000))


GD = {"problem": "least-squares", "rounds": 2000, "server": {"optimizer": "gd"}}


@pytest.mark.parametrize(
    "link",
    [
        {"p": 0.1, "attack": {"name": "reverse", "scale": 10}},  # uphill on average, yet it shrinks
        {"p": 0.01, "attack": "away"},  # it recovers between hits
    ],
)
def test_gd_that_converges_is_not_expected_to_fail(inline, link):
    step = {"name": "constant", "gamma": 2.5e-4}
    [trial] = inline(GD, link=link, server__step=step).trials
    assert trial.final["distance_sq"] < 1e-6
    assert trial.summary["prediction"]["verdict"] == "no guarantee"


def test_gd_whose_steps_cannot_undo_a_hit_is_expected_to_fail(inline):
    step = {"name": "inverse-time", "gamma": 0.0025}
    [trial] = inline(GD, link={"p": 0.17, "attack": "away"}, server__step=step).trials
    assert trial.final["distance_sq"] > 100
    assert "too short to undo" in trial.summary["prediction"]["reason"]


def test_the_effective_p_is_absent_where_poison_lingers():
    link = {"scope": "message", "direction": "down", "p": 0.05, "attack": "constant"}
    scenario = {"problem": "l1", "workers": {"momentum": 0.9}, "link": link}
    prediction = bs.predict(scenario, {"server.aggregate": "median"})
    assert (prediction.effective_p, prediction.critical_p) == (None, None)
    assert "momentum" in prediction.reason
    assert bs.predict(scenario, {"link.authenticate": True}).effective_p == 0
    assert bs.predict(scenario, {"link.scope": "fixed"}).effective_p == 1

import numpy as np
import pytest
from scipy import stats

import byzantine_sim as bs

QUARTIC = {
    "problem": {"name": "quartic", "dimension": 4},
    "workers": {"count": 5},
    "link": {"p": 0.2, "attack": "outward"},
    "server": {"step": "theorem"},
}
SMALL_REGRESSION = {"name": "least-squares", "dimension": 5, "samples": 100}


@pytest.mark.parametrize(
    "problem", ["quartic", "l1", "homogeneous", "star-convex", SMALL_REGRESSION]
)
def test_the_theorems_bound_holds_in_the_mean_over_seeds(inline, problem):
    scenario = {
        "problem": problem,
        "rounds": 1000,
        "workers": {"count": 1},
        "link": {"p": {"of_threshold": 0.25}, "attack": "away"},
        "server": {"step": "theorem"},
        "sweep": {"seed": 10},
    }
    trials = inline(scenario).trials
    rounds = trials[0].metrics["round"][1:]
    gammas = np.array([trial.summary["prediction"]["gamma"] for trial in trials])
    bound = np.mean(gammas**2) * (1 + np.log(rounds)) / rounds
    mean = np.mean([trial.metrics["distance_sq"] for trial in trials], axis=0)
    assert {trial.summary["prediction"]["verdict"] for trial in trials} == {"guaranteed"}
    assert (mean[1:] <= bound).all()
    assert bound[-1] < mean[0]  # or standing still would pass


def test_prediction_by_hand():
    prediction = bs.predict(QUARTIC, {"rounds": 100})
    gamma = 40 / (2 * (0.8 * 0.5 - 0.2))
    assert (prediction.cos_phi, prediction.threshold) == pytest.approx((0.5, 1 / 3))
    assert (prediction.effective_p, prediction.gamma) == pytest.approx((0.2, gamma))
    assert prediction.bound == pytest.approx(gamma**2 * (1 + np.log(100)) / 100)
    assert (prediction.verdict, prediction.f) == ("guaranteed", 0)


def test_independent_links_lower_the_critical_p():
    prediction = bs.predict(QUARTIC, {"link.scope": "message", "link.p": 0.05})
    assert prediction.effective_p == pytest.approx(1 - 0.95**5)
    assert prediction.critical_p == pytest.approx(1 - (2 / 3) ** (1 / 5))
    assert prediction.verdict == "guaranteed"


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"server.optimizer": "adam"}, "about nsm"),
        ({"server.aggregate": "median"}, "plain mean"),
        ({"server.aggregate": ["normalize", "mean"]}, "plain mean"),
        ({"server.aggregate": "krum", "link.p": 0.9}, "plain mean"),
        ({"workers.momentum": 0.5}, "not exact"),
        ({"workers.local_steps": 2}, "not exact"),
        ({"problem": SMALL_REGRESSION, "workers.batch_size": 3}, "not exact"),
        ({"workers.participation": 0.6}, "sampled"),
        ({"link.loss": 0.1}, "loss"),
        ({"link.delay": 1}, "delay"),
        ({"link.scope": "markov", "link.p": 0.01}, "bursts"),
        ({"link.scope": "fixed"}, "not below the threshold"),
        ({"link.scope": "message", "link.authenticate": True}, "not below the threshold"),
        ({"link.direction": "down", "link.attack": "gaussian"}, "downlink"),
        ({"link.p": 0.4, "link.attack": "gaussian"}, "not below the threshold"),
        ({"server.step": {"name": "inverse-time", "gamma": 99}}, "gamma at least 100"),
        ({"server.step": "constant"}, "gamma/t"),
        ({"problem.cos_phi": 0.9}, "above the true 0.5"),
        ({"problem": "l1", "server.domain": "unconstrained", "server.step": None}, "unbounded"),
        ({"server.domain": "box", "server.step": None}, "angle is not known"),
        ({"problem": SMALL_REGRESSION, "server.domain": {"name": "ball", "radius": 1}}, "excludes"),
    ],
)
def test_no_guarantee_outside_the_theorems_assumptions(overrides, reason):
    prediction = bs.predict(QUARTIC, overrides)
    assert prediction.verdict == "no guarantee"
    assert reason in prediction.reason


@pytest.mark.parametrize(
    "overrides",
    [
        {"link.p": 0.4},
        {"problem": SMALL_REGRESSION, "link.p": 0.6, "link.attack": "away"},
        {"problem": SMALL_REGRESSION, "link.attack": "away", "server.optimizer": "gd"},
        {
            "problem": SMALL_REGRESSION,
            "link.attack": {"name": "reverse", "scale": 15},
            "server.optimizer": "gd",
        },
    ],
)
def test_what_is_expected_to_fail_does(inline, overrides):
    [trial] = inline(QUARTIC, rounds=2000, server__step=None, **overrides).trials
    assert trial.summary["prediction"]["verdict"] == "expected to fail"
    assert trial.final["distance_sq"] > trial.metrics["distance_sq"][0]


@pytest.mark.parametrize("p", [0.01, 0.1, 0.2, 0.45])
def test_automatic_f_is_the_binomial_quantile_within_the_rules_range(p):
    scenario = {
        "problem": "l1",
        "link": {"scope": "message", "p": p},
        "server": {"aggregate": "krum"},
    }
    assert bs.predict(scenario).f == min(stats.binom.ppf(0.99, 20, p), 8)
    assert bs.predict(scenario, {"link.scope": "fixed"}).f == min(round(20 * p), 8)


@pytest.mark.parametrize("scope", ["round", "message", "fixed", "markov"])
@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"server.aggregate": "mean", "link.p": 0.1},
        {"server.aggregate": "median", "link.p": 0.4},
        {"link.loss": 0.2, "link.delay": 2, "server.max_staleness": 1},
        {"link.authenticate": True, "link.stolen_keys": 6},
        {"workers.participation": 0.75, "link.direction": "both"},
    ],
)
def test_effective_p_agrees_with_the_counted_share_of_overrun_rounds(inline, scope, extra):
    scenario = {
        "problem": {"name": "l1", "dimension": 1},
        "rounds": 1500,
        "workers": {"count": 8},
        "link": {"scope": scope, "p": 0.35, "burst": 2, "attack": "sign-flip"},
        "server": {"aggregate": "trimmed-mean", "f": 2},
    }
    [trial] = inline(scenario, **extra).trials
    predicted = trial.summary["prediction"]["effective_p"]
    assert trial.summary["overrun_rounds"] / 1500 == pytest.approx(predicted, abs=0.045)
    if not extra:  # the count itself, taken again from the links
        assert trial.summary["overrun_rounds"] == (trial.truth["corrupted"] > 2).sum()

import json

import numpy as np
import pytest

import byzantine_sim as bs

HERE = {"engine.tasks": 1}
QUARTIC = {"problem": {"name": "quartic", "dimension": 4}, "link": {"attack": "outward"}}


def test_the_median_breaks_where_half_the_links_are_hit(tmp_path):
    scenario = {
        "problem": "l1",
        "rounds": 60,
        "workers": {"count": 9},
        "link": {"scope": "fixed", "attack": "sign-flip"},
        "server": {"aggregate": "median"},
    }
    found = bs.breakdown(scenario, HERE, seeds=2, out=tmp_path)
    assert found.low <= 0.5 <= found.high < 0.52  # round(9p) becomes 5 just above 0.5
    assert found.predicted is None
    assert bs.predict(scenario).critical_p == pytest.approx(0.5)
    assert json.loads((tmp_path / "breakdown.json").read_text())["p"] == found.p
    assert (tmp_path / "breakdown.png").stat().st_size > 10_000


def test_the_search_finds_the_threshold_and_the_theorems_step_does_not_stop_it():
    found = bs.breakdown(
        QUARTIC, {**HERE, "rounds": 1500, "workers.count": 1, "server.step": "theorem"}, seeds=6
    )
    assert found.low <= found.p <= found.high
    assert found.p == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.parametrize(
    ("options", "words"), [({"high": 0.1}, "still converge"), ({"low": 0.7}, "do not converge")]
)
def test_no_breaking_point_in_range_is_said(options, words):
    found = bs.breakdown(QUARTIC, {**HERE, "rounds": 200}, seeds=3, **options)
    assert (found.p, found.low, found.high) == (None, None, None)
    assert words in found.message


def test_nsms_threshold_is_no_prediction_for_gd():
    gd = {
        "rounds": 20,
        "server.optimizer": "gd",
        "server.step": {"name": "constant", "gamma": 1e-3},
    }
    found = bs.breakdown(QUARTIC, HERE | gd, seeds=1)
    assert (found.predicted, bs.predict(QUARTIC, gd).critical_p) == (None, None)
    assert "the theorem is about nsm" in found.theory
    assert bs.breakdown(QUARTIC, {**HERE, "rounds": 20}, seeds=1).predicted == pytest.approx(1 / 3)


def test_where_more_p_can_take_hits_away_all_seeds_are_tried_at_the_same_p(inline, tmp_path):
    link = {"scope": "markov", "burst": 1, "attack": "outward"}
    scenario = {**QUARTIC, "rounds": 80, "workers": {"count": 1}, "link": link}
    few, many = (
        t.truth["corrupted"] for t in inline(scenario, sweep={"link.p": [0.2, 0.4]}).trials
    )
    assert (few > many).any()

    found = bs.breakdown(scenario, HERE, seeds=7, out=tmp_path)
    assert {len([q for q in found.probes if q.p == probe.p]) for probe in found.probes} == {7}
    ps = sorted({probe.p for probe in found.probes})
    around = [max(p for p in ps if p < found.p), min(p for p in ps if p > found.p)]
    runs = inline(scenario, sweep={"link.p": [0, *around], "seed": 7}).trials
    clean, below, above = np.reshape([run.final["distance_sq"] for run in runs], (3, 7))
    assert (below <= (100 + clean) / 2).sum() >= 4 > (above <= (100 + clean) / 2).sum()
    assert found.low <= found.p <= found.high


def test_a_stricter_criterion_breaks_sooner(blobs):
    scenario = {
        "problem": "logistic",
        "data": {**blobs, "holdout": 0.3},
        "rounds": 60,
        "workers": {"count": 2},
    }
    strict, lenient = (
        bs.breakdown(scenario, HERE, seeds=3, **criterion)
        for criterion in (
            {"metric": "loss", "progress": 0.99},
            {"metric": "accuracy", "target": 0.5},
        )
    )
    assert 0 < strict.p < lenient.p < 0.7
    assert "accuracy is at 0.5 or better" in lenient.criterion


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ("paper-linear", {}, "server.optimizer is swept"),
        (QUARTIC, {"metric": "accuracy"}, "needs classes"),
        (QUARTIC, {"low": 0.5, "high": 0.2}, "less than high"),
        ({**QUARTIC, "link": {"workers": [1]}}, {}, "link.workers or link.always"),
        ({**QUARTIC, "link": {"p": 0.1, "always": 1}}, {}, "link.workers or link.always"),
        (QUARTIC, {"seeds": 0}, "seeds is 0"),
    ],
)
def test_a_search_that_cannot_work_is_refused(scenario, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.breakdown(scenario, **options)


def test_each_probe_is_the_run_at_its_p_with_the_scenarios_own_step(inline):
    scenario = {
        "problem": {"name": "least-squares", "dimension": 3, "samples": 50},
        "rounds": 20,
        "workers": {"count": 9},
        "link": {"scope": "message", "attack": "best-response"},
        "server": {"aggregate": "trimmed-mean", "step": "theorem"},
    }
    probes = bs.breakdown(scenario, HERE, seeds=1).probes
    step = {"name": "inverse-time", "gamma": bs.predict(scenario).gamma}
    runs = inline(scenario, server__step=step, sweep={"link.p": [p.p for p in probes]}).trials
    assert [probe.value for probe in probes] == [run.final["distance_sq"] for run in runs]
    assert len({run.summary["prediction"]["f"] for run in runs}) > 1


def test_an_f_that_outgrows_the_rule_during_the_search_is_refused():
    server = {"aggregate": {"name": "multi-krum", "m": 19}}
    with pytest.raises(bs.InputError, match=r"server\.aggregate: multi-krum has m = 19"):
        bs.breakdown({**QUARTIC, "rounds": 50, "server": server}, HERE, seeds=1)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [4, 10, 50])
def test_the_defaults_find_the_exact_threshold(dimension):
    found = bs.breakdown(QUARTIC, {"problem.dimension": dimension})
    assert found.p == pytest.approx(1 / (1 + dimension**0.5), abs=0.015)


@pytest.mark.slow
def test_independent_links_break_where_predicted():
    link = {"scope": "message", "attack": {"name": "away", "norm": 1e12}}
    scenario = {"problem": "quartic", "workers": {"count": 5}, "link": link}
    assert bs.breakdown(scenario).p == pytest.approx(bs.predict(scenario).critical_p, rel=0.15)

"""Figures that would be plausible and wrong. These tests use nothing but the public interface."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import byzantine_sim as bs

GAMMA = "server.step.gamma"
SQUARES = {
    "rounds": 30,
    "problem": {"name": "least-squares", "dimension": 4, "samples": 200},
    "link": {"scope": "message", "p": 0.2, "attack": "sign-flip"},
    "server": {"step": {"name": "inverse-time", "gamma": 3}},
}


@pytest.fixture
def classes(blobs):
    server = {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.5}}
    return {"rounds": 30, "problem": "logistic", "data": blobs | {"holdout": 0.3}, "server": server}


def misclassified(outputs, targets):
    return float(np.mean(outputs.argmax(1) != targets))


def test_the_files_to_plot_have_the_tables_trials_and_the_other_says_which_it_has(inline, tmp_path):
    more = {"sweep": {GAMMA: [0.01, 3], "seed": 3}, "compare.best_of": [GAMMA]}
    [entry] = inline(SQUARES, tmp_path, **more).summary["comparison"]["settings"]
    curves, metrics = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("curves", "metrics"))
    for rows in curves, metrics[metrics["in_table"]]:
        assert rows[rows["round"] == 30]["distance_sq"].median() == pytest.approx(entry["median"])
    assert set(metrics[GAMMA]) == {0.01, 3}


@pytest.mark.parametrize(
    ("link", "always", "exposed"),
    [
        ({"scope": "fixed", "p": 0.05}, 10, 0),
        ({"scope": "message", "p": 0.02, "always": 10}, 10, 190),
        ({"scope": "message", "p": 0.3, "authenticate": True, "stolen_keys": 30}, 0, 30),
    ],
)
@pytest.mark.parametrize("rule", ["cge", lambda rows, f: rows.mean(0)], ids=["built in", "own"])
def test_an_automatic_f_is_for_the_workers_who_are_asked(link, always, exposed, rule):
    settings = {"workers": {"count": 200, "participation": 0.1}, "server.aggregate": rule}
    f = bs.predict(SQUARES | {"link": link}, settings).f
    kinds = [always, exposed, 200 - always - exposed]
    asked = stats.multivariate_hypergeom.rvs(kinds, 20, size=200_000, random_state=0)
    bad = asked[:, 0] + np.random.default_rng(0).binomial(asked[:, 1], link["p"])
    assert np.mean(bad > f) <= 0.01 < np.mean(bad > f - 1)


@pytest.mark.parametrize(("better", "best"), [("lower", 0.5), ("higher", 0), (None, 0)])
def test_a_stated_direction_decides_a_choice_and_a_guess_is_warned_of(
    inline, classes, better, best
):
    own = {"name": misclassified} | ({"better": better} if better else {})
    compare = {"best_of": [GAMMA], "metric": "misclassified"}
    result = inline(
        classes, sweep={GAMMA: [0, 0.5]}, compare=compare, metrics={"own": {"misclassified": own}}
    )
    comparison = result.summary["comparison"]
    assert comparison["settings"][0]["chosen"] == [{GAMMA: best}]
    assert any("a guess from its name" in text for text in comparison["warnings"]) == (not better)


def test_so_it_is_for_a_stop(inline, classes, caplog):
    def stopped(**better):
        own = {"wrong": {"name": misclassified, **better}}
        stop = {"metric": "wrong", "target": 0.01}
        return inline(classes, metrics={"own": own, "every": 1}, stop=stop).trials[0]

    stated = stopped(better="lower")
    assert (stated.rounds, "guess" in caplog.text) == (30, False)
    guessed = stopped()
    assert (guessed.rounds, "guess" in caplog.text) == (1, True)
    assert stated.summary["id"] != guessed.summary["id"] == stopped(better="higher").summary["id"]


def test_a_trial_that_stops_before_its_attack_gives_no_success_rate(inline, classes):
    link = {"scope": "message", "p": 0.5, "attack": "targeted-flip", "start": 25}
    more = {"link.attack.target": 2, "stop": {"metric": "accuracy", "patience": 2}}
    result = inline(classes | {"link": link}, metrics__every=1, compare__control=True, **more)
    [warning] = result.summary["comparison"]["warnings"]
    assert "stopped before the attack starts in round 25" in warning
    assert result.frame()["attack_success"].isna().tolist() == [True, False]  # but its control's


def test_a_rule_that_says_what_it_keeps_in_only_some_rounds_has_no_shares(inline):
    def silent(rows, context):
        return context.no_step(rows) if context.round == 1 else rows.mean(0)

    def telling(rows, context):
        context.keep(range(len(rows)))
        return silent(rows, context)

    unknown, known = inline(SQUARES, sweep={"server.aggregate": [silent, telling]}).trials
    assert unknown.detection == {}
    assert known.detection["honest_turned_away"] == pytest.approx(1 / 30, abs=0.01)


def smooth(rows, context, beta=0.9):
    context.state["rows"] = beta * context.state.get("rows", 0) + (1 - beta) * rows
    return context.state["rows"]


smooth.remembers = True


class Smoothed:
    remembers = True

    def __call__(self, rows, context):
        return np.median(smooth(rows, context), axis=0)


@pytest.mark.parametrize(
    "defence", [[smooth, "median"], [{"name": smooth, "beta": 0.5}, "median"], Smoothed]
)
def test_overrun_rounds_are_not_counted_for_a_plug_in_that_remembers(inline, defence):
    summary = inline(SQUARES, server__aggregate=defence).trials[0].summary
    assert summary["overrun_rounds"] is summary["prediction"]["effective_p"] is None


@pytest.mark.parametrize("metric", [None, "distance_sq"])
def test_runs_to_a_target_are_chosen_by_the_rounds_that_they_took(inline, metric):
    sweep = {GAMMA: [0.001, 3, 10, 30], "seed": [5, 6]}
    stop = {"metric": "distance_sq", "target": 1.5}
    compare = {"best_of": [GAMMA], "metric": metric}
    result = inline(SQUARES, sweep=sweep, stop=stop, compare=compare, metrics__every=1, link__p=0)
    reached = [trial for trial in result.trials if trial.stopped and trial.seed == 6]
    fastest = min(reached, key=lambda trial: trial.rounds)
    assert fastest is not min(reached, key=lambda trial: trial.final["distance_sq"])
    [entry] = result.summary["comparison"]["settings"]
    assert entry["chosen"][0] == {GAMMA: fastest.settings[GAMMA]}
    assert result.summary["comparison"]["metric"] == "rounds"


def test_a_retuned_control_at_the_grids_edge_is_warned_of(inline):
    compare = {"control": True, "best_of": [GAMMA], "grid": {GAMMA: [5, 10, 100]}}
    scenario = SQUARES | {"compare": compare, "server.aggregate": ["track", "mean"]}
    warning = f"With no attack, the best {GAMMA}, 5, is at the grid's lower edge."
    assert warning in inline(scenario).summary["comparison"]["warnings"]
    assert warning not in inline(scenario, link__p=0).summary["comparison"]["warnings"]


def plug_ins(tensor):
    """One of each kind, which overwrites all that it is given."""

    def spoil(*arrays):
        values = [array.copy() for array in arrays]
        for array in arrays:
            tensor(array).zero_()
        return values

    def attack(view):
        return -spoil(view.x, view.gradient, view.optimum, view.messages, view.hit, view.workers)[0]

    def rule(rows, context):
        return np.median(spoil(rows, context.x, context.workers, context.root.message)[0], axis=0)

    def optimizer(h, context):
        return spoil(h, context.x)[0] / 1e3

    def problem(x):
        [x] = spoil(x)
        return x @ x, 2 * x

    return {
        "attack": {"link.attack": attack},
        "rule": {
            "server.aggregate": [{"name": "track", "radius": 99}, rule],
            "server.root_samples": 9,
        },
        "optimizer": {"server.optimizer": optimizer},
        "problem": {"problem": {"name": problem, "start": [3.0, 1.0]}},
    }


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
@pytest.mark.parametrize("kind", plug_ins(None))
def test_a_tensor_that_shares_a_plug_ins_array_writes_to_nothing_else(inline, kind):
    copying, sharing = (
        inline(SQUARES, **plug_ins(f)[kind]).trials[0] for f in (torch.tensor, torch.as_tensor)
    )
    assert copying.status == "finished"
    assert sharing.x_sha256 == copying.x_sha256
    np.testing.assert_equal(sharing.truth, copying.truth)

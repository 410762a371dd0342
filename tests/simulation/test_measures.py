"""The user's own scores, scores by worker, live scores, and stopping at a score."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score
from torch import nn

import byzantine_sim as bs
from tests.workers.problems import tutorials


def f1(outputs, targets):
    return f1_score(targets, outputs.argmax(1), average="macro")


@pytest.fixture
def scenario(blobs):
    test = {"x_test": np.tile(blobs["x"], (2, 1)) + 0.3, "y_test": np.tile(blobs["y"], 2)}
    return {
        "rounds": 12,
        "problem": "logistic",
        "data": blobs | test,
        "workers": {"count": 4},
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.3}},
        "metrics": {"every": 2},
        "engine": {"name": "inline", "tasks": 1},
    }


@pytest.mark.parametrize("problem", ["logistic", {"name": "torch", "model": "linear"}])
def test_an_own_metric_sees_the_whole_test_set(inline, scenario, problem):
    own = {"f1": f1, "count": lambda outputs, targets: len(outputs)}
    [trial] = inline(scenario, problem=problem, metrics__own=own).trials
    x, y = scenario["data"]["x_test"], scenario["data"]["y_test"]
    outputs = x @ trial.x[:18].reshape(3, 6).T + (trial.x[18:] if len(trial.x) > 18 else 0)
    assert (trial.final["f1"], trial.final["count"]) == (pytest.approx(f1(outputs, y)), 314)
    assert len(trial.metrics["f1"]) == 7


@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
def test_an_own_metric_gets_ragged_time_first_outputs_as_one_batch_gives_them(inline):
    torch.manual_seed(0)
    case = tutorials.translation_transformer()
    scenario = {
        "rounds": 1,
        "problem": {
            "name": "torch",
            "model": case.model,
            "loss": case.loss,
            "collate": case.collate,
        },
        "data": {"train": case.train, "test": case.test},
        "workers": {"count": 2},
        "metrics": {"own": {"tokens": case.accuracy}},
    }
    [trial] = inline(scenario).trials
    assert trial.final["tokens"] == pytest.approx(trial.final["accuracy"])


def test_own_metrics_and_the_workers_spread_are_shown(cli, tmp_path, blobs):
    np.savez("d.npz", **blobs)
    (tmp_path / "mine.py").write_text(
        "def miss(outputs, targets, times=1):\n"
        "    return times * (outputs.argmax(1) != targets).mean()"
    )
    (tmp_path / "s.toml").write_text("""
        rounds = 6
        problem = "logistic"
        data = { name = "npz", path = "d.npz", holdout = 0.3 }
        metrics = { own = { test_error = { name = "mine:miss", times = 100 } }, per_worker = true }
        compare.metric = "test_error"
        engine = { name = "inline", tasks = 1 }
        sweep = { "link.p" = [0.9, 0.0] }
    """)
    printed = cli("run", "s.toml", "--out", "r").stdout
    assert "p = 0 ended best, with test_error" in printed
    table = pd.read_csv("r/metrics.csv")
    assert table["test_error"].tolist() == pytest.approx(100 * (1 - table["accuracy"]))
    assert "final test_error" in (tmp_path / "r/report.html").read_text()
    drawn = {path.stem for path in tmp_path.glob("r/figures/*.png")}
    assert drawn >= {"curves-test_error", "workers"}


def test_outputs_that_overflow_do_not_fail_the_trial(inline, scenario):
    def strict(outputs, targets):
        return np.asarray_chkfinite(outputs).mean()

    steps = {"name": "constant", "gamma": 1e30}
    [trial] = inline(
        scenario, problem="torch", server__step=steps, metrics={"own": {"m": strict}, "every": 1}
    ).trials
    assert (trial.status, trial.final["m"]) == ("diverged", None)


def test_each_worker_is_scored_on_its_own_samples(inline, scenario, blobs):
    parts = np.split(np.arange(157), [10, 50, 90])
    [trial] = inline(
        scenario, workers__partition=lambda data, count, rng: parts, metrics__per_worker=True
    ).trials
    logits, y = torch.tensor(blobs["x"] @ trial.x.reshape(3, 6).T), torch.tensor(blobs["y"])
    losses = [nn.functional.cross_entropy(logits[part], y[part]).item() for part in parts]
    right = [(logits[part].argmax(1) == y[part]).double().mean().item() for part in parts]
    assert trial.per_worker["round"].tolist() == trial.metrics["round"].tolist()
    assert trial.per_worker["loss"][-1] == pytest.approx(losses)
    assert trial.per_worker["accuracy"][-1] == pytest.approx(right)
    assert inline(scenario).trials[0].per_worker == {}


@pytest.mark.parametrize("engine", [{"checkpoint_seconds": 0}, {"checkpoint_seconds": 5}])
def test_on_score_hears_of_every_score_once(scenario, engine):
    heard, sweep = [], {"sweep.link.p": [0, 0.2], "compare.control": True, "engine": engine}
    result = bs.run(scenario, sweep, on_score=heard.append)
    for index, trial in enumerate(result.trials):
        own = [score for score in heard if score.trial == index]
        assert [score.round for score in own] == trial.metrics["round"].tolist()
        assert [score.values["loss"] for score in own] == trial.metrics["loss"].tolist()
        assert own[0].settings == trial.settings


def test_on_score_is_live_and_may_interrupt(scenario, tmp_path):
    def interrupt(score):
        if score.round == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bs.run(scenario, {"engine.checkpoint_seconds": 0}, out=tmp_path, on_score=interrupt)
    assert bs.load(tmp_path).trials[0].metrics["round"].tolist() == [0, 2, 4, 6]


@given(
    patience=st.none() | st.integers(1, 4),
    target=st.floats(0.5, 30),
    min_delta=st.sampled_from([0, 0.5]),
    every=st.integers(1, 7),
    seed=st.integers(0, 9),
)
def test_a_stopped_trial_is_the_run_of_that_length(tiny, patience, target, min_delta, every, seed):
    usual = {"seed": seed, "metrics__every": every, "link__p": 0.4, "link__delay": 1}
    stop = {"metric": "distance_sq", "patience": patience, "target": target, "min_delta": min_delta}
    [whole], [trial] = tiny(**usual).trials, tiny(**usual, stop=stop).trials
    (best, *values), waited, end = whole.metrics["distance_sq"][: 40 // every + 1], 0, None
    for count, value in enumerate(values, 1):
        best, waited = (value, 0) if value < best - min_delta else (best, waited + 1)
        if value <= target or waited == patience:
            end = count * every
            break
    assert (trial.status, trial.rounds, bool(trial.stopped)) == ("finished", end or 40, bool(end))
    [short] = tiny(**usual, rounds=trial.rounds).trials
    assert (trial.x_sha256, trial.final, trial.messages) == (
        short.x_sha256,
        short.final,
        short.messages,
    )


def test_patience_survives_an_interruption_and_the_model_is_returned(scenario, tmp_path):
    stop = {"metric": "f1", "patience": 4, "min_delta": 1}
    settings = {"problem": "torch", "stop": stop, "metrics.own": {"f1": f1}}
    settings["engine.checkpoint_seconds"] = 0

    def interrupt(score):
        if score.round == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bs.run(scenario, settings, out=tmp_path, on_score=interrupt)
    result = bs.run(scenario, settings, out=tmp_path, report=False)
    [trial] = result.trials
    assert (trial.rounds, trial.stopped) == (8, "f1 had not improved in 4 scores")
    assert "A higher f1" in result.summary["comparison"]["warnings"][0]
    assert np.array_equal(trial.state_dict()["1.weight"].ravel(), trial.x[:600])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stop": {"metric": "accuracy"}}, "a patience, a target"),
        ({"stop": {"metric": "acuracy", "target": 1}}, "Did you mean accuracy"),
        ({"stop": {"metric": "accuracy", "target": 1}, "problem": "least-squares"}, "classes"),
        ({"stop": {"metric": "accuracy", "target": 90}}, "from 0 to 1"),
        ({"stop": {"metric": "honest_loss", "target": 1}}, "fixed attackers"),
        ({"metrics__own": {"loss": f1}}, "cannot name a score"),
        ({"metrics__own": {"../f1": f1}}, "cannot name a score"),
        ({"metrics__own": ["mine:f1"]}, "must be a table"),
        ({"metrics__own": {"f1": "f1"}}, "Give a function"),
        ({"metrics__own": {"f1": lambda outputs, y: outputs}}, "must return one number"),
        ({"metrics__own": {"f1": lambda outputs, y: "0.5"}}, "must return one number"),
        ({"metrics__own": {"f1": f1}, "data__x_test": None, "data__y_test": None}, "holdout"),
        ({"compare__metric": "f1"}, "compare.metric"),
    ],
)
def test_a_score_that_cannot_be_had_is_refused_before_the_run(inline, scenario, settings, message):
    with pytest.raises(bs.InputError, match=message):
        inline(scenario, **settings)

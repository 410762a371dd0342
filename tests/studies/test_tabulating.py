"""Data frames and CSV files, against plain runs and pandas' own statistics."""

import sys

import numpy as np
import pandas as pd
import pytest

import byzantine_sim as bs
from byzantine_sim.studies.fairness import warnings

GAMMA = "server.step.gamma"
RULES = {"server.aggregate": ["mean", ["nnm", "median"]]}
TUNED = {"compare": {"control": True, "best_of": [GAMMA], "grid": {GAMMA: [0.1, 2, 8]}}}


def test_a_row_for_each_scored_trial_and_control_is_that_trial(tiny):
    frame = tiny(RULES | {"seed": 3}, server__f=1, **TUNED).frame()
    assert list(frame)[:5] == ["server.aggregate", GAMMA, "seed", "role", "status"]
    assert frame.groupby(["server.aggregate", "role"]).size().tolist() == [3] * 4
    for row in frame[frame["server.aggregate"] == "nnm + median"].to_dict("records"):
        own = {GAMMA: row[GAMMA], "seed": row["seed"], "link.p": 0.1 * (row["role"] == "scored")}
        [plain] = tiny(server__aggregate=["nnm", "median"], server__f=1, **own).trials
        assert (row["loss"], row["distance_sq"]) == (
            plain.final["loss"],
            plain.final["distance_sq"],
        )


@pytest.mark.parametrize(
    ("by", "pooled"), [("median", "median"), ("mean", "mean"), ("worst", "max")]
)
def test_the_table_follows_from_the_curves(tiny, by, pooled):
    result = tiny(RULES | {"seed": 4}, **TUNED, compare__over=0.25, compare__by=by)
    curves, keys = result.curves(), ["role", "server.aggregate", "seed"]
    late = curves[curves["round"] > 30].groupby(keys)["distance_sq"].mean()
    assert result.frame().set_index(keys)["distance_sq"].sort_index().tolist() == pytest.approx(
        late.tolist()
    )
    expected = late.groupby(keys[:2]).agg(pooled)
    table = result.summary["comparison"]["table"]
    assert [row["score"] for row in table] == pytest.approx(expected["scored"].tolist())
    assert [row["control"] for row in table] == pytest.approx(expected["control"].tolist())


def test_the_mean_and_the_worst_seed_choose_a_safer_value_than_the_median(made_up):
    steps = {1: [0.1, 0.1, 0.1, 0.1, 9, 9, 0.1], 2: [0.2] * 5 + [3, 3], 3: [2] * 7}
    ends = [({"step": k, "seed": s}, v) for k in steps for s, v in enumerate(steps[k])]
    chosen = {by: {*made_up(ends, by=by).frame()["step"]} for by in ("median", "mean", "worst")}
    assert chosen == {"median": {1}, "mean": {2}, "worst": {3}}


def test_the_folder_has_both_as_csv(tiny, tmp_path):
    result = tiny(RULES | {"seed": 2}, tmp_path, **TUNED)
    for name in "frame", "curves":
        stored = pd.read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(
            stored, getattr(bs.load(tmp_path), name)(), rtol=1e-12, atol=0
        )
    assert len(pd.read_csv(tmp_path / "metrics.csv")) == len(result.trials) * 41


def test_a_diverged_trial_is_the_worst_and_a_failed_one_is_unknown(ending):
    frame = ending({"seed": 4}, [1.0, "diverged", "failed", "unfinished"]).frame()
    np.testing.assert_equal(frame["distance_sq"].tolist(), [1, np.inf, np.nan, np.nan])


@pytest.mark.parametrize("status", ["unfinished", "failed"])
def test_a_choice_that_was_made_without_some_trials_is_warned_of(made_up, status):
    steps = {1: [3, 3], 2: [2, 2], 3: [status] * 2, 4: [5, 5]}
    result = made_up([({"step": k, "seed": s}, v) for k in steps for s, v in enumerate(steps[k])])
    assert status not in result.table()
    assert f"chosen without some trials (2 {status})" in warnings(result)[0]


def test_a_window_of_one_score_is_pointed_out(tiny):
    [warning] = tiny(compare__over=0.1, metrics__every=20).summary["comparison"]["warnings"]
    assert "covers only the last score" in warning


def test_without_pandas_the_message_says_how_to_get_it(tiny, monkeypatch):
    result = tiny()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(bs.InputError, match=r"pip install 'byzantine-sim\[pandas\]'"):
        result.frame()


def test_what_is_worked_out_for_a_table_does_not_keep_the_temporary_folder(tiny):
    result = tiny(RULES | {"seed": 2}, **TUNED)
    result.table()
    folder = result.trials[0]._files.path
    assert folder.exists()
    del result
    assert not folder.exists()

"""The master's clean samples, as a plug-in meets them, and what a rule turns away."""

import numpy as np
import pytest
import torch
from torch import nn

import byzantine_sim as bs

GD = {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.01}}


def scenario(data, rule, problem="logistic", **server):
    server = {**GD, "aggregate": rule, "root_samples": 17, **server}
    return {
        "rounds": 3,
        "problem": problem,
        "data": data,
        "workers": {"count": 4},
        "server": server,
    }


def dropping():
    return nn.Sequential(nn.Linear(6, 5), nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 3)).double()


@pytest.mark.parametrize(
    "problem",
    ["logistic", "least-squares", {"name": "torch", "model": dropping}],
    ids=["logistic", "least-squares", "torch"],
)
def test_the_gradient_is_that_of_the_loss_on_a_batch_that_holds_for_a_round(inline, blobs, problem):
    def rule(rows, context):
        x, root = context.x, context.root
        along = context.rng.normal(size=len(x))
        for size in None, 5:
            ahead, behind = (root.loss(x + h * along, size) for h in (1e-6, -1e-6))
            assert root.gradient(x, size) @ along == pytest.approx((ahead - behind) / 2e-6, 1e-5)
        losses = context.state.setdefault("losses", [])
        losses.append(root.loss(np.ones_like(x) * np.arange(len(x)) / 50, 5))
        assert len(set(losses)) == context.round
        return rows.mean(axis=0)

    [trial] = inline(scenario(blobs, rule, problem, domain="unconstrained")).trials
    assert (trial.error, trial.status) == (None, "finished")


def test_the_root_set_is_taken_from_the_workers(inline, blobs):
    order = np.random.default_rng([0, *b"root"]).permutation(157)
    root, rest = ({k: v[np.sort(rows)] for k, v in blobs.items()} for rows in np.split(order, [17]))
    for rule, data in ("mean", rest), (lambda rows, context: context.root.message, root):
        [held] = inline(scenario(blobs, rule)).trials
        [plain] = inline(scenario(data, "mean", root_samples=0)).trials
        np.testing.assert_allclose(held.x, plain.x, atol=1e-14)


def test_a_rule_that_needs_clean_samples_gets_a_hundred_and_a_plug_in_must_ask(inline, blobs):
    sweep = {"server.root_samples": [None, 100]}
    unset, given = inline(scenario(blobs, "fltrust"), sweep=sweep).trials
    assert unset.x_sha256 == given.x_sha256
    assert "takes 100 samples" in unset.summary["note"]
    needy = scenario(blobs, lambda rows, context: context.root.message, root_samples=None)
    assert "server.root_samples" in inline(needy).trials[0].error
    with pytest.raises(bs.InputError, match="has no data to set aside"):
        bs.predict({"problem": "l1", "server": {"aggregate": "zeno"}})


def test_with_a_summed_loss_the_roots_message_is_scaled_as_a_workers_is(inline):
    def rule(rows, context):
        np.testing.assert_allclose(context.root.message, rows[0], rtol=1e-5)
        return rows.mean(axis=0)

    problem = {"name": "torch", "model": nn.Linear(2, 1), "loss": nn.MSELoss(reduction="sum")}
    alike = torch.utils.data.TensorDataset(torch.ones(85, 2), torch.full((85, 1), 0.5))
    assert inline(scenario(alike, rule, problem)).trials[0].error is None


def test_a_rule_that_turns_everyone_away_takes_no_step_and_does_not_look_perfect(inline, blobs):
    def rule(rows, context):
        context.keep(range(len(rows)))
        return context.no_step(rows) if context.round > 1 else rows.mean(axis=0)

    attacked = scenario(blobs, rule, optimizer="adam") | {"link": {"scope": "fixed", "p": 0.25}}
    first, third = inline(attacked, sweep={"rounds": [1, 3]}).trials
    assert first.x_sha256 == third.x_sha256
    assert third.truth["admitted"].tolist() == [1, 0, 0]
    shares = {"bad_turned_away": 2 / 3, "honest_turned_away": 2 / 3}
    assert third.detection == {"bad_rows": 3, "honest_rows": 9, **shares}


def without_the_last(rows, context):
    context.keep(range(len(rows) - 1))
    return rows[:-1]


@pytest.mark.parametrize(
    ("rule", "honest"),
    [("krum", 6 / 7), ("cge", 0), ("caf", 0), ([without_the_last, "mean"], 0)],
    ids=["krum", "cge", "caf", "own"],
)
def test_every_kind_of_selection_is_scored(inline, blobs, rule, honest):
    link = {"scope": "fixed", "p": 0.125, "attack": {"name": "constant", "value": 1e6}}
    [trial] = inline(scenario(blobs, rule), workers__count=8, link=link).trials
    assert trial.detection["bad_turned_away"] == 1
    assert trial.detection["honest_turned_away"] == pytest.approx(honest, abs=(rule == "caf") / 7)


def test_after_a_pre_step_that_remembers_no_share_is_given(inline, blobs):
    [trial] = inline(scenario(blobs, ["track", "cge"]), link={"scope": "message", "p": 0.3}).trials
    assert trial.detection == {}


def test_sybils_hold_copies_of_the_first_workers_shards(inline, blobs):
    def rule(rows, context):
        np.testing.assert_array_equal(rows[4:], rows[:2])
        context.state["first"] = context.state.get("first", rows[:4].copy())
        return context.state["first"][0]

    workers = {"count": 6, "sybils": 2, "partition": "by-label", "weighting": "uniform"}
    [with_copies] = inline(scenario(blobs, rule), workers=workers).trials
    alone = scenario(blobs, lambda rows, context: context.state.setdefault("first", rows[0].copy()))
    [plain] = inline(alone, workers=workers | {"count": 4, "sybils": 0}).trials
    assert with_copies.x_sha256 == plain.x_sha256

    converging = {"name": "constant", "gamma": 0.3}
    problem = {"name": "logistic", "regularization": 0.1}
    clean = scenario(blobs, "mean", problem, step=converging)
    assert inline(clean, workers=workers, rounds=400).trials[0].final["distance_sq"] < 1e-10


@pytest.mark.parametrize("problem", ["logistic", "torch"])
def test_leaving_the_training_samples_unscored_changes_no_other_score(inline, blobs, problem):
    tested = scenario({**blobs, "holdout": 0.2}, "mean", problem) | {"link": {"scope": "fixed"}}
    full, short = inline(tested, sweep={"metrics.train": [True, False]}).trials
    assert short.final == full.final | dict.fromkeys(["loss", "honest_loss", "train_accuracy"])

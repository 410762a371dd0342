"""Partitions that overlap or leave samples out, against sums over what each worker holds."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import byzantine_sim as bs
from byzantine_sim.data.dataset import Dataset, Samples
from byzantine_sim.simulation.plan import Split

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(20, 2)), RNG.normal(size=20)
PARTS = [[0, 1, 2, 3, 3, 3], [2, 3, 4, 5], [9, 10, 11, 12, 13, 0, 1]]  # none has the last ones


def scenario(partition=lambda dataset, count, rng: PARTS, **workers):
    return {
        "rounds": 1,
        "problem": {"name": "least-squares", "start": 1},
        "data": {"x": A, "y": Y},
        "workers": {"count": 3, "partition": partition, **workers},
        "server": {
            "optimizer": "gd",
            "step": {"name": "constant", "gamma": 0.01},
            "domain": "unconstrained",
        },
    }


def stacked(parts, weighting):
    """Every held sample as a row, scaled so that ‖y − Ax‖² is 20 times the mean squared error."""
    shares = np.concatenate(
        [np.full(len(part), 1 / len(part) if weighting == "uniform" else 1.0) for part in parts]
    )
    roots, rows = np.sqrt(20 * shares / shares.sum()), np.concatenate(parts)
    return A[rows] * roots[:, None], Y[rows] * roots


def check_scores(trial, parts, weighting, prefix=""):
    a, y = stacked(parts, weighting)
    optimum = np.linalg.lstsq(a, y)[0]
    assert trial.final[f"{prefix}loss"] == pytest.approx(((a @ trial.x - y) ** 2).sum())
    assert trial.final[f"{prefix}distance_sq"] == pytest.approx(((trial.x - optimum) ** 2).sum())


@pytest.mark.parametrize("sybils", [0, 2])
@pytest.mark.parametrize("weighting", ["samples", "fedavg", "uniform"])
def test_the_step_and_the_scores_are_those_of_the_samples_as_held(inline, weighting, sybils):
    parts = PARTS + PARTS[:sybils]
    settings = scenario(weighting=weighting, sybils=sybils, count=3 + sybils)
    [trial] = inline(settings).trials
    a, y = stacked(parts, weighting)
    np.testing.assert_allclose(trial.x, 1 - 0.01 * 2 * (a.sum(axis=1) - y) @ a)
    check_scores(trial, parts, weighting)

    link = {"scope": "fixed", "workers": [1], "attack": "reverse"}
    [trial] = inline(settings, link=link).trials
    check_scores(trial, parts[:1] + parts[2:], weighting, "honest_")


def test_a_networks_loss_is_the_mean_over_the_samples_as_held(inline):
    model, rows = nn.Linear(2, 1, bias=False).double(), np.concatenate(PARTS)
    problem = {"name": "torch", "model": model, "loss": nn.MSELoss()}
    [trial] = inline(scenario(), problem=problem, data__y=Y[:, None]).trials
    start = model.weight.detach().numpy()[0]
    gradient = 2 * (A[rows] @ start - Y[rows]) @ A[rows] / len(rows)
    np.testing.assert_allclose(trial.x, start - 0.01 * gradient)
    assert trial.final["loss"] == pytest.approx(np.mean((A[rows] @ trial.x - Y[rows]) ** 2))


def test_a_summed_loss_has_a_term_for_each_sample_as_held(inline):
    model, rows = nn.Linear(2, 1, bias=False).double(), np.concatenate(PARTS)
    problem = {"name": "torch", "model": model, "loss": nn.MSELoss(reduction="sum")}
    [trial] = inline(scenario(), problem=problem, data__y=Y[:, None]).trials
    start = model.weight.detach().numpy()[0]
    np.testing.assert_allclose(trial.x, start - 0.01 * 2 * (A[rows] @ start - Y[rows]) @ A[rows])
    assert trial.final["loss"] == pytest.approx(np.sum((A[rows] @ trial.x - Y[rows]) ** 2))


def test_each_weighting_in_a_sweep_has_its_own_optimum(inline):
    weightings = ["samples", "uniform"]
    trials = inline(scenario(), sweep={"workers.weighting": weightings}).trials
    for trial, weighting in zip(trials, weightings, strict=True):
        check_scores(trial, PARTS, weighting)


class Drawing:
    """Draws with replacement, from generators other than the one that it is given."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, dataset, count, rng):
        return [torch.randint(20, (self.rng.integers(4, 9),)) for _ in range(count)]


@pytest.mark.usefixtures("ray_cluster")
def test_workers_and_scores_agree_on_a_random_partition_on_both_engines(inline):
    settings = scenario(Drawing()) | {"rounds": 200}
    [here], [there] = inline(settings).trials, bs.run(settings, {"engine.actors": 2}).trials
    assert here.final["distance_sq"] < 1e-20
    assert (here.x_sha256, here.final) == (there.x_sha256, there.final)


@given(
    st.lists(st.lists(st.integers(0, 19), min_size=1), min_size=2, max_size=5),
    st.sampled_from(["samples", "fedavg", "uniform"]),
    st.integers(0, 3),
    st.sets(st.just(0)),
)
def test_the_weights_give_the_workers_own_mean(own, weighting, sybils, without):
    split = Split(lambda *_: list(map(np.array, own)), len(own) + sybils, 0, weighting, sybils)
    weights = split.weights(split.parts(Dataset(Samples(A, Y))), without)
    held = [Y[own[i % len(own)]] for i in range(split.count) if i not in without]
    means = [np.mean(each) for each in held] if weighting == "uniform" else np.concatenate(held)
    assert np.mean(Y if weights is None else weights * Y) == pytest.approx(np.mean(means))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ([[0], [], [1]], "gave worker 1 no samples"),
        ([[0], [1], [20]], "gave worker 2 the index 20. The training samples have the indices 0"),
        ([[-1], [1], [2]], "gave worker 0 the index -1"),
        ([[0.5], [1], [2]], "gave worker 0 the index 0.5"),
        ([Y > 0] * 3, "gave worker 0 a mask"),
        ([{0}, {1}, {2}], "must give a flat list of indices"),
        ([[0], [1]], "returned 2 parts, and must return one for each of 3 workers"),
        (dict(enumerate(PARTS)), "returned dict"),
        (None, "returned NoneType"),
    ],
)
def test_parts_that_cannot_be_used_are_refused(inline, result, message):
    with pytest.raises(bs.InputError, match=message):
        inline(scenario(lambda *_: result))

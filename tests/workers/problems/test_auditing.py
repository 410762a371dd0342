"""What only ``backward()`` on a faithful copy shows, at the start and as the run goes on."""

import json
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import byzantine_sim as bs
from byzantine_sim.engines import process
from byzantine_sim.numerics.layers import laid_out
from byzantine_sim.workers.problems.pytorch.auditing import unexplained_layer
from tests.workers.problems.tutorials import Case, plain_loop
from tests.workers.problems.unusual import Through

X = torch.randn(30, 5, generator=torch.Generator().manual_seed(0))
Y, CE = torch.arange(30) % 3, nn.CrossEntropyLoss()
SWITCH = {"on": False}


def layers():
    torch.manual_seed(0)
    return nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 3)


def reentrant():
    def forward(m, x):
        return m.last(checkpoint(m.inner, x.clone().requires_grad_(), use_reentrant=True))

    first, activation, last = layers()
    return Through(forward, inner=nn.Sequential(first, activation), last=last)


def hooked_after_accumulating():
    def halve(parameter):
        parameter.grad.mul_(0.5)

    model = nn.Sequential(*layers())
    model[0].weight.register_post_accumulate_grad_hook(halve)
    return model


def with_a_view():
    model = Through(lambda m, x: m.body(x) + x @ m.body.view[:, :3], body=nn.Sequential(*layers()))
    model.body.register_buffer("view", model.body[0].weight.detach().t())
    return model


def with_a_spare_batchnorm():
    spare = nn.BatchNorm1d(2)
    spare.running_var.fill_(3)
    return Through(lambda m, x: m.body(x), body=nn.Sequential(*layers()), spare=spare)


def side_by_side_in_memory():
    model = nn.Sequential(*layers())
    flat = nn.utils.parameters_to_vector(model.parameters()).detach()
    nn.utils.vector_to_parameters(flat, model.parameters())
    return model


def of_two_precisions():
    first, _, last = layers()
    return Through(lambda m, x: m.last(m.first(x).double()), first=first, last=last.double())


WRONG_IN_THE_RELEASE = [reentrant, hooked_after_accumulating, with_a_view, with_a_spare_batchnorm]


@pytest.mark.parametrize("make", [*WRONG_IN_THE_RELEASE, side_by_side_in_memory, of_two_precisions])
def test_a_run_is_the_plain_loop_and_a_released_one_is_computed_anew(train, tmp_path, caplog, make):
    trial = train(make, (X, Y), CE, out=tmp_path)
    plain_loop(Case(model := make(), TensorDataset(X, Y), CE))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())

    [origin] = tmp_path.glob("trials/*/origin.json")
    origin.write_text(json.dumps(json.loads(origin.read_text()) | {"revision": 3}))
    train(make, (X, Y), CE, out=tmp_path)
    assert ("anew, because version 0.2.0" in caplog.text) == (make in WRONG_IN_THE_RELEASE)


def test_hooks_and_views_reach_rays_processes(train, ray_cluster):
    cases = [{"name": m.__name__, "problem.model": m()} for m in WRONG_IN_THE_RELEASE]
    scenario = {"problem": "torch", "rounds": 3, "data": (X, Y), "sweep": {"case": cases}}
    here, there = (
        [trial.x_sha256 for trial in bs.run(scenario, {"engine": engine}).trials]
        for engine in ({"name": "inline", "tasks": 1}, {"name": "ray", "actors": 1})
    )
    assert here == there


def test_a_checkpoint_that_cuts_parameters_off_is_named(train):
    first, activation, last = layers()
    model = Through(
        lambda m, x: m.last(checkpoint(m.inner, x, use_reentrant=True)),
        inner=nn.Sequential(first, activation),
        last=last,
    )
    with pytest.warns(UserWarning, match="None of the inputs"):
        note = train(model, (X, Y), rounds=1).summary["note"]
    assert "no gradient on the first batch: 'inner.0.weight', 'inner.0.bias'" in note


def test_a_teacher_outside_the_model_is_left_alone(train):
    teacher = nn.Linear(5, 3)
    prior = teacher(X).softmax(1).mean(0)  # its graph could be gone through only once
    trial = train(nn.Sequential(*layers()), (X, Y), lambda out, y: CE(out + prior, y))
    assert (trial.status, teacher.weight.grad) == ("finished", None)


def test_noise_in_the_backward_pass_is_seeded(train, monkeypatch):
    model = nn.Sequential(*layers())
    model[0].weight.register_hook(lambda gradient: gradient + torch.randn_like(gradient))
    hashes = set()
    for threads in 1, 3:
        monkeypatch.setattr(process, "_thread_limit", threads)
        trial = train(model, (X, Y))
        hashes.add((trial.status, trial.x_sha256))
    assert hashes == {("finished", trial.x_sha256)}


def test_parameters_that_overlap_in_memory_are_refused(train):
    model = nn.Sequential(nn.Linear(5, 3), nn.Linear(3, 5), nn.Linear(5, 3))
    model[1].weight = nn.Parameter(model[0].weight.t())
    with pytest.raises(bs.InputError, match=r"0\.weight and 1\.weight share their memory"):
        train(model, (X, Y))


class Clamping(nn.Linear):
    def forward(self, x):
        self.weight.data.clamp_(-0.45, 0.45)
        return super().forward(x)


class WarmingUp(nn.Sequential):
    calls = 0

    def forward(self, x):
        self.calls += 1
        return super().forward(x) * (2 if self.calls > 25 else 1)


class Switched(nn.Sequential):
    def forward(self, x):
        return super().forward(-x if SWITCH["on"] else x)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (nn.Sequential(*layers()[:2], Clamping(6, 3)), r"2\.weight changes in forward.*optimizer"),
        (WarmingUp(*layers()), "carries something from one call to the next"),
    ],
)
def test_what_goes_wrong_only_later_fails_with_the_cause(train, model, message):
    trial = train(model, (X, Y), rounds=40, server__step__gamma=1.0)
    assert (trial.status, trial.rounds > 1) == ("failed", True)
    assert re.search(message, trial.error)


def test_a_shortcut_that_stops_holding_is_caught_in_the_last_round(train, monkeypatch):
    def step(t):
        monkeypatch.setitem(SWITCH, "on", t > 9)
        return 0.1

    trial = train(Switched(*layers()), (X, Y), rounds=11, server__step=step)
    assert (trial.status, trial.rounds) == ("failed", 10)
    assert "shortcut dense no longer" in trial.error


@settings(max_examples=25)
@given(
    seed=st.integers(0, 99),
    gamma=st.sampled_from([0.3, 3.0, 300.0]),
    link=st.sampled_from(
        [
            {},
            {"p": 0.3, "attack": "constant"},
            {"p": 0.3, "attack": {"name": "gaussian", "std": 1e4}},
            {"scope": "message", "p": 0.5, "attack": "bit-flip", "direction": "both"},
            {"p": 0.5, "attack": {"name": "constant", "value": 3.0}, "direction": "down"},
        ]
    ),
)
def test_rounding_is_never_taken_for_a_fault(inline, seed, gamma, link):
    """Separable classes and long steps drive the gradient down to its rounding error."""
    x = np.random.default_rng(seed).normal(size=(24, 5)) + 9 * np.eye(3, 5)[Y[:24]]
    scenario = {
        "seed": seed,
        "rounds": 70,
        "problem": {"name": "torch", "model": {"name": "mlp", "hidden": 20}},
        "data": {"x": x, "y": Y[:24]},
        "workers": {"count": 3, "batch_size": 2, "local_steps": 2},
        "link": link,
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": gamma}},
    }
    [trial] = inline(scenario).trials
    assert (trial.error, trial.summary["shortcut"]) == (None, "dense")


@pytest.mark.parametrize(("weight", "found"), [(1.0, "first"), (1e5, None)])
def test_huge_weights_magnify_the_rounding_of_a_saturated_unit(weight, found):
    """One way of computing 1 − tanh² gives 0, and another 6e-8, times the next weight."""
    layers = laid_out([("first", (1,)), ("second", (1,))])
    x, ours, plain = np.array([[1, weight], [6e-3, 2], [0, 2]], np.float32)
    assert unexplained_layer(ours, plain, x, lambda _: plain, layers) == found

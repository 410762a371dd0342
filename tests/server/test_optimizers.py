import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.server.optimizers import NSM, OPTIMIZERS, StepContext
from tests.plugins.interrupting import resumed

TORCH = {
    "gd": lambda p: torch.optim.SGD(p, lr=1),
    "nag": lambda p: torch.optim.SGD(p, lr=1, momentum=0.9, nesterov=True),
    "adam": torch.optim.Adam,
    "amsgrad": lambda p: torch.optim.Adam(p, amsgrad=True),
    "rmsprop": torch.optim.RMSprop,
    "adagrad": torch.optim.Adagrad,
}


@pytest.mark.parametrize("name", TORCH)
def test_baseline_equals_torch_optim_step_by_step(name):
    rng = np.random.default_rng(0)
    x, state = rng.normal(size=7), {}
    parameter = torch.tensor(x, requires_grad=True)
    reference = TORCH[name]([parameter])
    for t in range(1, 200):
        h, gamma = rng.normal(size=7) * 10.0 ** rng.integers(-3, 4), 0.5 / t
        x = x - gamma * OPTIMIZERS[name]()(h, StepContext(x, gamma, t, state))
        parameter.grad, reference.param_groups[0]["lr"] = torch.tensor(h), gamma
        reference.step()
        np.testing.assert_allclose(x, parameter.detach().numpy(), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("size", "dtype"),
    [(1e200, float), (4e307, float), (1e-200, float), (1e20, np.float32), (1e-30, np.float32)],
)
def test_nsm_takes_a_full_step_whatever_the_size(size, dtype):
    h = np.array([3 * size, -4 * size, 0], dtype)
    with np.errstate(all="ignore"):
        direction = NSM()(h, StepContext(h, 1.0, 1, {}))
    np.testing.assert_allclose(direction, [0.6, -0.8, 0], rtol=1e-6)


@pytest.mark.parametrize(("value", "step"), [(1e200, -0.25), (0, 0)])
def test_nsm_in_a_run_steps_by_gamma_or_stays_put(inline, value, step):
    scenario = {
        "rounds": 1,
        "problem": {"name": "l1", "dimension": 4},
        "link": {"p": 1, "attack": {"name": "constant", "value": value}},
        "server": {"step": {"name": "constant", "gamma": 0.5}},
    }
    np.testing.assert_allclose(inline(scenario).trials[0].x, 5 + step)


def test_sign_descent_moves_every_entry_by_gamma():
    h = np.array([3.0, -1e-9, 0.0])
    assert OPTIMIZERS["sign"]()(h, StepContext(h, 1.0, 1, {})).tolist() == [1, -1, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizer_keeps_the_dtype_and_its_input(name, dtype):
    h, state = np.array([1, -2, 0], dtype), {}
    h.setflags(write=False)
    for t in 1, 2:
        direction = OPTIMIZERS[name]()(h, StepContext(h, 0.1, t, state))
        assert direction.dtype == dtype
        assert direction @ h > 0


@given(st.floats(1e-10, 1), st.floats(0, 10), st.integers(0, 99))
def test_adagrad_equals_torch_optim_at_any_setting(eps, initial, seed):
    settings, state = {"eps": eps, "initial_accumulator_value": initial}, {}
    x, parameter = np.zeros(3), torch.zeros(3, dtype=torch.float64)
    reference = torch.optim.Adagrad([parameter], lr=1, **settings)
    for t, h in enumerate(np.random.default_rng(seed).normal(size=(5, 3)), 1):
        x = x - OPTIMIZERS["adagrad"](**settings)(h, StepContext(x, 1, t, state))
        parameter.grad = torch.tensor(h)
        reference.step()
    np.testing.assert_allclose(x, parameter.numpy(), rtol=1e-11, atol=1e-12)


CENTRES = np.random.default_rng(0).normal(size=(3, 4))
LOCAL_RATE, TAU = 0.05, 1e-2
EPS = TAU / LOCAL_RATE


class Bowls:
    dimension = 4

    def loss(self, x):
        return np.log(np.cosh(x - CENTRES)).sum() / 3

    def gradient(self, x, worker):
        return np.tanh(x - CENTRES[worker.index])


def federated(optimizer):
    return {
        "rounds": 40,
        "problem": Bowls,
        "workers": {"count": 3, "local_steps": 4, "local_rate": LOCAL_RATE},
        "server": {"optimizer": optimizer, "step": {"name": "constant", "gamma": 0.1}},
        "engine": {"name": "inline", "tasks": 1},
    }


@pytest.mark.parametrize(
    ("optimizer", "v"),
    [
        ({"name": "yogi"}, TAU**2),
        ({"name": "yogi", "initial_accumulator_value": 0}, 0),
        ({"name": "adagrad", "beta1": 0.9, "initial_accumulator_value": EPS**2}, TAU**2),
    ],
)
def test_with_local_steps_it_is_algorithm_2_of_reddi_et_al(optimizer, v):
    x, m = np.zeros(4), 0
    for _ in range(40):
        models = np.tile(x, (3, 1))
        for _ in range(4):
            models -= LOCAL_RATE * np.tanh(models - CENTRES)
        delta = (models - x).mean(axis=0)
        m = 0.9 * m + 0.1 * delta
        if optimizer["name"] == "yogi":
            v = v - 0.01 * delta**2 * np.sign(v - delta**2)
        else:
            v = v + delta**2
        x = x + 0.1 * m / (np.sqrt(v) + TAU)
    [trial] = bs.run(federated(optimizer | {"eps": EPS})).trials
    np.testing.assert_allclose(trial.x, x, rtol=1e-9)


@pytest.mark.parametrize("name", ["yogi", "adagrad"])
def test_an_interrupted_run_resumes_to_the_same_bits(name, tmp_path):
    scenario = federated({"name": name, "beta1": 0.9})
    assert resumed(scenario, tmp_path).x_sha256 == bs.run(scenario).trials[0].x_sha256

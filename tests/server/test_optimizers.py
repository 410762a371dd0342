import numpy as np
import pytest
import torch

from byzantine_sim.server.optimizers import NSM, OPTIMIZERS, StepContext

TORCH = {
    "gd": lambda p: torch.optim.SGD(p, lr=1),
    "nag": lambda p: torch.optim.SGD(p, lr=1, momentum=0.9, nesterov=True),
    "adam": torch.optim.Adam,
    "amsgrad": lambda p: torch.optim.Adam(p, amsgrad=True),
    "rmsprop": torch.optim.RMSprop,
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

"""The caller's torch settings hold in Ray's processes, and only for the caller's run."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.plugins import torch_settings
from byzantine_sim.plugins.shipping import Shipment


@pytest.fixture(autouse=True)
def defaults():
    before = torch_settings.current()
    torch_settings.adopt(before)
    yield before
    torch_settings.adopt(before)


def observed():
    return [
        torch.ones(1).element_size(),
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
        torch.backends.cudnn.deterministic,
        torch.backends.cudnn.benchmark,
        torch.backends.cudnn.allow_tf32,
        torch.backends.cuda.matmul.allow_tf32,
        torch.get_float32_matmul_precision() == "medium",
    ]


def change_everything():
    torch.set_default_dtype(torch.float64)
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.deterministic = torch.backends.cudnn.benchmark = True
    torch.backends.cudnn.allow_tf32 = False
    torch.set_float32_matmul_precision("medium")


class Witness:
    """Sends the settings under which it was unpickled, and those under which it is called."""

    def __init__(self):
        self.on_arrival = None

    def __setstate__(self, state):
        self.on_arrival = state["on_arrival"] or observed()

    def __call__(self, view):
        return -np.array(self.on_arrival + observed(), float)


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize("engine", [{"name": "ray", "actors": 1}, {"name": "inline", "tasks": 2}])
def test_they_reach_ray_before_the_users_objects_and_do_not_linger(engine, defaults):
    scenario = {
        "rounds": 1,
        "problem": {"name": "l1", "dimension": 16, "start": 0},
        "link": {"p": 1, "attack": Witness()},
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 1}},
        "sweep": {"seed": 4},
        "engine": engine,
    }
    usual = observed()
    change_everything()
    assert all(a != b for a, b in zip(usual, observed(), strict=True))
    for _ in range(2):
        for trial in bs.run(scenario).trials:
            np.testing.assert_allclose(trial.x, 2 * observed())
        torch_settings.adopt(defaults)
    assert observed() == usual


PRECISIONS = [
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    "torch.backends.cuda.matmul.allow_tf32 = True",
    "torch.backends.cudnn.allow_tf32 = False",
]
PLACES = ["", ".cudnn", ".cudnn.conv", ".cudnn.rnn", ".cuda.matmul", ".mkldnn.matmul"]
NEWER = [f"torch.backends{place}.fp32_precision" for place in PLACES]


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older torch")
def test_any_mix_of_older_and_newer_names_for_precision_replaces_any_other(defaults):
    newer = [f"{name} = '{value}'" for name in NEWER for value in ("ieee", "tf32")]
    statements = st.lists(st.sampled_from(PRECISIONS + newer), max_size=3)

    def after(lines):
        torch_settings.adopt(defaults)
        with warnings.catch_warnings(action="ignore"):
            exec("\n".join(lines))
        return torch_settings.current(), list(map(eval, NEWER))

    @given(statements, statements)
    def check(earlier, later):
        settings, precisions = after(later)
        after(earlier)
        torch_settings.adopt(settings)
        assert list(map(eval, NEWER)) == precisions

    check()


def test_a_process_imports_torch_only_if_it_needs_it_and_then_has_the_settings():
    torch.set_default_dtype(torch.float64)
    code = """
import pickle, sys
pickle.load(sys.stdin.buffer)
print("torch" in sys.modules)
import torch
print(torch.get_default_dtype())
from byzantine_sim.plugins import torch_settings
torch_settings.adopt({})  # as from a later caller that has not imported torch
print(torch.get_default_dtype())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(Shipment(1)))
    assert printed.split() == [b"False", b"torch.float64", b"torch.float32"]

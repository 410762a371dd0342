"""Plug-ins that are modules, or hold some, and what they remember."""

import copy
import dataclasses
import functools
import logging

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations

import byzantine_sim as bs
from byzantine_sim.errors import PluginError
from byzantine_sim.plugins.memory import Memory
from byzantine_sim.storage import trees
from tests.plugins.interrupting import resumed

pytestmark = pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")


@dataclasses.dataclass
class Config:
    decay: float = 0.5


class Learned(nn.Module):
    """Weights the rows with a network that it trains."""

    tensors = True

    def __init__(self):
        super().__init__()
        first = parametrizations.weight_norm(nn.Linear(4, 5))
        self.net = nn.Sequential(first, nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 1)).double()
        self.optimizer = torch.optim.Adam(self.parameters(), lr=0.05)
        self.schedule = torch.optim.lr_scheduler.LambdaLR(self.optimizer, lambda t: 0.9**t)
        self.register_buffer("average", torch.zeros(4, dtype=torch.float64))
        self.config, self.losses = Config(), []
        self.squash = functools.partial(torch.softmax, dim=0)
        self.net.register_forward_hook(lambda _, x, y: y / (1 + len(self.losses)))

    def forward(self, rows, f=0):
        self.last = self.squash(self.net(rows))[:, 0] @ rows
        loss = (self.last - rows.median(dim=0).values).square().sum()
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        self.schedule.step()
        self.losses.append(loss.item())
        self.average.lerp_(self.last.detach(), self.config.decay)
        return self.average / (1 + f)


class Odd(Learned):
    def forward(self, rows, f):
        self.unusual = 1j
        return super().forward(rows, f)


class Part(nn.Linear):
    pass


class Late:
    """A plain object that makes its modules once it knows the dimension."""

    tensors = True

    def __call__(self, rows, context):
        if not hasattr(self, "nets"):
            self.layers, self.noise = context.layers, torch.Generator().manual_seed(1)
            self.nets = {"a": Part(rows.shape[1], 4, dtype=rows.dtype)}
            self.bias = self.nets["a"].bias.data[:2]  # a view, which follows the training
            self.optimizer = torch.optim.SGD(self.nets["a"].parameters(), 1e-3, momentum=0.9)
            self.schedule = torch.optim.lr_scheduler.StepLR(self.optimizer, 3)
        self.nets["a"](rows).tanh().sum().backward()  # gradients add up over the rounds
        self.optimizer.step()
        self.schedule.step()
        noise = torch.rand(4, generator=self.noise)
        return rows[0, self.layers[0].slice] + self.bias.sum() + noise


class Lazy(nn.Module):
    tensors = True

    def __init__(self):
        super().__init__()
        self.net, self.warming = nn.LazyLinear(4, dtype=torch.float64), True

    def forward(self, rows):
        shift = vars(self).pop("warming", False)
        return rows[0] + self.net(rows).mean(dim=0) / 9 + shift


@dataclasses.dataclass(slots=True)
class Slotted:
    total: float = 0.0

    def __call__(self, rows):
        self.total = self.total / 2 + rows[0]
        return self.total


class Delegating:
    def __init__(self):
        self.total, self.add = 0.0, self._add

    def _add(self, row):
        self.total = self.total / 2 + row

    def __call__(self, rows):
        self.add(rows[0])
        return self.total


RULES = [Learned, Late, Lazy, Slotted, Delegating]
SCENARIO = {
    "rounds": 12,
    "problem": {"name": "least-squares", "dimension": 4, "samples": 60},
    "workers": {"count": 6},
    "link": {"scope": "message", "p": 0.3, "attack": "reverse"},
    "server": {"f": 1, "optimizer": "gd", "step": {"name": "constant", "gamma": 0.003}},
}


def with_rule(rule):
    return SCENARIO | {"server": SCENARIO["server"] | {"aggregate": rule}}


def test_a_module_that_trains_itself_equals_a_plain_loop_in_every_trial(inline):
    class Bowls:
        dimension, centres = 4, np.random.default_rng(0).normal(size=(6, 4))

        def loss(self, x):
            return 0.0

        def gradient(self, x, worker):
            return x - self.centres[worker.index]

    rule = Learned()
    trials = inline(with_rule(rule), problem=Bowls, link__p=0, sweep={"seed": 2}).trials
    x = torch.zeros(4, dtype=torch.float64)
    for _ in range(12):  # on the caller's own object, which the trials must have left as it was
        x = x - 0.003 * rule(x - torch.tensor(Bowls.centres), 1)
    for trial in trials:
        np.testing.assert_allclose(trial.x, x, rtol=1e-12)


@pytest.mark.parametrize("rule", RULES)
def test_a_resume_gives_the_same_bits(inline, tmp_path, rule):
    expected = inline(with_rule(rule), sweep={"seed": [1, 0]}).trials[1]
    trial = resumed(with_rule(rule), tmp_path, **{"engine.name": "inline"})
    assert trial.x_sha256 == expected.x_sha256


class Foreseeing(nn.Module):
    """Fails its trial unless the server does what the rehearsal said."""

    tensors = rehearses = True

    def __init__(self):
        super().__init__()
        self.push, self.expected = nn.Parameter(torch.randn(4)), None

    def forward(self, view):
        assert self.expected is None or torch.equal(view.x, self.expected)
        view.rehearse(view.mean)
        self.push.data += 1
        self.expected = view.rehearse(view.mean + self.push)
        return view.mean + self.push


@pytest.mark.usefixtures("ray_cluster")
def test_rehearsals_are_exact_and_the_bits_are_the_same_on_actors_and_as_tasks(inline, tmp_path):
    link = {"scope": "fixed", "p": 0.34, "attack": Foreseeing}
    scenario = SCENARIO | {"link": link, "sweep": {"server.aggregate": [*RULES, Odd]}}
    expected = inline(scenario).trials
    assert [trial.error for trial in expected] == [None] * len(expected)
    for engine in {"name": "ray", "actors": 2}, {"name": "inline", "tasks": 2}:
        trials = bs.run(scenario | {"engine": engine | {"checkpoint_seconds": 0}}).trials
        assert [trial.x_sha256 for trial in trials] == [trial.x_sha256 for trial in expected]
    moved = resumed(with_rule(Learned) | {"link": link}, tmp_path, **{"engine.name": "ray"})
    assert moved.x_sha256 == expected[0].x_sha256


def test_an_instance_that_is_given_parameters_has_its_own_copy_in_each_trial(inline):
    class Counting(nn.Module):
        calls = 0

        def forward(self, h, context, power=0):
            self.calls += 1
            return np.full(4, (self.calls / context.round) ** power)

    optimizer = {"name": Counting(), "power": 2}
    for trial in inline(SCENARIO, server__optimizer=optimizer, sweep={"seed": 2}).trials:
        np.testing.assert_allclose(trial.x, -12 * 0.003)


def through_a_file(memory, thing, folder):
    trees.save(folder / "state.npz", copy.deepcopy(memory))
    return Memory(thing, trees.load(folder / "state.npz"))


@given(
    st.sampled_from(["SGD", "AdamW", "Adagrad", "RMSprop", "NAdam", "Adadelta", "LBFGS"]),
    st.sampled_from([torch.float32, torch.float64, torch.bfloat16]),
    st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_torchs_optimizers_go_on_as_if_never_saved(tmp_path_factory, name, dtype, saves):
    def train(module):
        def closure():
            module.optimizer.zero_grad()
            (loss := module(torch.ones(2, dtype=dtype)).square().sum()).backward()
            return loss

        if not hasattr(module, "optimizer"):
            module.optimizer = getattr(torch.optim, name)(module.parameters(), lr=0.01)
        module.optimizer.step(closure)

    torch.manual_seed(0)
    thing, folder = nn.Linear(2, 2, dtype=dtype), tmp_path_factory.mktemp("state")
    plain, memory = copy.deepcopy(thing), Memory(thing)
    for save in saves:
        train(plain)
        train(memory.own)
        memory.refresh()
        memory = through_a_file(memory, thing, folder) if save else memory
    torch.testing.assert_close(memory.own.weight, plain.weight, rtol=0, atol=0)


def test_a_graph_that_a_checkpoint_has_lost_is_never_taken_for_a_constant(tmp_path):
    thing = nn.Linear(1, 1)
    memory = Memory(thing)
    memory.own.earlier = memory.own(torch.ones(1))
    memory.refresh()
    own = through_a_file(memory, thing, tmp_path).own
    with pytest.raises(PluginError, match="earlier round"):
        (own.earlier + own(torch.ones(1))).backward()


def test_what_no_checkpoint_can_hold_is_named_and_the_trial_is_still_right(
    inline, tmp_path, caplog
):
    with caplog.at_level(logging.WARNING):
        [trial] = inline(with_rule(Odd), tmp_path, engine__checkpoint_seconds=0).trials
    assert "a complex cannot be saved" in caplog.text
    assert trial.x_sha256 == inline(with_rule(Learned)).trials[0].x_sha256

"""A shortcut is chosen by what a module is made of, and trains as a plain loop does."""

import copy
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

from byzantine_sim.scenario import limits
from byzantine_sim.workers.problems.pytorch import shortcuts
from byzantine_sim.workers.problems.pytorch.copying import Blueprint
from byzantine_sim.workers.problems.pytorch.dense import chain_gradients
from byzantine_sim.workers.problems.pytorch.feed import Call, Feed
from byzantine_sim.workers.problems.pytorch.replica import Learner, Replica, flattened
from byzantine_sim.workers.problems.pytorch.tracing import chain_in, trace

X = torch.randn(61, 2, 6, 6, generator=torch.Generator().manual_seed(0))
Y = torch.arange(61) % 3


class Net(nn.Module):
    """``last`` is made first, so the flat vector is not in the order of the layers."""

    def __init__(self, forward, first=None, width=8):
        super().__init__()
        self.last, self.first, self.run = nn.Linear(width, 3), first or nn.Linear(72, 8), forward

    def forward(self, x):
        return self.run(self, x)


class Clipped(torch.autograd.Function):
    """Does nothing that a small gradient would show."""

    @staticmethod
    def forward(context, x):
        return x.view(x.shape)

    @staticmethod
    def backward(context, gradient):
        return gradient.clamp(-5, 5)


def around(middle):
    return Net(lambda m, x: m.last(middle(m.first(x.view(len(x), -1)))))


def convolving(middle, width=16):
    layers = nn.Conv2d(2, 4, 3)
    return Net(lambda m, x: m.last(middle(m.first(x)).view(-1, width)), layers, width)


def pooled(h):
    return F.max_pool2d(h.relu(), 2)


def frozen(model):
    model.first.bias.requires_grad = False
    return model


def twice(m, x):
    return m.last(m.first(m.first(x.flatten(1)).tanh()))


def logs(m, x):
    return F.log_softmax(m.last(torch.sigmoid(m.first(x.reshape(x.size(0), 72)))), dim=1)


def flat(*layers):
    return nn.Sequential(nn.Flatten(), *layers)


MEAN = nn.CrossEntropyLoss()
CASES = {
    "functional": (lambda: around(F.relu), MEAN, "dense"),
    "in place": (lambda: around(torch.relu_), F.cross_entropy, "dense"),
    "float64": (lambda: around(torch.tanh).double(), MEAN, "dense"),
    "log-softmax": (lambda: Net(logs), nn.NLLLoss(), "dense"),
    "no bias": (lambda: flat(nn.Linear(72, 3, bias=False), nn.Tanh()), MEAN, "dense"),
    "idle dropout": (lambda: flat(nn.Dropout().eval(), nn.Linear(72, 3)), MEAN, "dense"),
    "branch on size": (lambda: around(lambda h: h.tanh() if len(h) > 20 else h), MEAN, "dense"),
    "branch on values": (lambda: around(lambda h: h if h.max() < 50 else h / 2), MEAN, None),
    "own backward": (lambda: around(Clipped.apply), MEAN, None),
    "skip": (lambda: around(lambda h: h + h.relu()), MEAN, None),
    "gelu": (lambda: around(F.gelu), MEAN, None),
    "layer used twice": (lambda: Net(twice, nn.Linear(72, 72), 72), MEAN, None),
    "frozen": (lambda: frozen(around(F.relu)), MEAN, None),
    "no softmax": (lambda: around(F.relu), nn.NLLLoss(), None),
    "softmax over samples": (lambda: flat(nn.Linear(72, 3), nn.LogSoftmax(0)), F.nll_loss, None),
    "smoothed": (lambda: around(F.relu), nn.CrossEntropyLoss(label_smoothing=1e-4), None),
    "convolution": (lambda: convolving(pooled), MEAN, "channels-last"),
    "view of it": (lambda: convolving(lambda h: h, 64), MEAN, "channels-last"),
    "raw strides": (
        lambda: convolving(lambda h: h.as_strided((len(h), 64), (64, 1)), 64),
        MEAN,
        None,
    ),
    "normalised": (lambda: convolving(lambda h: pooled(F.group_norm(h, 2))), MEAN, None),
}


def run(inline, model, loss, data=None, **settings):
    scenario = {
        "rounds": 4,
        "problem": {"name": "torch", "model": model, "loss": loss},
        "data": data or TensorDataset(X, Y),
        "workers": {"count": 3},
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.2}},
    }
    [trial] = inline(scenario, **settings).trials
    assert trial.status == "finished", trial.error
    return trial


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("lazy", [False, True])
def test_each_module_gets_its_shortcut_and_the_plain_loops_result(inline, name, lazy):
    make, loss, expected = CASES[name]
    torch.manual_seed(0)
    model = make()
    x = X.to(next(model.parameters()).dtype)
    shards = [TensorDataset(x[part], Y[part]) for part in torch.arange(61).split([21, 20, 20])]
    data = {"name": "torch-dataset", "clients": shards, "lazy": lazy}
    trial = run(inline, model, loss, data, workers__weighting="uniform")
    assert trial.summary.get("shortcut") == expected

    plain = copy.deepcopy(model)
    optimizer = torch.optim.SGD(plain.parameters(), 0.2)
    for _ in range(4):
        optimizer.zero_grad()
        sum(loss(plain(shard.tensors[0]), shard.tensors[1]) / 3 for shard in shards).backward()
        optimizer.step()
    torch.testing.assert_close(trial.state_dict(), plain.state_dict(), atol=2e-6, rtol=0)
    assert all(tensor.is_contiguous() for tensor in model.parameters())


def checkpointed(h):
    return checkpoint(lambda h: F.gelu(F.dropout(h)), h, use_reentrant=False)


RANDOM = {
    "dense": (lambda: flat(nn.Dropout(0.1), around(lambda h: F.dropout(h.relu(), 0.4))), "dense"),
    "convolution": (lambda: convolving(lambda h: F.dropout(pooled(h), 0.3)), "channels-last"),
    "channels": (lambda: convolving(lambda h: F.dropout2d(pooled(h), 0.3)), "channels-last"),
    "noise in memory's order": (
        lambda: convolving(lambda h: pooled(h + torch.randn_like(h))),
        None,
    ),
    "rare branch": (lambda: around(lambda h: h.tanh() if random.random() < 0.2 else h), None),
    "checkpointed": (lambda: around(checkpointed), None),
}


@pytest.mark.parametrize("name", RANDOM)
def test_random_layers_draw_the_same_with_shortcuts_and_on_any_threads(inline, monkeypatch, name):
    make, expected = RANDOM[name]
    torch.manual_seed(0)
    model = make()
    settings = {"workers__count": 6, "workers__batch_size": 5, "workers__local_steps": 3}

    def on(cores, **more):
        monkeypatch.setattr(limits, "cores", lambda: cores)
        return run(inline, model, MEAN, workers__momentum=0.5, **settings, **more)

    one, four, plain = on(1), on(4), on(1, problem__shortcuts=False)
    assert (one.summary.get("shortcut"), plain.summary.get("shortcut")) == (expected, None)
    assert one.x_sha256 == four.x_sha256
    np.testing.assert_allclose(one.x, plain.x, atol=1e-5, rtol=0)


def test_threads_share_out_a_dense_stack_and_its_momentum_and_change_no_bit(inline, monkeypatch):
    torch.manual_seed(0)
    model, hashes = flat(nn.Linear(72, 2000), nn.ReLU(), nn.Dropout(), nn.Linear(2000, 3)), set()
    for cores in 1, 3:
        monkeypatch.setattr(limits, "cores", lambda cores=cores: cores)
        hashes.add(run(inline, model, MEAN, workers={"count": 7, "momentum": 0.5}).x_sha256)
    assert len(hashes) == 1


def test_only_a_backward_pass_that_may_draw_keeps_to_one_thread(inline, monkeypatch):
    from byzantine_sim.workers.problems.pytorch import gradients

    found = []

    def noting(study):
        found.append(shortcuts.draws_going_back(study))
        return found[-1]

    monkeypatch.setattr(gradients, "draws_going_back", noting)
    for middle in F.dropout, checkpointed, lambda h: Clipped.apply(F.dropout(h)):
        run(inline, around(middle), MEAN)
    assert found == [False, True, True]


def test_a_shortcut_that_disagrees_with_autograd_is_not_taken(inline, monkeypatch):
    def wrong(chain, x, features, labels, seeds, out):
        chain_gradients(chain, x, features, labels, seeds, out)
        out[:, -8:] *= 1.01

    model = around(F.relu)
    nn.init.zeros_(model.last.weight)  # at the start, this hides the first layer's gradient
    monkeypatch.setattr(shortcuts, "chain_gradients", wrong)
    assert "shortcut" not in run(inline, model, MEAN).summary


@pytest.mark.parametrize("lazy", [False, True])
def test_a_layer_that_overwrites_its_input_and_labels_in_a_column(inline, lazy):
    model = flat(nn.Dropout(inplace=True), nn.Linear(72, 3))
    data = {"name": "torch-dataset", "train": TensorDataset(X, Y[:, None]), "lazy": lazy}
    fast, plain = (run(inline, model, MEAN, data, problem__shortcuts=s) for s in (True, False))
    assert fast.summary["shortcut"] == "dense"
    np.testing.assert_allclose(fast.x, plain.x, atol=1e-6, rtol=0)


def test_a_label_that_the_loss_ignores_is_left_to_autograd(inline):
    model, data = around(F.relu), TensorDataset(X, torch.where(torch.arange(61) == 7, -100, Y))
    fast, plain = (run(inline, model, MEAN, data, problem__shortcuts=s) for s in (True, False))
    np.testing.assert_allclose(fast.x, plain.x, atol=1e-6, rtol=0)


ACTIVATIONS = st.sampled_from([nn.ReLU, nn.Tanh, nn.Sigmoid, nn.Identity, lambda: nn.Dropout(0.3)])


@given(
    st.lists(st.tuples(st.integers(1, 6), st.booleans(), ACTIVATIONS), min_size=1, max_size=4),
    st.integers(1, 5),
    st.integers(0, 99),
)
def test_any_chain_has_autograds_gradient(layers, size, seed):
    torch.manual_seed(seed)
    model, width = nn.Sequential(), 4
    for outputs, bias, activation in layers:
        model.extend([nn.Linear(width, outputs, bias, dtype=torch.float64), activation()])
        width = outputs
    x, y = torch.randn(size, 4, dtype=torch.float64), torch.randint(width, (size,))
    replica = Replica(Learner(Blueprint(model), MEAN, Feed(given=None, labels=None, collate=None)))
    chain = chain_in(trace(replica, Call((x,), {}, y)), replica.parameters)
    start = flattened(replica.parameters)
    out = np.full((1, len(start)), np.nan)
    chain_gradients(chain, start, x.numpy()[None], y.numpy()[None], [seed], out)
    torch.manual_seed(seed)
    expected = torch.autograd.grad(MEAN(model(x), y), list(model.parameters()))
    np.testing.assert_allclose(out[0], flattened(expected), atol=1e-12)

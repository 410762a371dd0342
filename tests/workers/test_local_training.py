"""The workers' settings against federated loops written with ``torch.optim``."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import byzantine_sim as bs

torch.manual_seed(0)
MODEL = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()
CLIENTS = [(torch.randn(n, 4, dtype=torch.double), torch.arange(n) % 3) for n in (3, 7, 11)]
RATE, ROUNDS = 0.2, 3


def batches(worker, t, own):
    size, count = len(CLIENTS[worker][1]), own.get("local_epochs", 1)
    for epoch in range(t * count, (t + 1) * count):
        order = np.random.default_rng([0, *b"batches", worker, epoch]).permutation(size)
        yield from torch.tensor(order).split(own.get("batch_size", size))


def federated(own):
    model = copy.deepcopy(MODEL)
    for t in range(ROUNDS):
        ends = []
        for worker, (x, y) in enumerate(CLIENTS):
            local = copy.deepcopy(model)
            sgd = torch.optim.SGD(
                local.parameters(),
                lr=RATE,
                momentum=own.get("local_momentum", 0),
                weight_decay=own.get("weight_decay", 0),
            )
            for rows in batches(worker, t, own):
                pairs = zip(local.parameters(), model.parameters(), strict=True)
                drift = sum((p - start.detach()).square().sum() for p, start in pairs)
                sgd.zero_grad()
                loss = cross_entropy(local(x[rows]), y[rows])
                (loss + own.get("proximal", 0) / 2 * drift).backward()
                if "clip_norm" in own:
                    nn.utils.clip_grad_norm_(local.parameters(), own["clip_norm"])
                sgd.step()
            ends.append(len(y) * nn.utils.parameters_to_vector(local.parameters()).detach())
        nn.utils.vector_to_parameters(sum(ends) / 21, model.parameters())
    return model.state_dict()


def scenario(own):
    return {
        "rounds": ROUNDS,
        "problem": {"name": "torch", "model": MODEL},
        "data": {"clients": [TensorDataset(*client) for client in CLIENTS]},
        "workers": own,
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": RATE}},
    }


OPTIONAL = {
    "weight_decay": st.floats(0.01, 0.5),
    "local_momentum": st.floats(0.1, 0.9),
    "clip_norm": st.floats(0.05, 1),
    "proximal": st.floats(0.1, 2),
    "batch_size": st.integers(1, 12),
    "weighting": st.just("fedavg"),
}


@settings(max_examples=15)
@given(st.fixed_dictionaries({"local_epochs": st.integers(1, 3)}, optional=OPTIONAL))
@example({"weight_decay": 0.1})
@example({"clip_norm": 0.1})
@example({"local_epochs": 2, "batch_size": 4})
@example({"local_epochs": 3, "local_momentum": 0.9})
@example({"local_epochs": 3, "proximal": 1.0})
def test_local_training_is_that_of_torch_sgd(inline, own):
    [trial] = inline(scenario(own)).trials
    torch.testing.assert_close(trial.state_dict(), federated(own), atol=1e-12, rtol=0)


def test_weight_decay_counts_once_under_a_summed_loss(inline):
    loss, model = nn.CrossEntropyLoss(reduction="sum"), copy.deepcopy(MODEL)
    [trial] = inline(scenario({"weight_decay": 0.3}), problem__loss=loss).trials
    sgd = torch.optim.SGD(model.parameters(), lr=RATE, weight_decay=0.3)
    x, y = map(torch.cat, zip(*CLIENTS, strict=True))
    for _ in range(ROUNDS):
        sgd.zero_grad()
        loss(model(x), y).backward()
        sgd.step()
    torch.testing.assert_close(trial.state_dict(), model.state_dict())


@pytest.mark.parametrize("own", [{"weight_decay": 1.0}, {"clip_norm": 1.0}])
def test_messages_that_are_not_gradients_get_no_guarantee(own):
    plain = {"problem": "least-squares", "link": {"p": 0.05}}
    assert bs.predict(plain).verdict == "guaranteed"
    assert bs.predict({**plain, "workers": own}).verdict == "no guarantee"


def test_idle_and_clashing_settings(tiny, inline):
    assert "proximal has no effect" in tiny(workers__proximal=1).trials[0].summary["note"]
    assert "without weight decay" in tiny(workers__weight_decay=1).trials[0].summary["note"]
    with pytest.raises(bs.InputError, match="Give one"):
        tiny(workers__local_epochs=2, workers__local_steps=2)
    with pytest.raises(bs.InputError, match="no data"):
        inline({"problem": "l1"}, workers__local_epochs=2)

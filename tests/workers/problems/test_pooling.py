"""However a loss counts its samples, uneven workers together give the loss of one batch."""

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from tests.workers.problems.tutorials import Case, plain_loop, whole_batch
from tests.workers.problems.unusual import Through, net, share

CE, N = nn.CrossEntropyLoss, 600
X = torch.randn(N, 5, generator=torch.Generator().manual_seed(0))
SORTED = torch.arange(N) * 3 // N
WEIGHTS = torch.tensor([0.1, 1, 5])


def assert_plain(train, model, loss, x, y, gamma=0.1):
    clients = [TensorDataset(x[rows], y[rows]) for rows in torch.arange(N).tensor_split([40, 250])]
    whole = TensorDataset(x, y)
    data = {"clients": clients, "test": whole}
    trial = train(model, data, loss, rounds=3, server__step__gamma=gamma)
    plain_loop(case := Case(model, whole, loss, gamma=gamma, rounds=3))
    torch.testing.assert_close(trial.state_dict(), model.state_dict(), atol=2e-6, rtol=0)
    value = pytest.approx(whole_batch(case, whole)[0].item(), rel=1e-5)
    assert (trial.final["loss"], trial.final["test_loss"]) == (value, value)
    return trial


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(heavy=st.integers(0, 99), weight=st.sampled_from([0, 1.5, 30]))
def test_one_class_of_a_hundred_has_another_weight(train, heavy, weight):
    weights = torch.ones(100).index_fill(0, torch.tensor(heavy), weight)
    assert_plain(train, net(100), CE(weights), X, torch.arange(N) // 6)


def test_few_samples_are_padded_with_a_token_in_the_middle_of_the_vocabulary(train):
    tokens = torch.randint(5, 9, (N, 8))
    tokens[:, 0], tokens[3:33, 2:] = 0, 1
    model = Through(lambda m, x: m.body(x).transpose(1, 2), body=nn.Embedding(9, 9))
    assert_plain(train, model, CE(ignore_index=1), tokens, tokens)


@pytest.mark.parametrize(
    "loss",
    [
        CE(ignore_index=0),
        CE(torch.tensor([0.0, 1, 2])),
        lambda o, y: (CE(reduction="none")(o, y) * (y > 0)).sum() / (y > 0).sum(),
    ],
)
def test_a_whole_worker_and_a_whole_batch_of_scores_have_nothing_that_counts(train, loss):
    trial = assert_plain(train, model := net(), loss, X, SORTED)
    assert trial.final["accuracy"] == share((model(X).argmax(1) == SORTED)[SORTED > 0])


@pytest.mark.parametrize(
    "noise",
    [
        lambda x: functional.dropout(x, 1e-12),
        lambda x: x + 1e-9 * torch.randn_like(x),
        lambda x: x + 1e-9 * torch.randint(3, 9, (len(x), 1)),
    ],
)
def test_a_model_that_is_random_in_evaluation_too(train, noise):
    model = Through(lambda m, x: m.body(noise(x)), body=net())
    assert_plain(train, model, CE(WEIGHTS), X, SORTED)


class Merging(nn.Module):
    """Adds its low-rank part to its frozen weight for evaluation."""

    def __init__(self):
        super().__init__()
        self.register_buffer("weight", torch.randn(5, 3))
        self.low, self.merged = nn.Parameter(torch.zeros(5, 1)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight += (-1 if mode else 1) * self.low.detach() * torch.arange(3)
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return x @ (self.weight if self.merged else self.weight + self.low * torch.arange(3))


def test_a_model_that_merges_its_weights_for_evaluation(train):
    assert_plain(train, Merging(), CE(WEIGHTS), X, SORTED)


@pytest.mark.parametrize("strength", [1e-3, 5])
@pytest.mark.parametrize("noise", [None, 1e-9])
def test_the_penalty_of_a_summed_loss_counts_once(train, strength, noise):
    def loss(outputs, y, model):
        penalty = sum(parameter.square().sum() for parameter in model.parameters())
        return CE(reduction="sum")(outputs, y) + strength * penalty

    model = Through(lambda m, x: m.body(x + noise * torch.rand_like(x) if noise else x), body=net())
    assert_plain(train, model, loss, X, SORTED, gamma=1e-3)
    barred = torch.tensor([0, 0, 0, -torch.inf])
    model = Through(lambda m, x: m.body(x) + barred, body=net(4))
    assert_plain(train, model, loss, X, SORTED, gamma=1e-3)


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, y: nn.BCEWithLogitsLoss(reduction="sum")(o, y) / y.sum().clamp(min=1),
        lambda o, y: nn.MSELoss()(o, y) + 0.01 * o.square().sum(),
        lambda o, y: nn.MSELoss()(o, y).sqrt(),
    ],
)
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_loss_that_is_no_mixture_of_its_parts_gets_a_note(train, loss, noise):
    model = Through(
        lambda m, x: m.body(x + noise * torch.rand_like(x) if noise else x), body=net(1)
    )
    y = (X[:, :1] > 1.6).float()
    trial = train(model, (X, y), loss, rounds=2)
    model.load_state_dict(trial.state_dict())
    assert "depends on the others" in trial.summary["note"]
    assert trial.final["loss"] == pytest.approx(loss(model(X), y).item(), rel=1e-5)


def test_a_relu_that_tips_with_the_batchs_size_does_not_make_a_mean_anything_else(train):
    """The unit is exactly 0 at the start, and rounding that depends on the size tips it."""

    class Tipping(nn.Sequential):
        def forward(self, x):
            edge = (self.edge - 1 + (len(x) % 2 - 0.5) * 1e-7).relu()
            return super().forward(x) + edge * x[:, :3]

    model = Tipping(nn.Linear(5, 3))
    model.edge = nn.Parameter(torch.ones(()))
    trial = train(model, (torch.randn(N, 5), SORTED), CE(), rounds=1, workers__batch_size=2)
    assert trial.summary["note"].startswith("Assumed: the loss is a mean")


def test_the_kinks_of_a_deep_network_do_not_make_a_mean_anything_else(train):
    layers = [nn.Conv2d(1, 16, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(16, 32, 3), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(800, 3))
    trial = train(model, (torch.randn(N, 1, 16, 16), SORTED), CE(), rounds=1)
    assert trial.summary["note"].startswith("Assumed: the loss is a mean")

"""Settings in place of guesses, and the bounds on a batch."""

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import byzantine_sim as bs
from tests.workers.problems.tutorials import Case, plain_loop
from tests.workers.problems.unusual import Through

GENERATOR = torch.Generator().manual_seed(0)
X, Y = torch.randn(120, 5, generator=GENERATOR), torch.arange(120) % 3
TOKENS = torch.randint(7, (60, 6), generator=GENERATOR)
PADDED = TOKENS.masked_fill(torch.arange(6) > torch.arange(60)[:, None] % 5 + 1, -100)
SEEN = []


def net(outputs=3):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, outputs))


class Watched(nn.Sequential):
    def forward(self, x):
        SEEN.append((len(x), torch.is_grad_enabled()))
        return super().forward(x)


def next_token_loss(scores, targets):
    return cross_entropy(scores[:, :-1].flatten(0, 1), targets[:, 1:].flatten())


def test_the_run_says_what_it_assumed_and_no_more(train):
    model = nn.Bilinear(2, 3, 3)

    def assumed(**stated):
        data = TensorDataset(X[:, :2], X[:, 2:], Y)
        trial = train(model, data, nn.CrossEntropyLoss(), rounds=1, **stated)
        return trial.summary.get("note"), trial.x_sha256

    everything = {"problem__reduction": "mean", "problem__predict": "argmax", "data__label": 2}
    (guessed, first), (nothing, second) = assumed(), assumed(**everything)
    assert guessed.startswith(
        "Assumed: the loss is a mean over the batch; the highest score along axis 1 is the "
        "prediction; the label is"
    )
    assert guessed.endswith("problem.reduction, problem.predict and data.label to state otherwise.")
    assert (nothing, second) == (None, first)


def test_a_stated_reduction_overrules_the_guess(train):
    loss = nn.CrossEntropyLoss(reduction="sum")
    trial = train(net(), (X, Y), loss, problem__reduction="mean")
    plain_loop(Case(model := net(), TensorDataset(X, Y), loss, gamma=0.1 / 3))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())


def test_a_causal_language_model_is_scored_on_the_next_token(train):
    model = nn.Sequential(nn.Embedding(7, 4), nn.Linear(4, 7))
    stated = {"problem__predict": "next-token", "problem__reduction": "weighted"}
    trial = train(model, (TOKENS, PADDED), next_token_loss, metrics__batch_size=7, **stated)
    plain_loop(Case(model, TensorDataset(TOKENS, PADDED), next_token_loss))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())
    right = (model(TOKENS).argmax(2)[:, :-1] == PADDED[:, 1:])[PADDED[:, 1:] >= 0]
    assert trial.final["train_accuracy"] == pytest.approx(right.double().mean().item())
    assert trial.final["loss"] == pytest.approx(next_token_loss(model(TOKENS), PADDED).item(), 1e-5)


@pytest.mark.parametrize(
    ("predict", "targets", "right"),
    [
        (lambda out: out.round(), Y[:, None].float(), lambda out, y: out.round() == y),
        ({"name": "threshold", "at": 0.1}, X[:, :1].sign(), lambda out, y: (out > 0.1) == (y > 0)),
        ("threshold", (X[:, :3] > 0).float(), lambda out, y: (out > 0) == y),
    ],
)
def test_a_stated_prediction_gives_the_accuracy(train, predict, targets, right):
    model = net(targets.shape[1])
    trial = train(model, (X, targets), nn.MSELoss(), problem__predict=predict)
    model.load_state_dict(trial.state_dict())
    wanted = right(model(X), targets).double().mean().item()
    assert trial.final["train_accuracy"] == pytest.approx(wanted)


def test_no_prediction_gives_no_accuracy(train):
    assert train(net(), (X, Y), problem__predict="none").final["train_accuracy"] is None


@pytest.mark.parametrize(
    ("predict", "message"),
    [
        (lambda out: out, r"gives shape \(7, 3\) for targets of shape \(7,\)"),
        (lambda out: out[:, 0], "gives fractions"),
        ("argmaxx", "Did you mean argmax"),
    ],
)
def test_a_prediction_that_cannot_be_one_is_refused(train, predict, message):
    with pytest.raises(bs.InputError, match=message):
        train(net(), (X, Y), problem__predict=predict)


LOSSES = {
    "a mean": nn.CrossEntropyLoss(),
    "a sum": nn.CrossEntropyLoss(reduction="sum"),
    "a weighted mean": nn.CrossEntropyLoss(torch.tensor([1.0, 2, 5])),
    "neither": lambda out, y: cross_entropy(out - out.mean(0), y),
}


@pytest.mark.parametrize("kind", LOSSES)
@pytest.mark.parametrize("size", [2, 5])
def test_no_batch_is_larger_than_it_was_allowed_and_the_guesses_hold(train, kind, size):
    SEEN.clear()
    model, bounds = Watched(*net()), {"workers__batch_size": size, "metrics__batch_size": 9}
    trial = train(model, (X[:45], Y[:45]), LOSSES[kind], rounds=2, **bounds)
    assert max(count for count, with_grad in SEEN if with_grad) == size
    assert max(count for count, _ in SEEN) == 9
    assert f"the loss is {kind}" in trial.summary["note"]
    if kind != "neither":
        model.load_state_dict(trial.state_dict())
        assert trial.final["loss"] == pytest.approx(
            LOSSES[kind](model(X[:45]), Y[:45]).item(), 1e-4
        )


def test_with_nothing_to_guess_a_model_never_gets_two_samples(train):
    SEEN.clear()
    stated = {"problem__predict": "argmax", "problem__reduction": "mean"}
    train(Watched(*net()), (X, Y), workers__batch_size=1, metrics__batch_size=1, rounds=1, **stated)
    assert {count for count, _ in SEEN} == {1}


def test_large_outputs_are_scored_in_smaller_batches(train):
    SEEN.clear()
    wide = Through(lambda m, x: m.body(x)[:, None].expand(-1, 2**19, -1), body=Watched(*net()))
    train(wide, (X, Y), lambda out, y: cross_entropy(out[:, 0], y), rounds=1, **NOT_GUESSED)
    assert max(count for count, _ in SEEN) == 20  # 120 samples of 6 MiB, in even batches of 128 MiB


NOT_GUESSED = {"problem__predict": "none", "problem__reduction": "mean", "workers__batch_size": 2}


def test_outputs_with_time_first_have_an_accuracy(train):
    model = Through(
        lambda m, ids: m.head(m.table(ids.t())), table=nn.Embedding(7, 4), head=nn.Linear(4, 7)
    )
    trial = train(model, (TOKENS, TOKENS), lambda out, y: cross_entropy(out.permute(1, 2, 0), y))
    model.load_state_dict(trial.state_dict())
    right = model(TOKENS).argmax(2).t() == TOKENS
    assert trial.final["train_accuracy"] == pytest.approx(right.double().mean().item())


def test_a_model_that_takes_a_gradient_itself_is_scored(train):
    def force(m, x):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(m.energy(x).sum(), x, create_graph=True)[0]

    model = Through(force, energy=net(1))
    trial = train(model, (X, -X), nn.MSELoss())
    model.load_state_dict(trial.state_dict())
    assert trial.final["loss"] == pytest.approx(nn.MSELoss()(model(X), -X).item())


@pytest.mark.parametrize("kind", ["a mean", "a sum", "a weighted mean"])
def test_autocast_does_not_hide_how_the_loss_pools(train, kind):
    def forward(m, x):
        with torch.autocast("cpu", torch.bfloat16):
            return m.body(x).float()

    trial = train(Through(forward, body=net()), (X, Y), LOSSES[kind], rounds=1)
    assert f"the loss is {kind} over" in trial.summary["note"]

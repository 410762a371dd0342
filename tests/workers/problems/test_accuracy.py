"""Accuracy is that of the returned model on the targets that count, or there is none."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.workers.problems.unusual import Through, net, share

CE = nn.CrossEntropyLoss
X = torch.randn(300, 5, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
EVERY = Y >= 0


def hardest_tenth(outputs, y):
    losses = CE(reduction="none", ignore_index=0)(outputs, y)
    return losses.topk(len(y) // 10 + 1).values.mean()


@pytest.mark.parametrize(
    ("loss", "targets", "counted"),
    [
        (CE(), functional.one_hot(Y).float(), EVERY),
        (CE(torch.tensor([0.1, 1, 30]), label_smoothing=0.3), Y, EVERY),
        (CE(ignore_index=0, reduction="sum"), Y, Y != 0),
        (lambda o, y: CE(ignore_index=1, reduction="none")(o, y).mean(), Y, Y != 1),
        (CE(torch.tensor([1.0, 1, 0])), Y, Y != 2),
        (hardest_tenth, Y, Y != 0),
    ],
)
def test_just_the_targets_that_the_loss_ignores_are_left_out(train, loss, targets, counted):
    trial = train(model := net(), (X, targets), loss, server__step__gamma=0.01)
    model.load_state_dict(trial.state_dict())
    assert trial.final["train_accuracy"] == share((model(X).argmax(1) == Y)[counted])
    assert ("accuracy leaves them out" in trial.summary.get("note", "")) == (counted is not EVERY)


def test_logits_in_a_dict_beside_the_models_own_loss(train):
    def finish(m, x, y):
        return {"loss": CE()(m.body(x), y), "logits": m.body(x)}

    model = Through(finish, body=net())
    trial = train(model, {"x": (X, Y), "y": Y}, lambda outputs, _: outputs["loss"])
    model.load_state_dict(trial.state_dict())
    assert trial.final["train_accuracy"] == share(model.body(X).argmax(1) == Y)


@pytest.mark.parametrize(
    "loss",
    [
        lambda d, y: ((1 - y) * d**2 + y * (2 - d).relu() ** 2).mean(),
        nn.PoissonNLLLoss(),
    ],
)
def test_a_distance_or_a_rate_is_no_probability(train, loss):
    trial = train(net(1, nn.Softplus()), (X, (X[:, :1] > 0).float()), loss)
    assert trial.final["train_accuracy"] is None

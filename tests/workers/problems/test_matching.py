"""What is changed where plain PyTorch would fail, what is said of it, and what is refused."""

import copy
import random
import re
import threading

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import StackDataset, TensorDataset, default_collate

import byzantine_sim as bs
from byzantine_sim.engines import process
from tests.workers.problems.tutorials import Case, plain_loop
from tests.workers.problems.unusual import Output, Through, net, scripted

X, Y = torch.randn(30, 5, generator=torch.Generator().manual_seed(0)), torch.arange(30) % 3
SIZE, FIRST = X[:, :1], (Y == 0).float()[:, None]
BCE, MSE, CE = nn.BCEWithLogitsLoss(), nn.MSELoss(), nn.CrossEntropyLoss()


def squares(outputs, targets):
    return (outputs - targets).square().mean()


@pytest.mark.parametrize(
    ("outputs", "loss", "given", "meant", "note", "classes"),
    [
        (3, CE, (X, Y), (X, Y), None, [0, 1, 2]),
        (7, CE, (X, 3 * Y), (X, 3 * Y), None, None),
        (3, CE, (X, 3 * Y), (X, Y), "0, 3, 6 are numbered", [0, 3, 6]),
        (3, CE, (X, Y - 1), (X, Y), "numbered", [-1, 0, 1]),
        (3, CE, (X, ["cab"[y] for y in Y]), (X, (Y + 2) % 3), "numbered", ["a", "b", "c"]),
        (3, CE, (X.double().numpy(), Y.int()), (X, Y), "float64 to float32.*int32 to", [0, 1, 2]),
        (3, CE, (X, Y[:, None]), (X, Y), "reshaped", [0, 1, 2]),
        (1, BCE, (X, FIRST.bool()), (X, FIRST), "bool to float32", [0, 1]),
        (1, BCE, (X, FIRST + 1), (X, FIRST), "numbered", [1, 2]),
        (1, BCE, (X, 2 * FIRST - 1), (X, FIRST), "numbered", [-1, 1]),
        (1, nn.L1Loss(), (X, 99 * FIRST + 50), (X, 99 * FIRST + 50), None, None),
        (1, MSE, (X, SIZE[:, 0]), (X, SIZE), "reshaped", None),
        (1, squares, (X, SIZE[:, 0]), (X, SIZE), "reshaped", None),
        (1, MSE, (X, torch.arange(30.0)[:, None]), (X, torch.arange(30.0)[:, None]), None, None),
        (1, MSE, (X, torch.ones(30, 1)), (X, torch.ones(30, 1)), None, None),
        (5, MSE, TensorDataset(X), (X, X), "no target", None),
        (3, CE, StackDataset(image=X, label=Y), (X, Y), "without their key", [0, 1, 2]),
        (3, CE, StackDataset(StackDataset(*X.T), Y), (X, Y), "stacked", [0, 1, 2]),
    ],
)
def test_only_what_would_fail_is_changed_and_the_run_says_so(
    train, outputs, loss, given, meant, note, classes
):
    model = net(outputs)
    trial = train(model, given, loss)
    plain_loop(Case(model, TensorDataset(*meant), loss))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())
    assert trial.classes == classes
    if note is None:
        assert trial.summary["note"].startswith("Assumed:")  # which comes after any change
    else:
        assert re.search(note, trial.summary["note"])


def test_a_loss_that_ranks_its_targets_gets_them_as_they_are(train):
    def cox(risks, times):
        ranked = risks.view(-1)[times.argsort(descending=True)]
        return (ranked.logcumsumexp(0) - ranked).mean()

    model, times = net(1), X[:, 0].exp()
    trial = train(model, (X, times), cox, workers__count=1)
    plain_loop(Case(model, TensorDataset(X, times), cox))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())


@pytest.mark.parametrize("lazy", [False, True])
def test_label_flip_leaves_unlabelled_samples_alone(train, lazy):
    model, unlabelled = net(), torch.arange(30) % 5 == 0
    data = {"train": TensorDataset(X, Y.masked_fill(unlabelled, -100)), "lazy": lazy}
    trial = train(model, data, CE, link={"p": 1, "attack": "label-flip"})
    plain_loop(Case(model, TensorDataset(X, (2 - Y).masked_fill(unlabelled, -100)), CE))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())


@pytest.mark.parametrize("classes", [2, 4, 10])
def test_batchnorm_statistics_are_those_of_all_classes_when_labels_cycle(train, classes):
    y = torch.arange(1000) % classes
    x = torch.randn(1000, 5) + 6 * (y[:, None] % 2)
    trial = train(nn.Sequential(nn.BatchNorm1d(5), net(classes)), (x, y), rounds=1)
    torch.testing.assert_close(trial.state_dict()["0.running_var"], x.var(0), rtol=0.03, atol=0)


def test_a_label_that_only_the_test_set_has_counts_too(train):
    trial = train(net(4), {"x": X, "y": Y, "x_test": X, "y_test": torch.where(Y == 2, 9, Y)})
    assert trial.classes == [0, 1, 2, 9]


def test_several_inputs_as_arrays(train):
    model = nn.Bilinear(2, 3, 3)
    by_name, in_order = ({"input2": X[:, 2:], "input1": X[:, :2]}, (X[:, :2], X[:, 2:]))
    trials = [train(model, {"x": x, "y": Y}) for x in (by_name, in_order)]
    trials.append(train(model, TensorDataset(*in_order, Y)))
    plain_loop(Case(model, StackDataset(StackDataset(*in_order), Y), CE))
    for trial in trials:
        torch.testing.assert_close(trial.state_dict(), model.state_dict())


def test_a_model_that_computes_its_own_loss(train):
    def finish(m, ids, labels=None):
        logits = m.body(ids)
        return Output(None if labels is None else functional.cross_entropy(logits, labels), logits)

    model = Through(finish, body=net())
    trial = train(model, StackDataset(ids=X, labels=Y), lambda output, _: output.hidden)
    plain_loop(Case(model.body, TensorDataset(X, Y), CE))
    torch.testing.assert_close(trial.state_dict(), model.state_dict())
    right = model.body(X).argmax(1) == Y
    assert trial.final["train_accuracy"] == pytest.approx(right.double().mean().item())


def test_a_loss_that_needs_the_training_outputs(train):
    def finish(m, x):
        return (m.body(x), m.side(x)) if m.training else m.body(x)

    def loss(outputs, y):
        main, side = outputs
        return CE(main, y) + CE(side, y) / 2

    model = Through(finish, body=net(3, nn.Dropout()), side=net())
    trial = train(model, (X, Y), loss)
    model.load_state_dict(trial.state_dict())
    model.body.eval()
    assert trial.final["loss"] == pytest.approx(loss(model(X), Y).item())
    assert "only its layers" in trial.summary["note"]


@pytest.mark.parametrize("loss", [CE, nn.BCEWithLogitsLoss(), MSE])
def test_a_built_in_model_gets_the_outputs_that_the_loss_takes(train, loss):
    trial = train("linear", (X, (X[:, 0] > 0).long()), loss, rounds=100)
    assert len(trial.x) == (12 if loss is CE else 6)
    assert trial.final["train_accuracy"] > 0.85


def test_lazy_layers_and_half_precision(train):
    assert len(train(nn.Sequential(nn.LazyLinear(3), nn.LazyBatchNorm1d()), (X, Y)).x) == 24
    assert "bfloat16 to float32" in train(net().bfloat16(), (X, Y)).summary["note"]


def test_a_scripted_batchnorm_has_the_statistics_of_a_plain_one(train):
    model = net(3, nn.BatchNorm1d(3))
    plain, compiled = (train(each, (X, Y)) for each in (model, scripted(copy.deepcopy(model))))
    torch.testing.assert_close(compiled.state_dict(), plain.state_dict())


def test_scripted_models_are_told_apart_by_weights_and_by_code(train):
    model = net()
    other = nn.Sequential(model[0], nn.ReLU(), model[2])
    ids = [train(scripted(m), (X, Y), rounds=1).summary["id"] for m in (model, model, other, net())]
    assert ids[0] == ids[1]
    assert len(set(ids)) == 3


def test_pythons_own_generator_is_keyed_too(train):
    model = Through(lambda m, x: m.body(x) * random.random(), body=net())
    first, again, other = (train(model, (X, Y), seed=seed).x_sha256 for seed in (0, 0, 1))
    assert first == again != other


def test_no_two_threads_are_ever_in_one_module(train, monkeypatch):
    inside = set()

    def watched(m, x):
        assert id(m) not in inside
        inside.add(id(m))
        threading.Event().wait(0.002)
        inside.discard(id(m))
        return m.body(x)

    monkeypatch.setattr(process, "_thread_limit", 2)
    teacher, data = Through(watched, body=net().requires_grad_(False)), X.repeat(20, 1)
    for loss in (lambda out, x: MSE(out, x[:, :3])), (lambda out, x: MSE(out, teacher(x))):
        assert train(Through(watched, body=net()), (data, data), loss, rounds=2).error is None


def test_uniform_weights_give_the_mean_of_the_workers_own_weighted_losses(train):
    model, loss = net(), nn.CrossEntropyLoss(torch.tensor([1.0, 4, 9]))
    parts = [Y != 0, Y != 2]
    data = {"clients": [TensorDataset(X[rows], Y[rows]) for rows in parts]}
    trial = train(model, data, loss, workers={"weighting": "uniform", "count": 2})
    model.load_state_dict(trial.state_dict())
    mean = sum(loss(model(X[rows]), Y[rows]).item() for rows in parts) / 2
    assert trial.final["loss"] == pytest.approx(mean)


def test_the_callers_no_grad_changes_nothing(train):
    model = net()
    with torch.no_grad():
        inside = train(model, (X, Y))
    assert inside.x_sha256 == train(model, (X, Y)).x_sha256


class Holding(nn.Module):
    def __init__(self, held):
        super().__init__()
        self.held = held

    def forward(self, outputs, y):
        return CE(outputs, y) + self.held[0].weight.square().sum()


def test_parameters_outside_the_model_get_a_note(train):
    assert "not trained" in train(net(), (X, Y), Holding(net())).summary["note"]


class Warming(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, outputs, y):
        self.calls += 1
        return CE(outputs, y) + (self.calls > 10) * outputs.square().mean()


def test_a_loss_that_counts_its_calls_gets_a_note(train):
    assert "The loss's calls changes" in train(net(), (X, Y), Warming()).summary["note"]


def test_a_collate_that_augments_gets_a_note(train):
    def noisy(samples):
        x, y = default_collate(samples)
        return x + torch.randn_like(x), y

    assert "test set's too" in train(net(), (X, Y), problem__collate=noisy).summary["note"]


def counting(m, x):
    m.calls += 1
    return m.body(x) * m.calls


NET, NORMED = net(), net(3, nn.BatchNorm1d(3))
TOKENS = nn.Sequential(nn.Embedding(3, 3, max_norm=9), nn.Flatten())


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (NET, {"problem__loss": Holding(NET)}, r"loss\(outputs, targets, model\)"),
        (NET, {"problem__loss": lambda o, y: CE(o, y) + NET[0].bias.sum()}, "parameters of the"),
        (Through(counting, body=NET, calls=0), {}, "from one call to the next"),
        (Through(counting, body=NET, lock=threading.Lock()), {}, "copying it raised"),
        (nn.Linear(5, 3, dtype=torch.cfloat), {}, "view_as_complex"),
        (TOKENS, {"data": (Y[:, None], Y)}, "max_norm"),
        (NORMED, {"workers__batch_size": 1}, "batch_size is 1.*BatchNorm.*GroupNorm"),
        (NORMED, {"workers__count": 16}, "worker 14 holds one sample"),
        (NORMED, {"workers__batch_size": 3, "workers__local_epochs": 1}, "epoch ends with a batch"),
        (NET, {"data": (X.where(X[17, 2] != X, torch.nan), Y)}, r"x\[17, 2\] is nan"),
        (NET, {"data": {"x": X, "y": Y, "x_test": X[:, :2], "y_test": Y}}, "in x_test"),
        (NET, {"problem__loss": lambda o, y: CE(o, y).detach()}, "no gradient"),
        (NET, {"problem__collate": lambda samples: 1 / 0}, "collate raised ZeroDivisionError"),
        (NET, {"problem__collate": "pad"}, "Give a function"),
        (NET, {"data": TensorDataset(X, Y, Y)}, r"problem.collate that returns \(inputs, targets"),
        ("mlp", {"data": TensorDataset(X, X, Y)}, "several inputs"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(train, model, settings, message):
    with pytest.raises(bs.InputError, match=message) as refusal:
        train(model, settings.pop("data", (X, Y)), **settings)
    assert "Traceback" not in str(refusal.value)

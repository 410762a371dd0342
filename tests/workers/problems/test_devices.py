"""A run with ``device = "cuda"`` is a plain loop on the CPU. A stand-in takes the GPU's place."""

import copy
from collections import UserDict
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, pad_packed_sequence
from torch.utils.data import ConcatDataset, TensorDataset, default_collate

import byzantine_sim as bs
from byzantine_sim.data import draws
from byzantine_sim.engines.engine import Engine
from byzantine_sim.workers.problems.pytorch.devices import placing
from byzantine_sim.workers.problems.pytorch.torch_objective import TorchObjective
from tests.link.plain_backdoor import images

pytestmark = pytest.mark.usefixtures("gpu")
ROUNDS, GAMMA = 3, 0.5
WEIGHTS = torch.tensor([1.0, 2, 5])


def points(count, seed):
    generator = torch.Generator().manual_seed(seed)
    y = torch.randint(3, (count,), generator=generator)
    return TensorDataset(torch.randn(count, 4, generator=generator) + 2 * torch.eye(3, 4)[y], y)


CLIENTS, TEST = [points(12, 1), points(18, 2)], points(20, 3)


def linear():
    return nn.Linear(4, 3)


@dataclass
class Case:
    make: object = linear
    loss: object = F.cross_entropy
    collate: object = None
    gamma: float = GAMMA

    def model(self):
        torch.manual_seed(0)
        return self.make()

    def scenario(self):
        problem = {"model": self.model(), "loss": self.loss, "collate": self.collate}
        return {
            "rounds": ROUNDS,
            "problem": {"name": "torch", "device": "cuda", **problem},
            "data": {"name": "torch-dataset", "clients": CLIENTS, "test": TEST},
            "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": self.gamma}},
            "metrics": {"every": ROUNDS},
        }

    def on(self, model, *datasets):
        """The loss and the accuracy of one batch of all these samples."""
        x, y = (self.collate or default_collate)([each for part in datasets for each in part])
        outputs = model(*x) if type(x) is tuple else model(x)
        return self.loss(outputs, y), (outputs.argmax(1) == y).float().mean()

    def plain_loop(self):
        model = self.model()
        optimizer = torch.optim.SGD(model.parameters(), self.gamma)
        for _ in range(ROUNDS):
            optimizer.zero_grad()
            self.on(model, *CLIENTS)[0].backward()
            optimizer.step()
        return model

    def check(self, result, model=None):
        """The result has the parameters and the scores of ``model``, by default a plain loop's."""
        [trial], model = result.trials, model or self.plain_loop()
        assert trial.status == "finished", trial.error
        torch.testing.assert_close(trial.state_dict(), model.state_dict(), atol=1e-5, rtol=1e-5)
        with torch.no_grad():
            scores = *self.on(model.eval(), *CLIENTS), *self.on(model, TEST)
        names = "loss", "train_accuracy", "test_loss", "accuracy"
        expected = dict(zip(names, map(float, scores), strict=True))
        assert {name: trial.final[name] for name in names} == pytest.approx(expected, rel=1e-4)


class Net(nn.Module):
    """A linear layer, with ``forward(layer, x)`` as its forward pass."""

    def __init__(self, forward):
        super().__init__()
        self.layer, self.function = linear(), forward

    def forward(self, x):
        return self.function(self.layer, x)


@pytest.fixture
def no_gpu_at_the_driver(gpu, monkeypatch):
    """As on a cluster, the GPU is there only while workers compute."""

    def with_gpu(method):
        def call(objective, *args):
            gpu.present = objective._device == "cuda"
            try:
                return method(objective, *args)
            finally:
                gpu.present = False

        return call

    gpu.present = False
    monkeypatch.setattr(Engine, "_check_this_machine", lambda engine, plans: None)
    for name in "gradients", "audit", "train":
        monkeypatch.setattr(TorchObjective, name, with_gpu(getattr(TorchObjective, name)))


@pytest.fixture(params=["with a GPU", "without"])
def any_driver(request):
    if request.param == "without":
        request.getfixturevalue("no_gpu_at_the_driver")


def test_workers_and_scores_use_the_gpu(inline):
    def forward(layer, x):
        assert (x.is_cuda, layer.weight.is_cuda) == (True, True)
        return layer(x)

    case = Case(partial(Net, forward))
    Case(partial(Net, lambda layer, x: layer(x))).check(inline(case.scenario()))


# Tensors that the user's code leaves on the CPU


def add_to_columns(layer, x):
    out = torch.zeros(len(x), 3)
    for i in range(3):
        out[:, i] += layer(x)[:, i]
    return out


def add_by_index(layer, x):
    out = torch.zeros(len(x), 3)
    out.index_add_(1, torch.tensor([2, 0, 1]), layer(x))
    return out


def assign_by_mask(layer, x):
    out, chosen = torch.zeros(len(x), 3), x[:, 3] > -1
    out[chosen] = layer(x)[chosen]
    out[~chosen] += 2 * layer(x)[~chosen]
    return out


def write_through_a_view(layer, x):
    out = torch.ones(len(x), 3)
    out.view(-1).mul_(layer(x).view(-1)).add_(1)
    return out


def scatter(layer, x):
    out = torch.zeros(len(x), 3)
    out.scatter_add_(1, x[:, :3].argsort(1), layer(x))
    return layer(x) + out


def write_to_out(layer, x):
    gate, shift = torch.zeros(len(x), 3), torch.empty(0)
    torch.sigmoid(x[:, :3], out=gate)
    torch.tanh(x[:, 1:], out=shift)
    return layer(x) * gate + shift


def add_to_a_scalar(layer, x):
    total = torch.tensor(1.0)
    alias = total
    total += layer.weight.square().sum()
    return layer(x) / alias


@pytest.mark.parametrize(
    "forward",
    [
        add_to_columns,
        add_by_index,
        assign_by_mask,
        write_through_a_view,
        scatter,
        write_to_out,
        add_to_a_scalar,
    ],
)
def test_a_write_to_a_stray_tensor_is_kept(inline, forward):
    case = Case(partial(Net, forward))
    case.check(inline(case.scenario()))


def test_a_call_that_may_have_done_half_its_work_is_not_made_again():
    sums, ones = [torch.zeros(2).cuda(), torch.zeros(2)], torch.ones(2).cuda()
    with placing("cuda", "cuda"), pytest.raises(RuntimeError, match="same device"):
        torch._foreach_add_(sums, [ones, ones])


def test_a_gradient_moves_to_its_parameter_and_is_never_given_to_a_copy():
    stray, placed = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2).cuda())
    with placing("cuda", "cuda"):
        placed.grad = torch.ones(2)
        with pytest.raises(RuntimeError, match="same device"):
            stray.grad = placed.grad
    assert (placed.grad.is_cuda, placed.grad.tolist()) == (True, [1, 1])


class HoldingWeights(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = WEIGHTS.clone()  # not a buffer, so that Module.to misses it

    def forward(self, outputs, targets):
        weights = self.weights[targets]
        return (F.cross_entropy(outputs, targets, reduction="none") * weights).sum() / weights.sum()


def summed_with_penalty(outputs, targets, model):
    return F.cross_entropy(outputs, targets, reduction="sum") + model.weight.square().sum()


@pytest.mark.parametrize(
    "case",
    [
        Case(loss=lambda outputs, targets: F.cross_entropy(outputs, targets, WEIGHTS)),
        Case(loss=HoldingWeights()),
        Case(loss=nn.CrossEntropyLoss(WEIGHTS)),
        Case(loss=nn.CrossEntropyLoss(reduction="sum"), gamma=0.02),
    ],
    ids=["weights in a global", "weights in an attribute", "weights in a buffer", "sum"],
)
def test_a_weighted_or_summed_loss_is_that_of_one_batch(inline, case):
    case.check(inline(case.scenario(), metrics__batch_size=8))


def test_a_summed_loss_counts_its_penalty_once(inline):
    model = Case().model()
    plain = Case(lambda: model, partial(summed_with_penalty, model=model), gamma=0.02)
    plain.check(inline(Case(loss=summed_with_penalty, gamma=0.02).scenario()))


# Code that was written for a GPU


def for_a_gpu(place):
    """The same problem with each kind of request for a GPU, and as it would be for a CPU."""

    def forward(layer, x):
        shift = torch.arange(3, device="cuda") + torch.ones(3).to("cuda:0") + WEIGHTS.to(0)
        return layer(x.cuda()) + shift.to(device=torch.device("cuda")) / 9

    def loss(outputs, targets):
        return F.cross_entropy(outputs, targets.cuda(), torch.tensor([1.0, 2, 5], device="cuda"))

    def collate(samples):
        return [part.pin_memory().cuda(non_blocking=True) for part in default_collate(samples)]

    def shifted(layer, x):
        return layer(x) + (torch.arange(3) + 1 + WEIGHTS) / 9

    return {
        "forward": (Case(partial(Net, forward)), Case(partial(Net, shifted))),
        "loss": (Case(loss=loss), Case(loss=nn.CrossEntropyLoss(WEIGHTS))),
        "collate": (Case(collate=collate), Case()),
    }[place]


@pytest.mark.usefixtures("any_driver")
@pytest.mark.parametrize("place", ["forward", "loss", "collate"])
def test_code_may_ask_for_the_gpu(inline, place):
    case, plain = for_a_gpu(place)
    plain.check(inline(case.scenario()))


@pytest.mark.usefixtures("any_driver")
def test_the_maker_of_the_model_may_ask_for_the_gpu(inline):
    start = Case().model().state_dict()

    def make():
        model = nn.Linear(4, 3, device="cuda").to("cuda").cuda()
        model.load_state_dict(start)
        return model

    Case().check(inline(Case().scenario(), problem__model=make))


def test_the_model_the_class_weights_and_the_data_may_be_on_the_gpu_already(inline):
    *clients, test = (TensorDataset(*(t.cuda() for t in d.tensors)) for d in (*CLIENTS, TEST))
    case = Case(lambda: linear().cuda(), partial(F.cross_entropy, weight=WEIGHTS.cuda()))
    result = inline(case.scenario(), data__clients=clients, data__test=test)
    Case(loss=nn.CrossEntropyLoss(WEIGHTS)).check(result)


@pytest.mark.usefixtures("no_gpu_at_the_driver")
def test_a_driver_without_a_gpu_says_that_it_checked_on_the_cpu(inline):
    def forward(layer, x):
        assert x.is_cuda
        return layer(x)

    with pytest.raises(bs.InputError, match="has no GPU, so the model was tried on the CPU"):
        inline(Case(partial(Net, forward)).scenario())


def test_requests_for_a_gpu_reach_the_cpu_in_torch_as_it_is(monkeypatch):
    monkeypatch.undo()  # which removes the stand-in
    with placing("cpu", "cuda"):
        layer = nn.Linear(2, 2, device="cuda").cuda().to("cuda:0").to(device=0)
        x = torch.tensor([1.0, 2], device="cuda").pin_memory().cuda().to("cuda", torch.float32)
        assert layer(x + torch.zeros_like(x, device=torch.device("cuda"))).is_cpu


def same_as_on_the_cpu(result, on_cpu):
    [trial], [expected] = result.trials, on_cpu.trials
    assert trial.status == expected.status == "finished", trial.error
    np.testing.assert_allclose(trial.x, expected.x, atol=1e-5)
    for name, value in expected.final.items():
        assert trial.final[name] == (value and pytest.approx(value, rel=1e-4)), name


@pytest.mark.usefixtures("any_driver")
@pytest.mark.parametrize(("rule", "place"), [("fltrust", "forward"), ("zeno", "loss")])
def test_the_master_runs_code_for_a_gpu_on_its_root_samples(inline, rule, place):
    case, plain = for_a_gpu(place)
    settings = {"server.aggregate": rule, "server.f": 1, "server.root_samples": 6}
    settings |= {"data": {"name": "torch-dataset", "train": CLIENTS[1]}, "workers.count": 3}
    on_cpu = inline(plain.scenario(), **settings, problem__device="cpu")
    same_as_on_the_cpu(inline(case.scenario(), **settings), on_cpu)


def test_the_master_takes_class_weights_from_the_gpu(inline):
    settings = {"server.aggregate": "fltrust", "server.root_samples": 6}
    settings |= {"data": {"name": "torch-dataset", "train": CLIENTS[1]}, "workers.count": 3}
    case, plain = (Case(loss=partial(F.cross_entropy, weight=w)) for w in (WEIGHTS.cuda(), WEIGHTS))
    on_cpu = inline(plain.scenario(), **settings, problem__device="cpu")
    same_as_on_the_cpu(inline(case.scenario(), **settings), on_cpu)


# Packed sequences


def sequences(samples):
    return [x[: 2 + int(x[3] > 0) + int(x[0] > 1), None] for x, _ in samples]


def padded(samples):
    x, y = default_collate(samples)
    return (x[..., None], torch.tensor(list(map(len, sequences(samples))))), y


def packed(samples):
    return pack_sequence(sequences(samples), enforce_sorted=False), default_collate(samples)[1]


class PacksInForward(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(1, 4, batch_first=True), linear()

    def forward(self, x, lengths):
        inputs = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
        start = torch.ones(1, len(x), 4), torch.zeros(1, len(x), 4)
        outputs, lengths = pad_packed_sequence(self.lstm(inputs, start)[0], batch_first=True)
        return self.head(outputs.sum(1) / lengths[:, None])


class TakesPacked(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(1, 4), linear()

    def forward(self, words):
        words = getattr(words, "words", words)
        words = words["words"] if isinstance(words, UserDict) else words
        return self.head(self.gru(words, torch.ones(1, int(words.batch_sizes[0]), 4))[1][0])


def packed_inside(container, samples):
    words, y = packed(samples)
    return container(words=words, count=len(y)), y


@pytest.mark.parametrize(
    "case",
    [
        Case(PacksInForward, collate=padded),
        Case(TakesPacked, collate=packed),
        Case(TakesPacked, collate=partial(packed_inside, UserDict)),
        Case(TakesPacked, collate=partial(packed_inside, SimpleNamespace)),
    ],
    ids=["in forward", "by collate", "in a mapping", "in an object"],
)
def test_sequences_may_be_packed(inline, case):
    case.check(inline(case.scenario()))
    assert torch.backends.cudnn.enabled


# Layers with draws, statistics or frozen weights


def test_dropout_is_keyed_by_worker_and_round(inline):
    case = Case(lambda: nn.Sequential(nn.Dropout(), linear()))
    model = case.model()
    optimizer = torch.optim.SGD(model.parameters(), GAMMA)
    for draw in range(ROUNDS):
        optimizer.zero_grad()
        for worker, client in enumerate(CLIENTS):
            x, y = client.tensors
            torch.cuda.manual_seed(draws.seed_of(0, *b"dropout", worker, draw))
            mask = F.dropout(torch.ones_like(x, device="cuda")).cpu()
            (F.cross_entropy(model[1](x * mask), y, reduction="sum") / 30).backward()
        optimizer.step()
    case.check(inline(case.scenario()), model)


def noisy(layer, x):
    return layer(x + 0.1 * torch.randn_like(x))


def slightly_noisy(layer, x):
    return layer(x + 0.002 * torch.randn_like(x))


def fused_dropout(layer, x):
    return layer(torch.native_dropout(x, 0.2, True)[0])  # which F.dropout calls on a GPU


@pytest.mark.parametrize("forward", [noisy, slightly_noisy, fused_dropout])
def test_noise_in_evaluation_mode_does_not_hide_that_a_loss_is_weighted(inline, forward):
    result = inline(Case(partial(Net, forward), nn.CrossEntropyLoss(WEIGHTS)).scenario(), rounds=1)
    assert "the loss is a weighted mean" in result.trials[0].summary["note"]


def test_a_run_neither_reads_nor_moves_the_gpus_generator(inline):
    finals = []
    for seed in 1, 2:
        scenario = Case(partial(Net, noisy), nn.CrossEntropyLoss(WEIGHTS)).scenario()
        torch.cuda.manual_seed(seed)
        before = torch.cuda.get_rng_state()
        finals.append(inline(scenario, rounds=1).trials[0].final)
        assert torch.cuda.get_rng_state().equal(before)
    assert finals[0] == finals[1]


def test_batch_norm_trains_and_gets_the_training_sets_statistics(inline):
    case = Case(lambda: nn.Sequential(linear(), nn.BatchNorm1d(3, momentum=None)))
    model = case.plain_loop()
    model[1].reset_running_stats()
    case.on(model, *CLIENTS)
    one_worker = [ConcatDataset(CLIENTS)]
    case.check(inline(case.scenario(), data__clients=one_worker), model)


def test_a_large_frozen_layer_is_used_and_returned(inline):
    def make():
        frozen = nn.Linear(4, 2048).requires_grad_(False)
        return nn.Sequential(frozen, nn.Tanh(), nn.Linear(2048, 3))

    case = Case(make, gamma=0.002)
    case.check(inline(case.scenario()))


# Scores and attacks


@pytest.mark.usefixtures("any_driver")
def test_a_stated_prediction_and_an_own_score(inline):
    def predict(outputs):
        return (outputs.cuda() * WEIGHTS).argmax(1)

    def margin(outputs, targets):
        return outputs.numpy()[np.arange(len(targets)), targets.numpy()].mean()

    settings = {"problem.predict": predict, "metrics.own": {"margin": margin}}
    [trial] = inline(Case().scenario(), **settings).trials
    x, y = TEST.tensors
    outputs = Case().plain_loop()(x).detach()
    right = (outputs * WEIGHTS).argmax(1) == y
    assert trial.final["accuracy"] == pytest.approx(float(right.float().mean()))
    assert trial.final["margin"] == pytest.approx(margin(outputs, y), rel=1e-5)


@pytest.mark.parametrize(
    ("attack", "workers"),
    [("badnets", {}), ("neurotoxin", {"optimizer": "torch.optim:SGD", "local_steps": 2})],
)
def test_a_backdoor_is_planted_and_scored_as_on_the_cpu(inline, attack, workers):
    scenario = Case(lambda: nn.Sequential(nn.Flatten(), nn.Linear(100, 3))).scenario() | {
        "data": {**images(60), "holdout": 0.3},
        "workers": {"count": 3, **workers},
        "link": {"scope": "message", "p": 0.5, "attack": attack},
    }
    on_cpu = inline(scenario, problem__device="cpu")
    assert on_cpu.trials[0].final["attack_success"] > 0
    same_as_on_the_cpu(inline(scenario), on_cpu)


# Training on the workers


def federated(train):
    """FedAvg on the CPU, in which ``train(model, worker's index)`` trains a worker's copy."""
    model = Case().model()
    for _ in range(ROUNDS):
        copies = [copy.deepcopy(model) for _ in CLIENTS]
        for index, own in enumerate(copies):
            train(own, index)
        first, second = (own.state_dict() for own in copies)
        model.load_state_dict({key: 0.4 * first[key] + 0.6 * second[key] for key in first})
    return model


@pytest.mark.usefixtures("any_driver")
def test_a_workers_optimizer_keeps_its_state(inline):
    states = {}

    def train(model, index):
        optimizer = torch.optim.Adam(model.parameters(), GAMMA)
        if index in states:
            optimizer.load_state_dict(states[index])
        for _ in range(2):
            optimizer.zero_grad()
            Case().on(model, CLIENTS[index])[0].backward()
            optimizer.step()
        states[index] = optimizer.state_dict()

    workers = {"optimizer": {"name": "torch.optim:Adam", "keep_state": True}, "local_steps": 2}
    Case().check(inline(Case().scenario(), workers=workers), federated(train))


def heavy_ball(model, batches, worker):
    state = worker.state
    state.setdefault("velocity", [torch.zeros_like(p) for p in model.parameters()])
    state.setdefault("steps", torch.zeros(1))
    assert [v.device for v in state["velocity"]] == [p.device for p in model.parameters()]
    assert not state["steps"].is_cuda
    for x, y in batches:
        assert x.device == model.weight.device
        model.zero_grad()
        F.cross_entropy(model(x), y).backward()
        state["steps"] += 1
        with torch.no_grad():
            for parameter, velocity in zip(model.parameters(), state["velocity"], strict=True):
                velocity.mul_(0.9).add_(parameter.grad)
                parameter -= worker.rate * velocity / state["steps"]


@pytest.mark.usefixtures("any_driver")
def test_a_workers_state_returns_to_its_devices_after_an_interruption(inline, tmp_path):
    def interrupt(score):
        if score.round == 2:
            raise KeyboardInterrupt

    settings = {"workers.train": heavy_ball, "metrics.every": 1, "engine.checkpoint_seconds": 0}
    run = partial(bs.run, Case().scenario(), settings | {"engine.name": "inline"}, out=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run(report=False, on_score=interrupt)
    heard = []
    result = run(report=False, on_score=heard.append)
    assert 1 not in [score.round for score in heard]

    workers = [SimpleNamespace(state={}, rate=GAMMA) for _ in CLIENTS]
    plain = federated(lambda model, i: heavy_ball(model, [CLIENTS[i].tensors], workers[i]))
    Case().check(result, plain)


@pytest.mark.parametrize("optimizer", [{}, {"optimizer": "torch.optim:SGD"}], ids=["ours", "torch"])
def test_scaffold(inline, optimizer):
    controls, shared = [0, 0], [0]

    def train(model, index):
        if index == 0:
            shared[0] = 0.4 * controls[0] + 0.6 * controls[1]
        parameters, gradients = list(model.parameters()), []
        for _ in range(2):
            parts = torch.autograd.grad(Case().on(model, CLIENTS[index])[0], parameters)
            gradients.append(nn.utils.parameters_to_vector(parts))
            step = GAMMA * (gradients[-1] - controls[index] + shared[0])
            moved = nn.utils.parameters_to_vector(parameters).detach() - step
            nn.utils.vector_to_parameters(moved, parameters)
        controls[index] = sum(gradients) / 2

    workers = {"algorithm": "scaffold", "local_steps": 2, **optimizer}
    Case().check(inline(Case().scenario(), workers=workers), federated(train))

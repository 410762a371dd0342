import random
import time
import tracemalloc

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import byzantine_sim as bs
from byzantine_sim.data import SOURCES, inspection
from byzantine_sim.data.dataset import DataError, Request
from byzantine_sim.engines import process
from tests.workers.problems.tutorials import Samples

X, Y = torch.randn(12, 3, generator=torch.Generator().manual_seed(0)), torch.arange(12) % 3
PAIRS = list(zip(X, Y, strict=True))
ANYTHING = Request()


class Noisy(IterableDataset):
    def __iter__(self):
        return ((torch.rand(3), label) for label in range(4))


def test_a_torch_dataset_gives_its_tensors():
    pairs = TensorDataset(X, Y)
    data = SOURCES["torch-dataset"](train=pairs, test=pairs).load(ANYTHING)
    assert data.digest == SOURCES["arrays"](x=X, y=Y, x_test=X, y_test=Y).load(ANYTHING).digest


def test_random_transforms_are_repeatable_and_leave_torchs_generator_alone():
    source = SOURCES["torch-dataset"](train=Noisy())
    first = source.load(ANYTHING)
    torch.rand(1)
    state = torch.get_rng_state()
    assert source.load(ANYTHING).digest == first.digest
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (DataLoader(Noisy()), r"\.dataset"),
        (TensorDataset(torch.zeros(2, 2)), "pair"),
        ([(torch.zeros(2), 0), (torch.zeros(3), 1)], r"train\[1\] has shape"),
        ([(torch.zeros(2), torch.zeros(2))], "one value"),
        ([], "no samples"),
    ],
)
def test_unusable_torch_datasets_are_refused(train, message):
    with pytest.raises(DataError, match=message):
        SOURCES["torch-dataset"](train=train).load(ANYTHING)


@pytest.fixture
def train(inline):
    def run(data, model=None, **settings):
        torch.manual_seed(0)
        scenario = {
            "rounds": 4,
            "problem": {"name": "torch", "model": model or nn.Linear(3, 3)},
            "data": data,
            "workers": {"count": 2},
            "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.1}},
        }
        [trial] = inline(scenario, **settings).trials
        assert trial.status == "finished", trial.error
        return trial

    return run


DRAWS = {
    "torch": lambda: torch.rand(()).item(),
    "numpy": lambda: np.random.rand(),  # noqa: NPY002
    "python": lambda: random.random(),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_every_round_and_worker_has_its_own_draws_and_the_seed_decides_them(train, draw):
    seen = []

    def noted(outputs, targets, model):
        if model.training:
            seen.append(model.last)
        return nn.functional.cross_entropy(outputs, targets)

    class Noting(nn.Linear):
        def forward(self, x):
            self.last = x[0, 0].item()
            return super().forward(x)

    def noise(seed):
        data = Samples([(torch.zeros(3), y) for y in Y], lambda x: x + draw())
        train(data, Noting(3, 3), problem__loss=noted, seed=seed)
        return set(seen[-11:])  # two workers in four rounds, and the audits of three of them

    before = random.getstate(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = noise(0), noise(0), noise(1)
    assert len(first) == 8
    assert first == again
    assert not first & other
    assert random.getstate() == before[0]
    assert np.array_equal(np.random.get_state()[1], before[1])  # noqa: NPY002


@pytest.mark.parametrize(
    "settings",
    [
        {"workers__batch_size": 4, "workers__local_epochs": 2, "data__holdout": 0.25},
        {"workers__partition": "dirichlet", "link": {"p": 0.5, "attack": "label-flip"}},
    ],
)
@pytest.mark.parametrize("labels", [Y, 2 * Y, Y + 1, np.array(list("cab"))[Y].tolist()], ids=str)
def test_a_lazy_dataset_gives_the_bits_of_one_in_memory(train, labels, settings):
    data = Samples(zip(X, labels, strict=True))
    outputs = 5 if 4 in list(labels) else 3
    held, lazy = (
        train({"train": data, "lazy": lazy}, model, **settings)
        for model in [nn.Linear(3, outputs)]
        for lazy in (False, True)
    )
    assert (lazy.x_sha256, lazy.final, lazy.classes) == (held.x_sha256, held.final, held.classes)


class Wide(Dataset):
    def __len__(self):
        return 2000

    def __getitem__(self, index):
        return np.full(10_000, index % 3, np.float32), index % 3


def test_a_dataset_too_large_to_hold_is_never_held(train, monkeypatch):
    monkeypatch.setattr(inspection, "MAX_HELD_BYTES", 2**24)
    model = nn.Linear(10_000, 3)
    train(TensorDataset(X, Y))  # so that imports are not counted
    tracemalloc.start()
    train(Wide(), model, workers__batch_size=10, rounds=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 40_000 / 2
    with pytest.raises(bs.InputError, match="limit for samples that are read only once"):
        train({"train": Wide(), "lazy": False}, model)


def test_threads_read_in_turn(train, monkeypatch):
    class OneFile(Dataset):
        def __len__(self):
            return 300

        def __getitem__(self, index):
            self.at = index % 12
            time.sleep(1e-5)
            return PAIRS[self.at]

    monkeypatch.setattr(process, "_thread_limit", 2)
    held, lazy = (train({"train": OneFile(), "lazy": lazy}, rounds=1) for lazy in (False, True))
    assert (lazy.x_sha256, lazy.final) == (held.x_sha256, held.final)


def test_a_dataset_that_cannot_augment_says_so(train):
    rng = np.random.default_rng(0)
    own, usual = (Samples(PAIRS, lambda x, d=d: x + d()) for d in (rng.random, random.random))
    assert "global generator" in train(own).summary["note"]
    assert "transforms.Normalize" in train({"train": usual, "standardize": True}).summary["note"]
    assert "IterableDataset" in train(Noisy(), nn.Linear(3, 4)).summary["note"]
    assert "augment" not in train({"train": own, "lazy": False}).summary["note"]
    with pytest.raises(bs.InputError, match="global generator"):
        train({"train": own, "lazy": True})


def test_data_that_differs_in_one_entry_is_another_trial(inline):
    def data(entry):
        x = torch.zeros(2000, 3)
        x[1000, 1] = entry
        return {"name": "arrays", "x": {"input": x}, "y": torch.arange(2000) % 3}

    scenario = {"rounds": 1, "problem": {"name": "torch", "model": nn.Linear(3, 3)}}
    first, second = inline(scenario, sweep={"data": [data(0), data(9)]}).trials
    assert first.summary["id"] != second.summary["id"]
    assert first.x_sha256 != second.x_sha256


def test_each_client_is_a_worker_in_the_order_given(train):
    clients = [TensorDataset(X[a:b], Y[a:b]) for a, b in ((0, 2), (2, 9), (9, 12))]
    data = {"clients": clients, "test": TensorDataset(X[:5], Y[:5])}
    trial = train(data, workers__count=None, metrics__per_worker=True)
    model = nn.Linear(3, 3)
    model.load_state_dict(trial.state_dict())
    losses = [
        nn.functional.cross_entropy(model(c.tensors[0]), c.tensors[1]).item() for c in clients
    ]
    assert trial.per_worker["loss"][-1] == pytest.approx(losses, rel=1e-5)
    assert trial.x == pytest.approx(train(TensorDataset(X, Y)).x, abs=1e-6)


class Broken(Samples):
    def __getitem__(self, index):
        return {0: PAIRS[0]}[index]


TWO = {"clients": [PAIRS[:6], PAIRS[6:]]}


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (TWO, {"workers__count": 3}, "data.clients has 2"),
        (TWO, {"workers__partition": "dirichlet"}, "who holds what"),
        (TWO, {"data__samples": 3}, "Subset"),
        (TWO, {"data__holdout": 0.95}, "no sample"),
        ({**TWO, "train": PAIRS}, {}, "either train, or clients"),
        ({"clients": [PAIRS, []]}, {}, r"clients\[1\] holds no samples"),
        ({"clients": [(X, Y), (X, Y)]}, {}, "TensorDataset"),
        (Broken(PAIRS), {}, r"reading train\[1\] raised KeyError"),
        (Samples([(X[0], 0), (X[0, :2], 1)]), {}, "problem.collate"),
        (Samples([((X[0], X[0]), 0), ((X[0], X[0, :2]), 1)]), {}, "problem.collate"),
        (Samples(((x, None), y) for x, y in PAIRS), {}, "problem.collate"),
        ({"train": "no_such_module:data"}, {}, "no module no_such_module"),
        ({"train": PAIRS, "lazy": True}, {"problem": "logistic"}, 'only the problem "torch"'),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_way_out(train, data, settings, message):
    with pytest.raises(bs.InputError, match=message):
        train(data, **settings)

"""Clients by name and their own test sets, against the returned model in plain PyTorch."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import TensorDataset

import byzantine_sim as bs
from byzantine_sim.data import SOURCES
from byzantine_sim.data.dataset import Request
from byzantine_sim.report import pages
from byzantine_sim.storage import trees


def made(size, seed):
    generator = torch.Generator().manual_seed(seed)
    y = torch.randint(3, (size,), generator=generator)
    return TensorDataset(torch.randn(size, 3, generator=generator) + torch.eye(3)[y], y)


NAMES = ["zurich", "basel", "geneva"]  # not in sorted order
TRAIN = dict(zip(NAMES, [made(9, 0), made(20, 1), made(5, 2)], strict=True))
TEST = dict(zip(NAMES, [made(7, 3), made(1, 4), made(12, 5)], strict=True))
NESTED = {name: {"train": TRAIN[name], "test": TEST[name]} for name in NAMES}


def scenario(data, **problem):
    torch.manual_seed(0)
    return {
        "rounds": 3,
        "problem": {"name": "torch", "model": nn.Linear(3, 3), **problem},
        "data": data,
        "metrics": {"per_worker": True},
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.3}},
    }


def scored(trial, datasets, loss=nn.functional.cross_entropy):
    model = nn.Linear(3, 3)
    model.load_state_dict(trial.state_dict())
    x, y = (torch.cat(column) for column in zip(*(d.tensors for d in datasets), strict=True))
    return loss(model(x), y).item(), (model(x).argmax(dim=1) == y).double().mean().item()


def finals(trial, prefix):
    return np.stack([trial.per_worker[prefix + name][-1] for name in ("loss", "accuracy")], axis=1)


def as_lists(dataset):
    return [(x.tolist(), int(y)) for x, y in dataset]


FORMS = {
    "nested": {"clients": NESTED},
    "lazy": {"clients": NESTED, "lazy": True},
    "a dict in another order": {"clients": TRAIN, "test": dict(sorted(TEST.items()))},
    "a list beside a dict": {"clients": TRAIN, "test": list(TEST.values())},
    "two lists": {"clients": list(TRAIN.values()), "test": list(TEST.values())},
    "lists of samples": {"clients": TRAIN, "test": list(map(as_lists, TEST.values()))},
    "a list of dicts": {"clients": list(NESTED.values())},
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_each_client_is_scored_on_its_own_test_set_and_the_run_on_all(inline, data):
    [trial] = inline(scenario(data)).trials
    assert trial.clients == (NAMES if isinstance(data["clients"], dict) else None)
    for prefix, datasets in ("", TRAIN), ("test_", TEST):
        expected = np.array([scored(trial, [each]) for each in datasets.values()])
        assert finals(trial, prefix) == pytest.approx(expected, rel=1e-5)
    pooled = trial.final["test_loss"], trial.final["accuracy"]
    assert pooled == pytest.approx(scored(trial, TEST.values()), rel=1e-5)


def test_a_weighted_loss_is_weighted_by_each_clients_own_samples(inline):
    loss = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 5.0, 0.2]))
    x, y = made(600, 6).tensors
    order = y.argsort()
    tests = [TensorDataset(x[rows], y[rows]) for rows in (order, order.flip(0), order.roll(150))]
    [trial] = inline(scenario({"clients": TRAIN, "test": tests}, loss=loss)).trials
    expected = scored(trial, tests[:1], loss)[0]
    assert trial.per_worker["test_loss"][-1] == pytest.approx([expected] * 3, rel=1e-3)


def test_a_client_without_a_test_set_has_no_test_scores_and_a_sybil_has_its_originals(inline):
    data = {"clients": TRAIN, "test": {"zurich": TEST["zurich"], "geneva": []}}
    [trial] = inline(scenario(data), workers__sybils=1).trials
    own = scored(trial, [TEST["zurich"]])[0]
    expected = pytest.approx([own, np.nan, np.nan, own], rel=1e-5, nan_ok=True)
    assert trial.per_worker["test_loss"][-1] == expected
    assert trial.clients == [*NAMES, "zurich"]


def test_a_list_of_as_many_samples_as_clients_is_still_one_test_set(inline):
    three = made(3, 7)
    for test in as_lists(three), list(three):
        [trial] = inline(scenario({"clients": TRAIN, "test": test})).trials
        assert "test_loss" not in trial.per_worker
        assert trial.final["test_loss"] == pytest.approx(scored(trial, [three])[0], rel=1e-5)


@pytest.mark.parametrize("lazy", [False, True])
def test_names_leave_the_identity_alone_and_the_owner_of_a_test_set_does_not(inline, lazy):
    def identity(clients, test):
        data = {"clients": clients, "test": test, "lazy": lazy}
        return inline(scenario(data)).trials[0].summary["id"]

    test = TEST["zurich"]
    assert identity(TRAIN, test) == identity(list(TRAIN.values()), test)
    assert len({identity(TRAIN, each) for each in (test, {"zurich": test}, {"basel": test})}) == 3


def test_a_file_names_clients_and_keeps_their_order_when_resumed(inline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sites.py").write_text(
        "from tests.data.test_clients import NESTED, TEST, TRAIN\n"
        "a, b, c = TRAIN.values()\n"
        "a_test = TEST['zurich']\n"
        "def every():\n    return NESTED\n"
    )
    head = 'problem = "logistic"\nrounds = 2\nmetrics.per_worker = true\n'
    Path("one.toml").write_text(head + 'data.clients = "sites:every"\n')
    [whole] = inline("one.toml").trials
    assert whole.clients == NAMES
    Path("each.toml").write_text(
        head + '[data.clients]\nzurich = { train = "sites:a", test = "sites:a_test" }\n'
        'basel = "sites:b"\ngeneva = "sites:c"\n'
    )
    [first] = inline("each.toml", out="run").trials
    assert first.per_worker["test_loss"][-1, 0] == whole.per_worker["test_loss"][-1, 0]
    [again] = bs.resume("run", report=False).trials
    assert (again.clients, again.summary["id"]) == (NAMES, first.summary["id"])
    assert bs.load("run").trials[0].clients == NAMES


def test_rounds_stored_without_test_scores_still_load(inline, tmp_path):
    inline(scenario({"clients": NESTED}), out=tmp_path)
    [path] = tmp_path.glob("trials/*/history-*.npz")
    stretch = trees.load(path)
    older = {k: v for k, v in stretch["per_worker"].items() if not k.startswith("test")}
    trees.save(path.with_name("history-0-0.npz"), {**stretch, "per_worker": older})
    losses = bs.load(tmp_path).trials[0].per_worker["test_loss"]
    assert np.isnan(losses[:4]).all()
    assert np.array_equal(losses[4:], stretch["per_worker"]["test_loss"])


def test_the_report_draws_each_workers_test_scores(inline, tmp_path, monkeypatch):
    drawn, draw = [], pages.worker_spread
    monkeypatch.setattr(pages, "worker_spread", lambda groups: drawn.append(draw(groups)))
    run = {**scenario({"clients": NESTED}), "engine": "inline"}
    [trial] = bs.run(run, out=tmp_path).trials
    dots = {ax.get_xlabel(): ax.lines[0].get_xdata() for ax in drawn[0].figure.axes}
    expected = sorted(scored(trial, [each])[1] for each in TEST.values())
    assert dots["accuracy on a worker's own test samples"] == pytest.approx(expected)
    assert len(dots) == 4


@given(st.lists(st.tuples(st.integers(2, 5), st.integers(0, 3)), min_size=1, max_size=5))
def test_every_test_sample_stays_with_its_client(sizes):
    def marked(client, size):
        return [([float(client)], row % 2) for row in range(size)]

    clients = [{"train": marked(i, n), "test": marked(i, m)} for i, (n, m) in enumerate(sizes)]
    data = SOURCES["torch-dataset"](clients=clients).load(Request())
    parts = [np.flatnonzero(data.train.x[:, 0] == i) for i in range(len(sizes))]
    found = [data.test.x[rows, 0].tolist() for rows in data.test_rows_of(parts) or ()]
    expected = [[i] * m for i, (_, m) in enumerate(sizes)]
    assert found == (expected if any(expected) else [])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"clients": NESTED, "test": TEST["basel"]}, "Remove one of the two"),
        ({"clients": TRAIN, "test": {"basle": TEST["basel"]}}, "Did you mean basel"),
        ({"clients": TRAIN, "test": [TEST["basel"]]}, "1 Datasets, and there are 3 clients"),
        ({"clients": list(TRAIN.values()), "test": TEST}, "clients must be a dict"),
        ({"clients": {"a": {"train": TRAIN["basel"], "val": []}}}, r"clients\['a'\] has the keys"),
        ({"clients": NESTED["basel"]}, "would train on both"),
        ({"clients": {"a": TRAIN["basel"], "b": []}}, r"clients\['b'\] holds no samples"),
        ({"clients": {}}, "a dict from names"),
        ({"train": TRAIN["basel"], "test": list(TEST.values())}, "ConcatDataset"),
    ],
)
def test_what_does_not_line_up_is_refused(inline, data, message):
    with pytest.raises(bs.InputError, match=message):
        inline(scenario(data))

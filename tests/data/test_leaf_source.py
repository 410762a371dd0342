"""LEAF's JSON files, against the same samples given as one torch Dataset for each client."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import TensorDataset

import byzantine_sim as bs
from byzantine_sim.data import SOURCES, leaf_files, leaf_source
from byzantine_sim.data.dataset import DataError, Request


def content(users):
    return {
        "users": list(users),
        "num_samples": [len(y) for _, y in users.values()],
        "user_data": {name: {"x": x, "y": y} for name, (x, y) in sorted(users.items())},
    }


def write(path, users, /, **changes):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content(users) | changes))
    return str(path)


def drawn(size, seed):
    rng = np.random.default_rng(seed)
    return rng.random((size, 4)).tolist(), rng.integers(3, size=size).tolist()


TRAIN = {"f9": drawn(6, 0), "f1": drawn(11, 1), "f5": drawn(4, 2)}
TEST = {"f5": drawn(3, 3), "f9": drawn(2, 4), "f1": drawn(5, 5)}


def load(path, **settings):
    return SOURCES["leaf"](path=str(path), **settings).load(Request(as_given=True))


def run(inline, data, model):
    problem = {"name": "torch", "model": model}
    scenario = {"rounds": 3, "problem": problem, "data": data, "metrics.per_worker": True}
    [trial] = inline(scenario).trials
    assert trial.status == "finished", trial.error
    return trial


def assert_same(trial, expected):
    assert trial.x_sha256 == expected.x_sha256
    assert (trial.clients, trial.final) == (expected.clients, expected.final)
    np.testing.assert_equal(trial.per_worker, expected.per_worker)
    assert np.isfinite(trial.per_worker["test_accuracy"]).all()


def test_folders_of_parts_train_as_a_dataset_for_each_user_does(inline, tmp_path):
    write(tmp_path / "data/train/all_data_2_train_9.json", {k: TRAIN[k] for k in ("f9", "f1")})
    write(tmp_path / "data/train/all_data_10_train_9.json", {"f5": TRAIN["f5"]})
    write(tmp_path / "data/test/all_data_0_test_9.json", TEST)

    def dataset(x, y):
        return TensorDataset(torch.tensor(x).reshape(-1, 1, 2, 2), torch.tensor(y))

    clients = {k: {"train": dataset(*TRAIN[k]), "test": dataset(*TEST[k])} for k in TRAIN}
    model = nn.Sequential(nn.Conv2d(1, 3, 2), nn.Flatten())
    trial = run(inline, {"name": "leaf", "path": tmp_path, "shape": [1, 2, 2]}, model)
    assert_same(trial, run(inline, {"clients": clients}, model))


def test_characters_are_numbered_by_the_alphabet(inline, tmp_path):
    alphabet, lines = "\n otbe,rnz", {"HAMLET": "to be, or not\nto be", "GHOST": "bee ore note"}
    users = {
        name: ([line[i : i + 3] for i in range(len(line) - 3)], list(line[3:]))
        for name, line in lines.items()
    }

    def dataset(x, y):
        rows = [[alphabet.index(character) for character in text] for text in x]
        return TensorDataset(torch.tensor(rows), torch.tensor(list(map(alphabet.index, y))))

    clients = {name: dataset(*user) for name, user in users.items()}
    path = write(tmp_path / "plays.json", users)
    data = {"name": "leaf", "path": path, "test_path": path}
    model = nn.Sequential(nn.Embedding(10, 2), nn.Flatten(), nn.Linear(6, 10))
    trial = run(inline, {**data, "alphabet": alphabet}, model)
    assert_same(trial, run(inline, {"clients": clients, "test": clients}, model))
    assert trial.classes == list(alphabet)
    for settings, message in ({}, r"data\.alphabet, in the order"), ({"alphabet": "to"}, "lacks"):
        with pytest.raises(bs.InputError, match=message):
            run(inline, data | settings, model)


def test_users_of_only_one_of_the_two_sets_are_named(inline, tmp_path):
    dropped = content(TRAIN)["user_data"] | {key: {"x": [], "y": []} for key in ("idle", "gone")}
    write(tmp_path / "train/a.json", TRAIN | {"idle": ([], [])}, user_data=dropped)
    write(tmp_path / "test/a.json", {"new": TEST["f5"], "f1": TEST["f1"]})
    scenario = {"problem": "logistic", "rounds": 2, "data": {"name": "leaf", "path": tmp_path}}
    [trial] = inline(scenario, metrics__per_worker=True).trials
    assert np.isfinite(trial.per_worker["test_loss"][-1]).tolist() == [False, True, False]
    assert len(load(tmp_path).test) == 8
    assert "left out: 'idle'. 1 of the 2 users in the test set" in trial.summary["note"]
    with pytest.raises(bs.InputError, match="leaf has 3 clients"):
        inline(scenario, workers__count=2)


SAMPLE = st.tuples(st.lists(st.floats(-9, 9), min_size=2, max_size=2), st.integers(0, 5))


@given(st.dictionaries(st.text(max_size=3), st.lists(SAMPLE, min_size=1, max_size=4), min_size=1))
def test_every_user_gets_its_own_samples_in_order(tmp_path_factory, users):
    columns = {name: tuple(zip(*rows, strict=True)) for name, rows in users.items()}
    path = write(tmp_path_factory.getbasetemp() / "drawn.json", columns)
    data = SOURCES["leaf"](path=path).load(Request(classify=False))
    assert data.clients.names == tuple(users)
    for number, rows in enumerate(users.values()):
        own = data.train.take(np.flatnonzero(data.train.owners == number))
        assert list(zip(own.x.tolist(), own.y.tolist(), strict=True)) == rows


@pytest.mark.parametrize(
    ("users", "changes", "message"),
    [
        (TRAIN, {"user_data": []}, "not in LEAF's format"),
        (TRAIN, {"num_samples": [6, 10, 4]}, "'f1' has 11 samples, and .* says 10"),
        (TRAIN, {"users": ["f9", "f1", "f2"]}, "'f2' needs the lists"),
        (TRAIN, {"users": ["f9", "f1"]}, "samples of 'f5', whom"),
        ({"a": ([[1], [2]], [0])}, {}, '2 samples in "x", and 1 in "y"'),
        ({"a": ([[1], [2, 3]], [0, 1])}, {}, "not all of one size"),
        ({"a": ([[1], [None]], [0, 1])}, {}, "no null"),
        ({"a": ([[1], [float("nan")]], [0, 1])}, {}, r"x\[1, 0\] is nan"),
        ({"a": ([[1]], [0]), "b": ([[1]], [float("inf")])}, {}, r"'b', y\[0\]: the target is inf"),
        ({"a": ([[1]], [0]), "b": ([[1, 2]], [1])}, {}, r"'b' has samples of shape \(2,\)"),
        ({"a": ([[1]], [0]), "b": ([[1]], ["1"])}, {}, "both be text"),
        ({"a": ([["17", "Mon", "a tweet"]], [1])}, {}, r"vocabulary.*data\.clients"),
        ({"a": (["000001.jpg"], [1])}, {}, "file names"),
        ({"a": ([[1]], [[0, 1]])}, {}, "one number, or one text"),
        ({"a": ([], [])}, {}, "no user has a sample"),
    ],
)
def test_a_fault_is_named_with_its_file_and_user(tmp_path, users, changes, message):
    with pytest.raises(DataError, match=rf"users\.json: .*{message}"):
        load(write(tmp_path / "users.json", users, **changes))


def test_folders_that_cannot_be_read_as_one_set_are_refused(tmp_path):
    with pytest.raises(DataError, match=r"no \.json files"):
        load(tmp_path)
    write(tmp_path / "a_train.json", TRAIN)
    write(tmp_path / "b.json", TRAIN)
    with pytest.raises(DataError, match=r"'f9' is listed again, after a_train\.json"):
        load(tmp_path)
    (tmp_path / "b.json").write_text(json.dumps(content(TEST))[:-9])
    with pytest.raises(DataError, match="cut short"):
        load(tmp_path)
    (tmp_path / "b.json").rename(tmp_path / "a_test.json")
    with pytest.raises(DataError, match="both training and test files"):
        load(tmp_path)


def test_data_past_a_limit_is_refused(tmp_path, monkeypatch):
    path = write(tmp_path / "users.json", TRAIN)
    monkeypatch.setattr(leaf_source, "MAX_FEATURE_BYTES", 300)
    with pytest.raises(DataError, match="'f1': with this user, the features take over"):
        load(path)
    monkeypatch.setattr(leaf_files, "MAX_LEAF_BYTES", 300)
    with pytest.raises(DataError, match="bytes; the limit"):
        load(path)

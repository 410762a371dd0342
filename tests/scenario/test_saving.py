"""Data that is written out in a Python scenario, and the copy of it in the run folder."""

import numpy as np
import pytest
import torch

import byzantine_sim as bs
from byzantine_sim.scenario import limits

X, Y = np.random.default_rng(0).standard_normal((900, 60)), np.arange(900) % 3
ROWS = list(zip(X.tolist(), Y.tolist(), strict=True))
BASE = {"problem": "logistic", "rounds": 2}


@pytest.mark.parametrize(
    "given",
    [
        {"data": {"train": ROWS}},
        {"data": (X.tolist(), Y.tolist())},
        {"data": {"x": X.tolist(), "y": Y}},
        {"sweep": {"case": [{"name": "rows", "data": {"name": "torch-dataset", "train": ROWS}}]}},
        {"data": {"name": "arrays", "y": Y}, "sweep": {"data.x": [X.tolist()]}},
    ],
    ids=["samples", "a pair", "one list", "in a case", "swept"],
)
def test_long_lists_train_as_arrays_do_and_the_folder_loads(inline, tmp_path, given):
    expected = inline({**BASE, "data": (X, Y)}).trials[0].x_sha256
    assert inline({**BASE, **given}, out=tmp_path).trials[0].x_sha256 == expected
    assert bs.load(tmp_path).trials[0].x_sha256 == expected
    with pytest.raises(bs.InputError, match=r"Call bs\.run again"):
        bs.resume(tmp_path)
    assert inline({**BASE, **given}, out=tmp_path).trials[0].x_sha256 == expected


def test_many_small_clients_are_left_out_too(inline, tmp_path):
    clients = {f"client {i}": ROWS[i : i + 1] for i in range(len(ROWS))}
    inline({**BASE, "data": {"clients": clients}}, out=tmp_path)
    assert (tmp_path / "scenario.toml").stat().st_size < limits.SCENARIO_BYTES
    assert bs.load(tmp_path).trials[0].clients == list(clients)


def test_a_long_list_of_tensors_is_named_once(inline, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SCENARIO_BYTES", 10_000)
    rows = list(zip(torch.from_numpy(X), Y.tolist(), strict=True))
    assert inline({**BASE, "data": {"train": rows}}).scenario["data"]["train"] == "<live list>"


def test_a_short_list_is_kept_so_that_the_folder_alone_resumes(inline, tmp_path):
    first = inline({**BASE, "data": {"train": ROWS[:300]}}, out=tmp_path)
    assert first.scenario["data"]["train"] == list(map(list, ROWS[:300]))
    assert bs.resume(tmp_path, report=False).trials[0].x_sha256 == first.trials[0].x_sha256

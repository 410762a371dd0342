"""Trials of release 0.1.0 that a correction changes are computed anew, and no others."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import byzantine_sim as bs

SCENARIO = {
    "rounds": 15,
    "problem": {"name": "least-squares", "dimension": 3, "samples": 40},
    "workers": {"count": 8},
    "link": {"scope": "message", "p": 0.3, "attack": "sign-flip"},
    "server": {"aggregate": "trimmed-mean", "f": 2},
}
KEYS = {"link.authenticate": True, "link.stolen_keys": 2}
NAN = {"link.attack": {"name": "constant", "value": np.nan}}
DOWN = {"link.direction": "down", "workers.momentum": 0.9}


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (KEYS, "lowered f without proof"),
        ({**NAN, "link.delay": 1}, "lowered f without proof"),
        ({"link.authenticate": True, "server.f": "auto"}, "keys are not stolen"),
        (DOWN, "momentum"),
        (
            {"problem": "l1", "link.attack": "mimic", "link.authenticate": True, "server.f": 0},
            "passed",
        ),
        ({"server.aggregate": ["normalize", "nnm", "mean"]}, "nnm"),
        ({"server.aggregate": ["temporal", "mean"]}, "no memory"),
        ({"server.aggregate": ["temporal", "mean"], "link.scope": "fixed"}, None),
        ({"server.aggregate": ["nnm", "normalize", "mean"]}, None),
        ({"link.authenticate": True, "server.f": 0, "link.delay": 3, "link.loss": 0.2}, None),
        ({}, None),
        (NAN, None),
        ({"link.delay": 1}, None),
        ({**KEYS, "server.aggregate": "mean", "server.f": "auto"}, None),
        ({**KEYS, "link.stolen_keys": 8, "server.f": "auto"}, None),
        ({**DOWN, "link.authenticate": True}, None),
    ],
)
def test_only_corrected_trials_are_computed_anew(inline, tmp_path, caplog, settings, reason):
    inline(SCENARIO, tmp_path, **settings)
    for origin in tmp_path.glob("trials/*/origin.json"):
        origin.unlink()  # as the release left it
    bs.resume(tmp_path, report=False)
    assert (tmp_path / "superseded").exists() == bool(reason) == ("anew" in caplog.text)
    assert (reason or "") in caplog.text
    bs.resume(tmp_path, report=False)
    assert not (tmp_path / "superseded/2").exists()


def test_the_releases_own_folder_is_kept_whole_and_not_continued(cli, tmp_path):
    released = Path(__file__).parent / "format-1"
    folder = shutil.copytree(released, tmp_path / "old")
    outcome = cli("resume", folder, "--no-report")
    assert "2 trials are computed anew, because version 0.1.0" in outcome.stderr
    assert files(folder / "superseded/1") == files(released)
    assert [t.status for t in bs.load(folder / "superseded/1").trials] == ["finished", "unfinished"]
    for resumed, fresh in zip(
        bs.load(folder).trials, bs.run(folder / "scenario.toml").trials, strict=True
    ):
        assert resumed.x_sha256 == fresh.x_sha256
        np.testing.assert_equal(resumed.truth, fresh.truth)


def at_times(rows, context):
    return context.no_step(rows) if context.round == 1 else rows.mean(0)


def remembering(rows):
    return rows


remembering.remembers = True


def sharing(view):
    import torch

    return -torch.as_tensor(view.x.copy())


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (
            {
                "workers.count": 40,
                "workers.participation": 0.25,
                "link.scope": "fixed",
                "link.p": 0.1,
                "server.f": "auto",
            },
            "not asked",
        ),
        ({"workers.participation": 0.5, "server.f": "auto"}, None),
        ({"server.aggregate": at_times}, "only some of the rounds"),
        ({"server.aggregate": [remembering, "median"]}, "no memory"),
        ({"link.attack": sharing}, "write to the simulator's own arrays"),
        ({"server.aggregate": lambda rows: rows[0]}, None),
        ({"link.attack": {"name": "adaptive", "budget": 8}}, "gained moves"),
        ({"server.aggregate": ["track", "mean"], "rounds": 201}, "never revised"),
        ({"server.aggregate": ["track", "mean"], "rounds": 200}, None),
        (
            {"server.aggregate": ["track", "mean"], "link.p": 0, "server.max_staleness": 1},
            "outlive",
        ),
        ({"server.aggregate": ["track", "mean"], "link.authenticate": True}, None),
    ],
)
def test_so_it_is_with_trials_of_the_second_release(inline, tmp_path, caplog, settings, reason):
    inline(SCENARIO, tmp_path, **settings)
    [origin] = tmp_path.glob("trials/*/origin.json")
    origin.write_text(json.dumps(json.loads(origin.read_text()) | {"revision": 3}))
    inline(SCENARIO, tmp_path, **settings)
    assert (tmp_path / "superseded").exists() == bool(reason)
    assert (reason or "") in caplog.text

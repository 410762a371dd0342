"""A run that is resumed with more rounds."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import byzantine_sim as bs

SCENARIO = {
    "rounds": 12,
    "problem": {"name": "least-squares", "dimension": 3, "samples": 40},
    "workers": {"count": 5, "batch_size": 3, "momentum": 0.5, "local_epochs": 1},
    "link": {"scope": "markov", "p": 0.2, "delay": 2, "attack": "replay"},
    "server": {"aggregate": ["temporal", "median"], "optimizer": "adam", "step": "constant"},
    "workers.local_rate": 0.001,
    "metrics": {"every": 5, "per_worker": True},
    "compare": {"control": True},
    "engine": {"name": "inline", "tasks": 1},
    "sweep": {"seed": 2},
}


def extended(folder, settings):
    """The longer run, the first round that each trial played in it, and a run that long."""
    bs.run(SCENARIO, settings, out=folder, report=False)
    heard = {}
    longer = bs.resume(
        folder, {"rounds": 30}, report=False, on_score=lambda s: heard.setdefault(s.trial, s.round)
    )
    fresh = bs.run(SCENARIO, settings | {"rounds": 30})
    for ours, theirs in zip(longer.every_trial(), fresh.every_trial(), strict=True):
        for key in "id", "x_sha256", "final", "messages", "rounds", "status":
            assert ours.summary[key] == theirs.summary[key]
        np.testing.assert_equal(ours.truth, theirs.truth)
    return longer, set(heard.values())


@pytest.mark.parametrize(
    ("settings", "first_scores"),
    [
        ({}, {15}),
        ({"server.step": {"name": "cosine", "rounds": 20}}, {15}),
        ({"server.step": "cosine"}, {0}),
        ({"server.repeat": 5, "server.aggregate": ["recall", "mean"]}, {15}),
        ({"link.budget": {"total": 20, "in_a_row": 2}, "link.scope": "rotating"}, {15}),
        ({"link.attack": {"name": "hold", "rounds": 4}, "link.delay": 0}, {15}),
        ({"stop": {"patience": 4, "min_delta": 1e9}}, {15}),
        ({"stop": {"patience": 1, "min_delta": 1e9}}, set()),
        ({"stop": {"patience": 4, "min_delta": 1e9}, "metrics.every": None}, {0}),
    ],
)
def test_it_ends_in_the_bits_of_a_run_that_long(tmp_path, caplog, settings, first_scores):
    _, heard = extended(tmp_path, settings)
    assert heard == first_scores
    assert ("start again" in caplog.text) == (first_scores == {0})


def test_the_shorter_run_is_kept_and_fewer_rounds_are_refused(tmp_path):
    longer, _ = extended(tmp_path, {})
    kept, short = bs.load(tmp_path / "superseded/1"), bs.run(SCENARIO)
    assert [t.x.tolist() for t in kept.trials] == [t.x.tolist() for t in short.trials]
    assert kept.trials[0].metrics["round"].tolist() == [0, 5, 10, 12]
    assert longer.trials[0].per_worker["round"].tolist() == [0, 5, 10, 12, 15, 20, 25, 30]
    assert len(list(tmp_path.glob("trials/*"))) == 4
    for other in {"rounds": 20}, {"rounds": 40, "link.p": 0.1}:
        with pytest.raises(bs.InputError, match="holds another run"):
            bs.resume(tmp_path, other)


def test_the_command_extends_a_folder_of_the_first_format(cli, tmp_path):
    shutil.copytree(Path(__file__).parent / "format-1", "old")
    here = "--set", "engine.name=inline", "--set", "engine.tasks=1", "--no-report"
    assert cli("resume", "old", "--set", "rounds=20", *here).exit_code == 0
    assert cli("run", "old/scenario.toml", "--out", "new", *here).exit_code == 0
    old, new = ([(t.rounds, t.x_sha256) for t in bs.load(name).trials] for name in ("old", "new"))
    assert old == new
    assert {rounds for rounds, _ in old} == {20}

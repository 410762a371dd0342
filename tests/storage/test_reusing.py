"""``--reuse``: which trials are taken from other folders, and that they are the right ones."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import byzantine_sim as bs
from byzantine_sim.plugins import fingerprint

GAMMA = "server.step.gamma"
MINE = """
import numpy as np

def attack(view):
    return -3 * view.mean

class Defence:
    def __call__(self, rows):
        return np.quantile(rows, 0.5, axis=0)
"""
STUDY = """
rounds = 12
problem = { name = "least-squares", dimension = 3, samples = 30 }
workers.count = 5
link = { scope = "message", p = 0.3, attack = "mine:attack" }
engine = { name = "inline", tasks = 1 }
compare.control = true
sweep."server.aggregate" = ["median", "krum", "mine:Defence"]
"""


def taken(result, *folders):
    """For each trial, whether its result is the very file of another folder."""
    theirs = {path.stat().st_ino for folder in folders for path in folder.glob("trials/*/x.npy")}
    ours = (result.folder / "trials" / t.summary["id"] / "x.npy" for t in result.every_trial())
    return [path.stat().st_ino in theirs for path in ours]


def command(folder, *words):
    """In a process of its own, whose only files of the user's are the study's."""
    line = [sys.executable, "-m", "byzantine_sim", "run", "s.toml", "--no-report", *words]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)


def test_after_an_edit_to_a_defence_only_its_own_trials_run(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "mine.py").write_text(MINE)
    command(tmp_path, "--out", "first")
    (tmp_path / "mine.py").write_text("# Now lower.\n" + MINE.replace("0.5", "0.4"))
    refusal = command(tmp_path, "--out", "first")
    assert (refusal.returncode, f"--reuse {tmp_path / 'first'}" in refusal.stderr) == (2, True)

    assert "4 trials are taken" in command(tmp_path, "--out", "second", "--reuse", "first").stderr
    command(tmp_path, "--out", "fresh")
    second = bs.load(tmp_path / "second")
    assert taken(second, tmp_path / "first") == [True, True, False] * 2
    assert second.frame().equals(bs.load(tmp_path / "fresh").frame())
    assert not second.frame().equals(bs.load(tmp_path / "first").frame())


def test_a_trial_that_goes_on_after_an_edit_out_of_its_reach_stays_valid(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "mine.py").write_text(MINE)
    baseline = "--out", "run", "--set", "server.aggregate=median", "--set"
    command(tmp_path, *baseline, "rounds=12")
    (tmp_path / "mine.py").write_text(MINE.replace("0.5", "0.4"))
    said = [command(tmp_path, *baseline, "rounds=15").stderr for _ in range(2)]
    assert not any("anew" in text for text in said)
    assert len(list(tmp_path.glob("run/trials/*/history-13-15.npz"))) == 2


def test_a_trial_whose_helper_was_edited_is_not_taken(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "mine.py").write_text(MINE.replace("return -3", "import k\n    return -k.K"))
    (tmp_path / "k.py").write_text("K = 3")
    command(tmp_path, "--out", "first")
    (tmp_path / "k.py").write_text("K = 4")
    said = command(tmp_path, "--out", "second", "--reuse", "first").stderr
    assert "3 trials are not reused, because your code may have changed since, in k.py" in said
    assert taken(bs.load(tmp_path / "second"), tmp_path / "first") == [False] * 3 + [True] * 3


@pytest.fixture
def reusing(tmp_path):
    scenario = {
        "rounds": 10,
        "problem": {"name": "least-squares", "dimension": 3, "samples": 30},
        "link": {"p": 0.2},
        "server": {"step": {"name": "inverse-time", "gamma": 1}},
        "engine": {"name": "inline", "tasks": 1},
    }

    def run(out, overrides=None, reuse=()):
        folders = [tmp_path / name for name in reuse]
        return bs.run(scenario, overrides, out=tmp_path / out, report=False, reuse=folders)

    return run


def test_trials_are_found_in_any_role_in_any_folder_which_is_left_as_it_is(reusing, tmp_path):
    reusing("a", {"compare.best_of": [GAMMA], f"compare.grid.{GAMMA}": [2, 3], "title": "grid"})
    reusing("b", {"sweep.link.p": [0.1, 0.2], GAMMA: 4, "seed": 1})
    reusing("c", {GAMMA: 5, "seed": 1, "rounds": 11})
    before = {path: path.read_bytes() for path in tmp_path.glob("[abc]/**/*") if path.is_file()}
    sweep = {f"sweep.{GAMMA}": [3, 4, 5], "seed": 1}
    result = reusing("new", sweep, "abc")
    assert taken(result, *(tmp_path / name for name in "abc")) == [True, True, False]
    assert all(path.read_bytes() == content for path, content in before.items())
    shutil.rmtree(tmp_path / "a")
    assert bs.load(tmp_path / "new").curves().equals(reusing("fresh", sweep).curves())


def test_a_damaged_trial_is_not_taken_nor_one_that_lacks_a_score(reusing, tmp_path):
    [first, _] = reusing("a", {"sweep.seed": 2}).trials
    assert taken(reusing("b", {"compare.metric": "honest_loss"}, "a"), tmp_path / "a") == [False]
    next((tmp_path / "a/trials" / first.summary["id"]).glob("history-*")).write_bytes(b"torn")
    assert taken(reusing("c", {"sweep.seed": 2}, "a"), tmp_path / "a") == [False, True]


def test_a_damaged_trial_is_replaced_by_a_sound_one_from_another_folder(reusing, tmp_path):
    reusing("a", {"sweep.seed": 2})
    [first, _] = reusing("b", {"sweep.seed": 2}).trials
    next((tmp_path / "b/trials" / first.summary["id"]).glob("history-*")).write_bytes(b"torn")
    mended = reusing("b", {"sweep.seed": 2}, "a")
    assert taken(mended, tmp_path / "a") == [True, False]
    assert mended.curves().equals(bs.load(tmp_path / "a").curves())


def test_what_is_no_run_folder_is_refused_before_anything_is_written(reusing, tmp_path):
    with pytest.raises(bs.InputError, match=r"reuse: .*nowhere is not a run folder"):
        reusing("new", reuse=["nowhere"])
    assert not (tmp_path / "new").exists()


def test_a_folder_of_another_python_is_recognised(reusing, tmp_path, caplog):
    """Other bytecode stands in for the other version."""
    reusing("old", {"sweep.server.aggregate": ["median", lambda rows: rows[0]]})
    summary = json.loads((path := tmp_path / "old/summary.json").read_text())
    summary["versions"] |= {"python": "3.9.1", "numpy": "1.0"}
    path.write_text(json.dumps(summary))
    now = {"sweep.server.aggregate": ["median", lambda rows: rows[0:1][0]]}
    with pytest.raises(
        bs.InputError, match=r"written by Python 3\.9, and this is Python .*--reuse"
    ):
        reusing("old", now)
    assert taken(reusing("new", now, ["old"]), tmp_path / "old") == [True, False]
    assert "written by Python 3.9" in caplog.text
    assert "computed with numpy 1.0" in caplog.text


class Numbered:
    __firstlineno__ = 7  # as Python 3.13 and later give every class

    def __call__(self, rows):
        return rows[0]


def test_trials_whose_identity_held_a_line_number_are_still_found(reusing, tmp_path, monkeypatch):
    own = {"server.aggregate": Numbered}
    with monkeypatch.context() as as_released:
        as_released.setattr(fingerprint, "_INCIDENTAL", ())
        [old] = reusing("old", own).trials
    shutil.copytree(tmp_path / "old", tmp_path / "short")
    assert taken(reusing("new", own, ["old"]), tmp_path / "old") == [True]
    [new] = reusing("old", own).trials
    assert new.summary["id"] != old.summary["id"]
    assert new.summary["seconds"] == old.summary["seconds"]
    [longer] = reusing("short", own | {"rounds": 12}).trials
    assert Path(tmp_path, "short/trials", longer.summary["id"], "history-11-12.npz").exists()

"""An edit to any file of the user's that a trial ran is noticed."""

import importlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import byzantine_sim as bs

TOOLS = "def forge(g):\n    return -{} * g\n"
WAYS = {
    "package": "import lab.tools\ndef attack(v):\n    return lab.tools.forge(v.gradient)",
    "inside": "def attack(v):\n    from lab import tools\n    return tools.forge(v.gradient)",
    "by name": (
        "import importlib\ndef attack(v):\n"
        "    return importlib.import_module('lab.' + 'tools').forge(v.gradient)"
    ),
    "by path": (
        "import pathlib, runpy\ndef attack(v):\n"
        "    file = pathlib.Path(__file__).parent / 'lab' / 'tools.py'\n"
        "    return runpy.run_path(str(file))['forge'](v.gradient)"
    ),
}
SCENARIO = """
rounds = 12
problem = { name = "least-squares", dimension = 3, samples = 30 }
workers.count = 3
link = { p = 0.5, attack = "study_attack:attack" }
server = { optimizer = "gd", step = { name = "constant", gamma = 1e-3 } }
engine = { name = "inline", tasks = 1 }
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "study/lab").mkdir(parents=True)
    (tmp_path / "study/lab/tools.py").write_text(TOOLS.format(2))
    (tmp_path / "study/study_attack.py").write_text(WAYS["inside"])
    (tmp_path / "study/s.toml").write_text(SCENARIO)
    yield tmp_path / "study"
    for name in "lab", "lab.tools", "study_attack":
        sys.modules.pop(name, None)


def run(study, **overrides):
    return bs.run(study / "s.toml", overrides, out=study / "out", report=False).trials[0].x_sha256


def built_in(study, scale):
    attack = {"link.attack": {"name": "reverse", "scale": scale}}
    return bs.run(study / "s.toml", attack).trials[0].x_sha256


def command(*words):
    line = [sys.executable, "-m", "byzantine_sim", *map(str, words), "--no-report"]
    return subprocess.run(line, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize("way", WAYS)
def test_an_edited_helper_gives_a_new_result_and_the_old_one_is_kept(study, way, caplog):
    (study / "study_attack.py").write_text(WAYS[way])
    assert run(study) == built_in(study, 2)
    (study / "lab/tools.py").write_text(TOOLS.format(3))
    assert run(study) == built_in(study, 3)
    assert "lab/tools.py" in caplog.text
    assert bs.load(study / "out/superseded/1").trials[0].x_sha256 == built_in(study, 2)


def test_also_if_only_an_actor_imported_it(study, ray_cluster):
    assert run(study, **{"engine.name": "ray"}) == built_in(study, 2)
    assert "lab.tools" not in sys.modules
    (study / "lab/tools.py").write_text(TOOLS.format(3))
    assert run(study, **{"engine.name": "ray"}) == built_in(study, 3)


def test_also_in_a_copy_of_the_study_and_in_another_process(study):
    run(study)
    copy = shutil.copytree(study, study.with_name("copy"))
    assert "in the folder already" in command("run", copy / "s.toml", "--out", copy / "out")
    (copy / "lab/tools.py").write_text(TOOLS.format(3))
    assert "lab/tools.py" in command("resume", copy / "out")
    assert bs.load(copy / "out").trials[0].x_sha256 == built_in(study, 3)


def test_a_module_that_an_earlier_run_loaded_stays_known_when_pythons_path_changes(study):
    other = study.with_name("other")
    other.mkdir()
    (other / "earlier_rule.py").write_text("def first(rows):\n    return rows[0]\n")
    run(study, **{"plugins": [str(other)], "server.aggregate": "earlier_rule:first"})
    sys.path.remove(str(other))
    shutil.rmtree(study / "out")
    run(study)
    assert "in the folder already" in command("resume", study / "out")


def test_a_comment_or_a_file_that_was_not_run_changes_nothing(study):
    run(study)
    (study / "lab/tools.py").write_text("# Reverses.\n\n" + TOOLS.format(2))
    (study / "lab/plots.py").write_text("print(1)\n")
    run(study)
    assert not (study / "out/superseded").exists()


def test_code_that_the_caller_imported_is_not_reloaded_behind_their_back(study, caplog):
    sys.path.insert(0, str(study))
    tools = importlib.import_module("lab.tools")
    run(study)
    (study / "lab/tools.py").write_text(TOOLS.format(30))
    assert run(study) == built_in(study, 2)
    assert "lab/tools.py was edited after you imported it" in caplog.text
    importlib.reload(tools)
    assert run(study) == built_in(study, 30)


def test_a_live_object_that_holds_old_code_does_not_pass_for_new(study, caplog):
    (study / "study_attack.py").write_text(WAYS["package"])
    bs.run(study / "s.toml")
    live = {"link.attack": importlib.import_module("study_attack").attack}
    (study / "lab/tools.py").write_text(TOOLS.format(30))
    assert run(study, **live) == built_in(study, 2)
    assert "its old code is run" in caplog.text
    importlib.reload(sys.modules["lab.tools"])
    assert run(study, **live) == built_in(study, 30)


def test_without_a_record_the_files_dates_decide(study):
    def as_released():
        [origin] = Path(study).glob("out/trials/*/origin.json")
        origin.unlink()

    run(study)
    as_released()
    assert "in the folder already" in command("resume", study / "out")
    (study / "lab/tools.py").write_text(TOOLS.format(3))
    os.utime(study / "lab/tools.py", (time.time() + 1,) * 2)
    assert "lab/tools.py" in command("resume", study / "out")
    assert bs.load(study / "out").trials[0].x_sha256 == built_in(study, 3)

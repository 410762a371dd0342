"""The package as users get it: outside the checkout, beside their own server.py and workers.py."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[1]
USER_FILES = {
    "server.py": (
        "import os, pathlib\n"
        "import workers\n"
        "def rule(rows):\n"
        "    pathlib.Path(workers.NOTE).write_text(os.environ['HOME'])\n"
        "    return rows.mean(axis=0)\n"
    ),
    "workers.py": "import os\nNOTE = os.path.abspath('home.txt')\n",
    "s.toml": 'problem = "least-squares"\nrounds = 50\nserver.aggregate = "server:rule"\n',
}


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_it_runs_on_ray_beside_the_users_own_modules(tmp_path, source):
    if source == "git":
        target = f"git+{ROOT.as_uri()}"
    else:
        junk = shutil.ignore_patterns(".*", "__pycache__", "runs", "build", "*.egg-info")
        shutil.copytree(ROOT, tmp_path / "copy", symlinks=True, ignore=junk)
        call(
            sys.executable,
            "-m",
            "build",
            "--no-isolation",
            "--wheel",
            "-o",
            tmp_path,
            tmp_path / "copy",
        )
        [target] = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env/bin/python"
    # The dependencies are borrowed. A folder named this way brings no editable installs along.
    [packages] = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    study = tmp_path / "study"
    study.mkdir()
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    call(python, "-m", "pip", "install", *offline, target, cwd=study)
    assert {path.name for path in packages.iterdir() if "." not in path.name} == {"byzantine_sim"}

    for name, text in USER_FILES.items():
        (study / name).write_text(text)
    summary = json.loads(
        call(tmp_path / "env/bin/byzantine-sim", "run", "s.toml", "--json", cwd=study)
    )
    [trial] = summary["trials"]
    assert (trial["status"], "node" in trial["processes"]["master"]) == ("finished", True)
    assert (study / "home.txt").read_text() == str(Path.home())
    assert len(list(study.glob("runs/*/report.html"))) == 1
    assert not any(map(psutil.pid_exists, (p["pid"] for p in trial["processes"]["workers"])))

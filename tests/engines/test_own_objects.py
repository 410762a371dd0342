"""A model with dropout, on augmented images, wherever and however often it is started."""

import subprocess
import sys

import pytest

import byzantine_sim as bs
from tests.cli.test_processes import checkpointed, wait_for

DIGITS = """
import torch
from tests.workers.problems.tutorials import augmented_digits

torch.manual_seed(0)
case = augmented_digits()
model, loss, train, test = case.model, case.loss, case.train, case.test
"""
SCENARIO = """
rounds = 40
problem = { name = "torch", model = "digits:model", loss = "digits:loss" }
data = { train = "digits:train", test = "digits:test" }
workers = { count = 3, batch_size = 6, local_epochs = 1, local_momentum = 0.5, participation = 0.7 }
link = { p = 0.1 }
server = { optimizer = "gd", step = { name = "cosine", gamma = 0.02, warmup = 3 } }
metrics = { every = 10 }
stop = { metric = "accuracy", patience = 9 }
engine = { checkpoint_seconds = 0 }
"""


@pytest.mark.usefixtures("ray_cluster")
def test_the_same_bits_on_one_actor_on_two_as_tasks_and_after_a_kill(tmp_path):
    (tmp_path / "digits.py").write_text(DIGITS)
    (path := tmp_path / "s.toml").write_text(SCENARIO)
    run = [sys.executable, "-m", "byzantine_sim", "run", path, "--out", tmp_path / "killed"]
    with subprocess.Popen([*run, "--set", "engine.name=inline"], stderr=subprocess.PIPE) as process:
        wait_for(process, lambda: checkpointed(tmp_path / "killed") >= 5)
        process.kill()
    assert bs.load(tmp_path / "killed").trials[0].status == "unfinished"

    calm = {"engine.checkpoint_seconds": 5}
    results = [
        bs.resume(
            tmp_path / "killed", calm | {"engine.name": "ray", "engine.actors": 2}, report=False
        ),
        bs.run(path, calm | {"engine.actors": 1}),
        bs.run(path, calm | {"engine.actors": 2}),
        bs.run(path, calm | {"engine.name": "inline", "engine.tasks": 2, "sweep.seed": 2}),
    ]
    ends = [(result.trials[0].x_sha256, result.trials[0].final) for result in results]
    assert ends == ends[:1] * 4
    once = bs.run(path, calm | {"engine.name": "inline", "data.lazy": False}).trials[0]
    assert once.status == "finished"
    assert once.x_sha256 != ends[0][0]

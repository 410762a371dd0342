"""Whatever the workers' training keeps survives other engines, lost actors and interruptions."""

from importlib.util import find_spec

import numpy as np
import pytest
import torch

import byzantine_sim as bs
from tests.engines.test_lost_processes import kill_at
from tests.simulation.toys.any_stage import harms_foreseen
from tests.storage.test_run_folder import interrupt
from tests.workers import plain_federation as plain

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook")


def dp_sgd(model, batches, worker):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    wrapped = GradSampleModule(model)
    optimizer = torch.optim.SGD(wrapped.parameters(), lr=worker.rate)
    optimizer = DPOptimizer(optimizer, noise_multiplier=0.7, max_grad_norm=1, expected_batch_size=4)
    for x, y in batches:
        optimizer.zero_grad()
        worker.loss(wrapped(x), y).backward()
        optimizer.step()


CASES = {
    "adamw": {"workers.optimizer": {"name": "torch.optim:AdamW", "lr": 0.01, "keep_state": True}},
    "scaffold": {"workers.algorithm": "scaffold", "link.direction": "both"},
    "fedyogi": {"server.optimizer": "yogi", "server.step.gamma": 0.01},
    "dp-sgd": {"workers.train": dp_sgd},
    "all at once": {
        "workers.optimizer": {"name": "adam", "lr": 0.01, "keep_state": True},
        "workers.algorithm": "scaffold",
        "workers.momentum": 0.5,
        "link.attack": "label-flip",
        "server.aggregate": "fltrust",
        "server.root_samples": 8,
    },
}
if find_spec("opacus") is None:  # it needs a newer torch than our lower bound
    del CASES["dp-sgd"]
ROUGH = plain.scenario(participation=0.75) | {
    "rounds": 14,
    "link": {"scope": "message", "p": 0.2, "attack": "sign-flip", "delay": 1},
    "engine": {"name": "inline", "tasks": 1, "checkpoint_seconds": 0},
}


@pytest.mark.parametrize("name", CASES)
def test_a_resumed_run_has_the_same_bits(tmp_path, caplog, name):
    [calm] = bs.run(ROUGH | CASES[name]).trials
    assert (interrupt(tmp_path, 5, ROUGH | CASES[name]) / "checkpoint-5.npz").exists()
    rounds = []
    [resumed] = bs.run(
        ROUGH | CASES[name], out=tmp_path, report=False, on_score=lambda s: rounds.append(s.round)
    ).trials
    assert (resumed.status, resumed.x_sha256, rounds[0]) == ("finished", calm.x_sha256, 6)


def test_killed_actors_change_no_bit(ray_cluster, monkeypatch, caplog):
    sweep = ROUGH | {"sweep": {"case": [{"name": name, **case} for name, case in CASES.items()]}}
    calm = bs.run(sweep).trials
    kill_at(monkeypatch, [(6, "workers")])
    killed = bs.run(sweep, {"engine.name": "ray", "engine.actors": 2}).trials
    assert caplog.text.count("Going on from the last checkpoint") == 1
    assert [trial.error for trial in killed] == [None] * len(CASES)
    assert [(t.x_sha256, t.final) for t in killed] == [(t.x_sha256, t.final) for t in calm]


def test_adaptive_rehearses_the_workers_state_exactly(monkeypatch):
    foreseen = harms_foreseen(monkeypatch)
    settings = CASES["adamw"] | {
        "workers.algorithm": "scaffold",
        "workers.local_steps": 1,
        "workers.participation": 0.5,
        "link.attack": {"name": "adaptive", "horizon": 16, "budget": 8},
        "link.p": 0.4,
        "rounds": 32,
        "metrics.every": 16,
        "engine.checkpoint_seconds": 5,
    }
    [trial] = bs.run(ROUGH, settings).trials
    worst = [max(foreseen[first, 16]) for first in (1, 17)]
    np.testing.assert_allclose(trial.metrics["loss"][1:], worst, rtol=1e-12)

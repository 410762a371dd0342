"""A frozen base is held once in a process and stored once in a folder, and comes back whole."""

import pickle
import shutil

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import byzantine_sim as bs
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import read
from byzantine_sim.workers.problems.pytorch.frozen import Frozen
from tests.workers.problems.tutorials import Case, plain_loop

X = torch.randn(30, 128, generator=torch.Generator().manual_seed(0))
Y = torch.arange(30) % 3


class Adapted(nn.Module):
    """The same base for every seed. Like loralib's layers, it merges for evaluation."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        base = torch.randn(512, 128, generator=torch.Generator().manual_seed(1)) / 10
        self.base = nn.Parameter(base.to(dtype), requires_grad=False)
        self.down, self.up = nn.Parameter(torch.randn(1, 128)), nn.Parameter(torch.zeros(512, 1))
        self.merged = False

    def train(self, mode=True):
        if self.merged == mode and self.base.dtype == torch.float32:
            self.base.data += (-1 if mode else 1) * self.up @ self.down
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        hidden = (x.to(self.base.dtype) @ self.base.t()).float()
        return (hidden if self.merged else hidden + x @ self.down.t() @ self.up.t())[:, :3]


def scenario(model=Adapted, seeds=3):
    return {
        "rounds": 10,
        "problem": {"name": "torch", "model": model},
        "data": (X, Y),
        "workers": {"count": 3},
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.01}},
        "engine": {"name": "inline", "tasks": 1},
        "sweep": {"seed": seeds},
    }


def weights_in(folder):
    return sorted(path.name for path in folder.glob("frozen/*"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_each_seed_is_its_plain_loop_and_the_base_is_stored_once(tmp_path, dtype):
    result = bs.run(scenario(lambda: Adapted(dtype)), out=tmp_path, report=False)
    for trial in bs.load(result.folder).trials:
        torch.manual_seed(trial.seed)
        model = Adapted(dtype)
        plain_loop(Case(model, TensorDataset(X, Y), nn.CrossEntropyLoss(), gamma=0.01))
        torch.testing.assert_close(trial.state_dict(), model.state_dict())
        assert list(trial.state_dict()) == list(model.state_dict())
    assert len(weights_in(tmp_path)) == 1
    own = sum(path.stat().st_size for path in tmp_path.glob("trials/*/*"))
    assert own < Adapted(dtype).base.nbytes


def test_the_users_own_model_is_left_as_it_was():
    model = Adapted()
    before, view = model.base.clone(), model.base.numpy()
    bs.run(scenario(model, seeds=1))
    assert model.base.equal(before)
    model.base += 1
    assert (view == model.base.numpy()).all()


def test_seeds_and_shipped_copies_share_one_base_in_memory():
    others = set(Frozen._held)
    plans = Planner(read(scenario(lambda: Adapted(torch.float16)))).plans()
    shipped = pickle.loads(pickle.dumps([plan.workers.training.objective for plan in plans[:1]]))
    assert len(set(Frozen._held) - others) == 1
    objectives = [*shipped, *(plan.workers.training.objective for plan in plans)]
    models = [each._scoring.learner.blueprint.build() for each in objectives]
    assert len({torch._C._data_address(model.base) for model in models}) == 1


def test_the_base_goes_along_when_trials_are_reused_or_made_longer(tmp_path):
    first = bs.run(scenario(seeds=1), out=tmp_path / "first", report=False).trials[0].state_dict()
    bs.run(scenario(seeds=1), out=tmp_path / "second", reuse=[tmp_path / "first"], report=False)
    shutil.rmtree(tmp_path / "first")
    bs.run(scenario(seeds=1), {"rounds": 12}, out=tmp_path / "second", report=False)
    shutil.move(tmp_path / "second/superseded/1", tmp_path / "shorter")
    torch.testing.assert_close(bs.load(tmp_path / "shorter").trials[0].state_dict(), first)


def test_a_lost_base_is_named_and_a_resume_brings_it_back(tmp_path):
    wanted = bs.run(scenario(seeds=1), out=tmp_path, report=False).trials[0].state_dict()
    (tmp_path / "frozen" / weights_in(tmp_path)[0]).write_bytes(b"cut short")
    with pytest.raises(bs.InputError, match=r"frozen.*is damaged.*Resuming"):
        bs.load(tmp_path).trials[0].state_dict()
    again = bs.run(scenario(seeds=1), out=tmp_path, report=False)
    torch.testing.assert_close(again.trials[0].state_dict(), wanted)


@pytest.mark.parametrize("engine", [{"name": "ray", "actors": 1}, {"name": "inline", "tasks": 2}])
def test_a_bfloat16_base_on_ray(ray_cluster, engine):
    study = scenario(lambda: Adapted(torch.bfloat16), seeds=2)
    here, there = (bs.run(study, {"engine": each}).trials for each in (study["engine"], engine))
    assert [trial.x_sha256 for trial in there] == [trial.x_sha256 for trial in here]
    torch.testing.assert_close(there[1].state_dict(), here[1].state_dict(), rtol=0, atol=0)

"""What must hold of any stage that numbers its messages in the column ``serial``."""

import numpy as np
import pytest

import byzantine_sim as bs
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import read
from byzantine_sim.simulation.foresight import Foresight
from byzantine_sim.simulation.master_end import MasterEnd

RNG = np.random.default_rng(0)
X, Y, WORKERS, ROUNDS, GAMMA = RNG.normal(size=(20, 3)), RNG.normal(size=20), 4, 40, 0.004
SCENARIO = {
    "rounds": ROUNDS,
    "problem": "least-squares",
    "data": {"x": X, "y": Y},
    "workers": {"count": WORKERS, "partition": lambda *_: np.arange(20).reshape(WORKERS, -1)},
    "link": {"scope": "fixed", "p": 0.25, "attack": "sign-flip"},
    "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": GAMMA}},
    "server.domain": "unconstrained",
    "engine": {"name": "inline", "tasks": 1},
}
ROUGH = {"link.scope": "message", "link.loss": 0.2, "link.delay": 3}


def run(*overrides, **options):
    merged = {key: value for each in overrides for key, value in each.items()}
    return bs.run(SCENARIO, merged, report=False, **options)


def plan_of(overrides):
    [plan] = Planner(read(SCENARIO, overrides)).plans()
    return plan


def harms_foreseen(monkeypatch):
    """Fills with the harm of each rehearsal of ``adaptive``, by its first round and its length."""
    foreseen, usual = {}, Foresight._foresee

    def foresee(foresight, now, link_state, attack_state, rounds):
        harm = usual(foresight, now, link_state, attack_state, rounds)
        foreseen.setdefault((now.round, rounds), []).append(harm[0])
        return harm

    monkeypatch.setattr(Foresight, "_foresee", foresee)
    return foreseen


class AnyStage:
    """A subclass gives the stage's ``key``, its default, two other values, and a plain loop."""

    def test_it_does_what_a_plain_loop_does_and_so_does_its_control(self):
        [trial] = run({self.key: self.value, "compare.control": True}).trials
        for found, flips in (trial, [1, 1, 1, -1]), (trial.control, [1, 1, 1, 1]):
            x, stage = np.zeros(3), self.plain()
            for t in range(1, ROUNDS + 1):
                a, y = X.reshape(WORKERS, -1, 3), Y.reshape(WORKERS, -1)
                gradients = 2 * WORKERS * np.einsum("wsd,ws->wd", a, a @ x - y)
                x = x - GAMMA * (np.array(flips)[:, None] * stage(gradients, t)).mean(axis=0)
            np.testing.assert_allclose(found.x, x, rtol=1e-10)
        assert not np.allclose(trial.control.x, run({"link.p": 0}).trials[0].x, rtol=1e-4)

    def test_its_setting_is_checked_and_is_part_of_the_identity_unless_it_is_the_default(self):
        ids = [plan_of({self.key: value}).id for value in (self.default, self.value, self.other)]
        assert len(set(ids)) == 3
        assert ids[0] == plan_of({}).id
        with pytest.raises(bs.InputError, match=f'{self.key} is "much", and must be a number'):
            plan_of({self.key: "much"})

    def test_its_memory_is_counted(self):
        with_it, without = (plan_of({self.key: v}).round_bytes for v in (self.value, self.default))
        assert with_it - without == self.more_bytes

    def test_the_theorem_no_longer_applies(self):
        paper = {"problem": "least-squares", "link.p": 0.1, "server.step": "theorem"}
        paper["server.step.q"] = 0.1
        assert bs.predict(paper).verdict == "guaranteed"
        assert bs.predict(paper, {self.key: self.value}).verdict == "no guarantee"

    def test_its_state_and_its_column_in_flight_survive_a_resume(self, tmp_path, monkeypatch):
        settings = {self.key: self.value, **ROUGH, "metrics.every": 1}
        [calm] = run(settings).trials
        delivered, usual = [], MasterEnd.receive

        def receive(master, delivery):
            delivered.append(delivery.parcel)
            usual(master, delivery)

        def interrupt(score):
            if score.round == 17:
                raise KeyboardInterrupt

        monkeypatch.setattr(MasterEnd, "receive", receive)
        with pytest.raises(KeyboardInterrupt):
            run(settings, {"engine.checkpoint_seconds": 0}, out=tmp_path, on_score=interrupt)
        [resumed] = run(settings, out=tmp_path).trials
        assert (resumed.x_sha256, len(delivered)) == (calm.x_sha256, ROUNDS)
        assert (delivered[17].columns["sent_round"] <= 17).any()
        for parcel in delivered:
            assert parcel.columns["serial"].tolist() == parcel.columns["sent_round"].tolist()
            assert parcel.truth == {}

    def test_adaptive_rehearses_exactly_what_then_happens(self, monkeypatch):
        foreseen = harms_foreseen(monkeypatch)
        attack = {"link.attack": {"name": "adaptive", "horizon": 20, "budget": 8}}
        uneven = {"workers.participation": 0.75, "metrics.every": 20}
        [trial] = run({self.key: self.value}, ROUGH, attack, uneven).trials
        worst = [max(foreseen[first, 20]) for first in (1, 21)]
        np.testing.assert_allclose(np.sqrt(trial.metrics["distance_sq"][1:]), worst, rtol=1e-12)

    def test_a_rehearsal_of_one_round_is_exact_and_changes_nothing(self):
        foreseen = {}

        def attack(view):
            view.rehearse(view.mean)
            foreseen[view.round] = view.rehearse(-view.messages[view.hit])
            return -view.messages[view.hit]

        attack.rehearses = True
        settings = {self.key: self.value, **ROUGH, "link.p": 1}
        [rehearsed], [plain] = run(settings, {"link.attack": attack}).trials, run(settings).trials
        assert rehearsed.x_sha256 == plain.x_sha256
        assert foreseen[ROUNDS].tolist() == plain.x.tolist()

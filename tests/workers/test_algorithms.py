"""SCAFFOLD and algorithms of one's own, against their papers' loops."""

import re

import numpy as np
import pytest
import torch

import byzantine_sim as bs
from byzantine_sim.link.attacks import ATTACKS
from byzantine_sim.server.aggregation import PRE_STEPS, RULES
from tests.workers import plain_federation as plain
from tests.workers.plain_federation import scenario
from tests.workers.test_own_training import close, only, sgd


@pytest.mark.parametrize("how", [{}, {"train": sgd}, {"optimizer": "sgd"}])
@pytest.mark.parametrize(("share", "epochs"), [(1, None), (0.5, 2)])
def test_scaffold_is_the_papers_loop(inline, how, share, epochs):
    length = {"local_steps": 1, "local_epochs": epochs} if epochs else {}
    workers = {"algorithm": "scaffold", "participation": share, "local_rate": 0.05}
    trial = only(inline(scenario(**workers, **length, **how)))
    close(trial.x, plain.scaffold(share, epochs, rate=0.05))
    assert trial.summary["dimension"] == len(trial.x)


def test_an_attack_on_a_message_forges_its_change_of_control_variate_too(inline):
    def forge(worker, move, change):
        return (-move, -change) if worker == 3 else (move, change)

    link = {"workers": [3], "attack": "sign-flip"}
    close(only(inline(scenario(algorithm="scaffold"), link=link)).x, plain.scaffold(forge=forge))


@pytest.mark.parametrize("direction", ["up", "down"])
def test_the_control_variates_alone_can_be_attacked(inline, direction):
    def attack(view):
        rows, shared = view.messages[view.hit].copy(), view.server.layers[-1]
        assert shared.name == "shared"
        rows[:, shared.slice] *= -3
        return rows

    def forge(worker, first, control):
        return first, -3 * control if worker == 3 else control

    link = {"workers": [3], "attack": attack, "direction": direction}
    wanted = plain.scaffold(**{"forge" if direction == "up" else "forge_broadcast": forge})
    close(only(inline(scenario(algorithm="scaffold"), link=link)).x, wanted)
    assert np.abs(wanted - plain.scaffold()).max() > 1e-3


def test_a_tag_covers_the_control_variates(inline):
    def attack(view):
        return view.messages[view.hit] + (np.arange(len(view.x)) == len(view.x) - 1)

    link = {"workers": [3], "attack": attack, "direction": "both", "authenticate": True}
    assert only(inline(scenario(algorithm="scaffold"), link=link)).messages["rejected"] == 6


UNEVEN = {
    "rounds": 400,
    "problem": {"name": "least-squares", "dimension": 4, "samples": 40},
    "workers": {"count": 8, "local_steps": 10, "participation": 0.5},
    "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 5e-4}},
}


def test_scaffold_reaches_the_optimum_that_local_steps_drift_from(inline):
    drifting, corrected = (only(inline(UNEVEN, workers__algorithm=a)) for a in (None, "scaffold"))
    assert corrected.final["distance_sq"] < 1e-20 < 1e-4 < drifting.final["distance_sq"]


def test_momentum_averages_the_update_and_leaves_the_variates_exact(inline):
    trial = only(inline(UNEVEN, workers__algorithm="scaffold", workers__momentum=0.3))
    assert trial.final["distance_sq"] < 1e-15


def each_once(inline, base, key, values):
    """A short run of SCAFFOLD with each value. Returns the errors of those that do not finish."""
    result = inline(base | {"sweep": {key: values}}, workers__algorithm="scaffold", rounds=3)
    assert len({len(trial.x) for trial in result.trials}) == 1
    return [(trial.settings, trial.error) for trial in result.trials if trial.status != "finished"]


@pytest.fixture(scope="module")
def images():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(120, 1, 12, 12)), "y": np.arange(120) % 8, "holdout": 0.2}
    workers = {"count": 12, "local_steps": 2, "local_rate": 0.01, "batch_size": 4}
    link = {"scope": "fixed", "p": 0.17}
    return {
        "problem": {"name": "torch", "model": "linear"},
        "data": data,
        "workers": workers,
        "link": link,
    }


def test_scaffold_goes_with_every_attack(inline, images):
    aimed = [name for name, attack in ATTACKS.items() if attack.needs_optimum]
    assert each_once(inline, images, "link.attack", sorted(ATTACKS.keys() - set(aimed))) == []
    known = UNEVEN | {"link": {"scope": "message", "p": 0.3}}
    assert each_once(inline, known, "link.attack", [*aimed, "best-response", "adaptive"]) == []


def test_scaffold_goes_with_every_rule_and_pre_step(inline, images):
    pipelines = [*RULES, *([name, "mean"] for name in PRE_STEPS)]
    assert (
        each_once(inline, images | {"server.root_samples": 8}, "server.aggregate", pipelines) == []
    )


class ServerMomentum:
    """FedCM of Xu et al.: local steps lean on the last round's mean direction."""

    def __init__(self, alpha):
        self.alpha = alpha

    def start(self, x):
        return np.zeros_like(x)

    def correct(self, gradient, w, worker):
        return self.alpha * gradient + (1 - self.alpha) * worker.shared

    def send(self, update, worker):
        return update, update / worker.steps

    def merge(self, update, extra, shared, share):
        return update, extra


def test_an_algorithm_of_ones_own_is_its_plain_loop(inline):
    lean = torch.zeros(75).double()

    def make(model, worker):
        def train(batches, t):
            for batch in batches:
                plain.steps(
                    model, torch.optim.SGD(model.parameters(), lr=0.3 * plain.GAMMA), [batch]
                )
                plain.load(model, plain.flat(model) - 0.7 * plain.GAMMA * lean)

        return train

    def server(change):
        lean[:] = -change / (plain.GAMMA * plain.STEPS)
        return change

    trial = only(inline(scenario(algorithm={"name": ServerMomentum, "alpha": 0.3})))
    close(trial.x, plain.fedavg(make, server=server))


def test_an_algorithm_need_share_nothing(inline):
    class Proximal:
        def correct(self, gradient, w, worker):
            return gradient + 0.4 * (w - worker.x)

    close(only(inline(scenario(algorithm=Proximal))).x, only(inline(scenario(proximal=0.4))).x)


def test_an_algorithm_may_work_on_tensors_and_draw_noise(inline):
    class Noisy(ServerMomentum):
        tensors = True

        def start(self, x):
            return torch.zeros_like(x)

        def correct(self, gradient, w, worker):
            return gradient.lerp(worker.shared, 1 - self.alpha) + self.std * torch.randn_like(w)

    def run(std, **how):
        return only(inline(scenario(algorithm=type("Own", (Noisy,), {"std": std})(0.3), **how))).x

    close(run(0), only(inline(scenario(algorithm=ServerMomentum(0.3)))).x)
    close(run(1), run(1, train=sgd))
    assert np.abs(run(1) - run(0)).max() > 0.01


class Counting:
    def __init__(self):
        self.calls = {}

    def correct(self, gradient, w, worker):
        self.calls[worker.index] = worker.round
        return gradient


class Lopsided(ServerMomentum):
    def send(self, update, worker):
        return update, update[:3]


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [(Counting, "changes its attribute calls"), (Lopsided(0.5), r"send returned shape \(3,\)")],
)
def test_an_algorithm_that_breaks_its_contract_fails_with_the_cause(inline, algorithm, message):
    assert re.search(message, inline(scenario(algorithm=algorithm)).trials[0].error)


def test_a_function_is_no_algorithm(inline):
    with pytest.raises(bs.InputError, match="needs one of the methods"):
        inline(scenario(algorithm=sgd))

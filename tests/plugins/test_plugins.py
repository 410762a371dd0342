import dataclasses
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import byzantine_sim as bs
from byzantine_sim.plugins.fingerprint import fingerprint

SMALL = {
    "rounds": 20,
    "problem": {"name": "least-squares", "dimension": 4, "samples": 60},
    "workers": {"count": 6},
    "link": {"scope": "message", "p": 0.3},
    "server": {"f": 2},
}


def reverse(view, scale=1.0):
    return -scale * view.gradient


def median(rows):
    return np.median(rows, axis=0)


def unit_rows(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class Nesterov:
    def __init__(self, momentum=0.9):
        self.momentum, self.velocity = momentum, 0.0

    def __call__(self, h):
        self.velocity = self.momentum * self.velocity + h
        return h + self.momentum * self.velocity


def l1(x):
    return np.abs(x).sum(), np.sign(x)


class L1:
    start, optimum, cos_phi, domain = np.full(10, 5.0), 0, 10**-0.5, "box"

    def loss(self, x):
        return np.abs(x).sum()

    def gradient(self, x):
        return np.sign(x)


@pytest.mark.parametrize(
    ("key", "own", "built_in"),
    [
        ("link.attack", {"name": reverse, "scale": 3}, {"name": "reverse", "scale": 3}),
        ("link.attack", lambda view: None, "drop"),
        ("server.aggregate", median, "median"),
        ("server.aggregate", lambda rows, f=0: np.sort(rows, 0)[f:-f].mean(0), "trimmed-mean"),
        ("server.aggregate", [unit_rows, "mean"], ["normalize", "mean"]),
        ("server.optimizer", {"name": Nesterov, "momentum": 0.5}, {"name": "nag", "momentum": 0.5}),
        ("server.optimizer", Nesterov(), "nag"),
        ("server.step", lambda t: 3 / t, {"name": "inverse-time", "gamma": 3}),
        ("problem", L1, "l1"),
    ],
)
def test_a_plug_in_does_what_its_built_in_twin_does_in_every_trial(inline, key, own, built_in):
    trials = inline(SMALL, sweep={"seed": 2, key: [own, built_in]}).trials
    for mine, twin in zip(trials[::2], trials[1::2], strict=True):
        assert mine.status == "finished"
        np.testing.assert_allclose(mine.x, twin.x, rtol=1e-7, atol=1e-9)


def test_swept_objects_of_one_name_get_labels_of_their_own(inline):
    sweep = {"server.optimizer": [lambda h: h, lambda h: -h], "link.attack.scale": [np.float32(2)]}
    labels = [trial.settings["server.optimizer"] for trial in inline(SMALL, sweep=sweep).trials]
    assert labels == ["<live <lambda>> #1", "<live <lambda>> #2"]


def test_a_problem_can_be_one_function(inline):
    [trial] = inline({"problem": {"name": l1, "start": [3, -2]}, "rounds": 500}).trials
    assert trial.metrics["loss"][0] == 5
    assert trial.final["loss"] < 0.05


def test_each_study_gets_the_module_beside_its_own_file(inline, tmp_path):
    for value in 1, 2:
        folder = tmp_path / str(value)
        folder.mkdir()
        (folder / "twin.py").write_text(f"def step(h):\n    return 0 * h + {value}\n")
        (folder / "s.toml").write_text(
            'problem = "l1"\nrounds = 1\n[server]\noptimizer = "twin:step"\nstep = "inverse-time"'
        )
        assert inline(folder / "s.toml").trials[0].x[0] == 5 - value


def test_an_exception_fails_its_trial_with_the_users_traceback_and_the_rest_go_on(inline):
    def fragile(view):
        return view.gradient * (1 // (view.round < 10))

    broken, sound = inline(SMALL, link__p=1, sweep={"link.attack": [fragile, "ipm"]}).trials
    assert (broken.status, broken.rounds, sound.status) == ("failed", 9, "finished")
    assert "1 // (view.round < 10)" in broken.error
    assert "ZeroDivisionError" in broken.error
    assert "byzantine_sim" not in broken.error
    assert broken.final["loss"] is None


@dataclasses.dataclass(slots=True)
class Slotted:
    scale: float


@pytest.mark.parametrize(
    "holder",
    [
        Slotted,
        lambda k: SimpleNamespace(scale=k, lock=threading.Lock()),
        lambda k: scipy.sparse.csr_array(k * np.eye(2)),
        lambda k: pd.DataFrame({"a": [k]}),
        lambda k: [k, 12 - k],
        lambda k: lambda view: k * view.gradient,
    ],
)
def test_a_plug_ins_fingerprint_follows_the_values_that_it_holds(holder):
    assert fingerprint(holder(1)) == fingerprint(holder(1)) != fingerprint(holder(11))


def test_a_function_problem_is_given_the_optimum_that_it_asks_for(inline):
    def bowl(x, optimum=0.0):
        return ((x - optimum) ** 2).sum(), 2 * (x - optimum)

    [trial] = inline(
        {"problem": {"name": bowl, "dimension": 2, "optimum": 3}, "rounds": 300}
    ).trials
    assert trial.final["distance_sq"] < 1e-3


class Decaying:
    gamma = 1.0

    def __call__(self, t):
        self.gamma *= 0.9
        return self.gamma


def scribble(rows):
    rows[0] = 0


@pytest.mark.parametrize(
    ("key", "plug_in", "message"),
    [
        ("link.attack", lambda view: np.ones(3), "returned shape (3,), and must return shape (4,)"),
        ("server.aggregate", lambda rows: rows, "returned shape (6, 4)"),
        ("server.aggregate", lambda rows: None, "returned NoneType"),
        ("server.aggregate", scribble, "read-only"),
        ("server.aggregate", [lambda rows: rows[:, :2], "mean"], "must return shape (6, 4)"),
        ("server.optimizer", lambda h: 1.0, "returned shape ()"),
        ("server.step", lambda t: -1, "positive"),
        ("server.step", Decaying, "must depend on t alone"),
        (
            "problem",
            {"name": lambda x: (0.0, x[:1]), "dimension": 2},
            "gradient returned shape (1,)",
        ),
        ("problem", {"name": lambda x: x, "dimension": 2}, "must return a pair"),
    ],
)
def test_a_broken_contract_is_named(inline, key, plug_in, message):
    [trial] = inline(SMALL, **{key: plug_in}).trials
    assert trial.status == "failed"
    assert message in trial.error


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        ("no_such_module:thing", "there is no module no_such_module"),
        ("math:sqr", "Did you mean sqrt"),
        ("math:pi", "cannot be called"),
        ({"name": reverse, "scal": 2}, "Did you mean scale"),
    ],
)
def test_a_plug_in_that_cannot_be_made_is_refused(inline, attack, message):
    with pytest.raises(bs.InputError, match=message):
        inline(SMALL, link__attack=attack)

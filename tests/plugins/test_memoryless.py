"""A problem's state reaches no other trial, and never decides a result."""

import functools
import threading

import numpy as np
import pytest

import byzantine_sim as bs

SCENARIO = {
    "rounds": 40,
    "workers": {"count": 4},
    "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.1}},
    "sweep": {"seed": 2},
}


class Bowl:
    start = np.ones(2)

    def loss(self, x):
        return x @ x / 2

    def gradient(self, x):
        return x


class Caching(Bowl):
    def __init__(self):
        self.known, self.calls, self.scratch = {}, 0, np.zeros(2)

    @functools.cached_property
    def matrix(self):
        return np.eye(2)

    def gradient(self, x, worker):
        self.calls += 1
        self.scratch[:] = self.known.setdefault(x.tobytes(), self.matrix @ x)
        return self.scratch


class Locking(Caching):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class OwnNoise(Bowl):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def gradient(self, x, worker):
        return x + 1e-9 * self.rng.normal(size=2)


class LateDrift(Bowl):
    calls = 0

    def gradient(self, x):
        self.calls += 1
        return x + (self.calls > 20)


class StaleLoss(Bowl):
    last = 0.0

    def loss(self, x):
        return self.last

    def gradient(self, x):
        self.last = x @ x / 2
        return x


def with_hidden_noise():
    rng = np.random.default_rng(0)
    return {"name": lambda x: (0.0, x + rng.normal(size=2)), "dimension": 2}


@pytest.mark.parametrize("kind", [Caching, Locking])
def test_caches_are_harmless_and_the_callers_object_is_left_alone(inline, kind):
    problem = kind()
    for trial in inline(SCENARIO, problem=problem).trials:
        np.testing.assert_allclose(trial.x, 0.9**40)
    assert (problem.calls, problem.known, problem.scratch.any()) == (0, {}, False)


def test_no_trial_sees_what_another_has_stored(inline):
    class FirstSeed(Bowl):
        def __init__(self):
            self.seeds = set()

        def gradient(self, x, worker):
            self.seeds.add(worker.seed)
            return x * len(self.seeds)

    for trial in inline(SCENARIO, problem=FirstSeed()).trials:
        np.testing.assert_allclose(trial.x, 0.9**40)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (OwnNoise, "self.rng"),
        (LateDrift, "self.calls"),
        (StaleLoss, "self.last"),
        (with_hidden_noise(), "a generator of its own"),
    ],
)
def test_a_result_that_depends_on_earlier_calls_fails_with_its_cause(inline, problem, cause):
    for trial in inline(SCENARIO, problem=problem).trials:
        assert trial.status == "failed"
        assert cause in trial.error
        assert "Traceback" not in trial.error


@pytest.mark.usefixtures("ray_cluster")
def test_actors_come_to_the_same_ends(inline):
    scenario = SCENARIO | {"sweep": {"problem": [Caching, OwnNoise]}}
    sound, noisy = bs.run(scenario, {"engine.actors": 2}).trials
    assert sound.x_sha256 == inline(scenario).trials[0].x_sha256
    assert "self.rng" in noisy.error

"""Plug-ins that draw from the global generators, or compute with torch, repeat bit for bit."""

import random
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.data import draws
from byzantine_sim.plugins.isolation import Isolated
from tests.plugins.interrupting import resumed

legacy = np.random  # the global generator is the subject here


def three_draws():
    return [random.gauss(0, 1), legacy.randn(), torch.randn(1, dtype=torch.float64).item()]


def seed_all(seed):
    random.seed(seed)
    legacy.seed(seed)
    torch.manual_seed(seed)


def noisy(values):
    return values + 0.1 * np.array(three_draws())


class Noisy:
    dimension = 3

    def __init__(self):
        self.centre = np.array(three_draws())

    def loss(self, x):
        return noisy((x - self.centre) ** 2).sum()

    def gradient(self, x, worker):
        return noisy(2 * (x - self.centre))


def best_of_two(view):
    return max((noisy(-view.mean) for _ in range(2)), key=lambda v: abs(view.rehearse(v)).sum())


best_of_two.rehearses = True

SCENARIO = {
    "rounds": 12,
    "problem": Noisy,
    "workers": {"count": 5},
    "link": {"scope": "message", "p": 0.3, "attack": best_of_two},
    "server": {
        "aggregate": [noisy, lambda rows: noisy(rows.mean(axis=0))],
        "optimizer": noisy,
        "step": lambda t: 0.1 * random.random(),
        "domain": noisy,
    },
}


def outcome(trial):
    assert trial.status == "finished", trial.error
    return trial.x_sha256, trial.metrics["loss"].tolist()


def test_the_same_bits_in_any_sweep_and_after_a_resume_and_the_callers_draws_go_on(
    inline, tmp_path
):
    seed_all(1)
    expected = [three_draws() for _ in range(2)]
    seed_all(1)
    three_draws()  # which leaves the second of a pair of normal numbers waiting
    alone = outcome(inline(SCENARIO).trials[0])
    assert three_draws() == expected[1]
    other, same = map(outcome, inline(SCENARIO, sweep={"seed": [3, 0]}).trials)
    assert (
        other != same == alone == outcome(resumed(SCENARIO, tmp_path, **{"engine.name": "inline"}))
    )


@pytest.mark.usefixtures("ray_cluster")
def test_the_same_bits_on_actors_and_as_tasks(inline):
    scenario = SCENARIO | {"sweep": {"seed": 2}}
    expected = list(map(outcome, inline(scenario).trials))
    for engine in {"name": "ray", "actors": 2}, {"name": "inline", "tasks": 2}:
        assert list(map(outcome, bs.run(scenario | {"engine": engine}).trials)) == expected


def test_seeds_rounds_and_roles_each_have_their_own_numbers(tiny):
    drawn = []

    def note(values):
        drawn.extend(three_draws())
        return values

    plug_ins = {
        "link__attack": lambda view: note(view.mean),
        "link__p": 1,
        "server__optimizer": note,
    }
    tiny({"seed": 2}, rounds=3, server__aggregate=[note, note, "mean"], **plug_ins)
    assert len(set(drawn)) == len(drawn) == 2 * 3 * 4 * 3


@given(st.lists(st.integers(0, 2), min_size=1, max_size=4), st.booleans(), st.booleans())
def test_a_call_within_a_call_changes_no_draw_of_the_outer_one(keys, borrowing, other_generator):
    def alone(key):
        with Isolated(key):
            return [three_draws(), three_draws()]

    def nested(keys):
        with Isolated(keys[0]):
            first = three_draws()
            inner = nested(keys[1:]) if keys[1:] else []
            return [[first, three_draws()], *inner]

    expected, usual = list(map(alone, keys)), legacy.get_bit_generator()
    try:
        if other_generator:
            legacy.set_bit_generator(np.random.PCG64(0))
        seed_all(5)
        callers = [three_draws(), three_draws()]
        seed_all(5)
        first = three_draws()
        with draws.borrowed() if borrowing else nullcontext():
            assert nested(keys) == nested(keys) == expected
        assert [first, three_draws()] == callers
    finally:
        legacy.set_bit_generator(usual)


def test_a_plug_in_that_seeds_a_generator_itself_gets_that_seeds_numbers():
    def rule(rows):
        legacy.seed(7)
        return legacy.randn(2)

    assert bs.aggregate(rule, np.ones((1, 2))).tolist() == legacy.RandomState(7).randn(2).tolist()


def test_torch_computes_as_in_an_actor_whatever_the_callers_threads_and_modes():
    def rule(rows):
        product = torch.ones(1, 1, requires_grad=True) @ torch.ones(1, 1)
        return [torch.get_num_threads(), product.requires_grad, product.element_size()]

    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with torch.inference_mode(), torch.autocast("cpu"):
            assert bs.aggregate(rule, np.ones((1, 3))).tolist() == [1, 1, 4]
            assert (torch.get_num_threads(), torch.is_grad_enabled()) == (3, False)
    finally:
        torch.set_num_threads(threads)


def test_torch_is_not_imported_for_a_plug_in_and_is_seeded_if_one_imports_it():
    code = """
import sys
import byzantine_sim as bs

def attack(view):
    import torch
    return torch.randn(100) * torch.get_num_threads()

def end(attack):
    link, engine = {"p": 1, "attack": attack}, {"name": "inline"}
    scenario = {"problem": "least-squares", "rounds": 2, "link": link, "engine": engine}
    [trial] = bs.run(scenario).trials
    assert trial.status == "finished"
    return trial.x_sha256

end(lambda view: -view.mean)
assert "torch" not in sys.modules
assert end(attack) == end(attack)
"""
    subprocess.run([sys.executable, "-c", code], check=True)

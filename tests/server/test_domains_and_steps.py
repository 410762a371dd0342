import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR, MultiStepLR, SequentialLR

from byzantine_sim.server.domains import DOMAINS, Ball, Box, Diagonal
from byzantine_sim.server.steps import STEPS

points = arrays(float, 4, elements=st.floats(-100, 100))


@pytest.mark.parametrize("name", DOMAINS)
@given(x=points, other=points)
def test_projection_is_the_nearest_point(name, x, other):
    # For a convex set, that is: no point of the set lies beyond it, as seen from x.
    domain = DOMAINS[name]()
    nearest, inside = domain.project(x), domain.project(other)
    assert domain.contains(nearest)
    assert (x - nearest) @ (inside - nearest) <= 1e-9
    assert np.linalg.norm(inside - nearest) <= domain.diameter(4) * (1 + 1e-12)


def test_projections_and_diameters_by_hand():
    x = np.array([3.0, -4.0])
    np.testing.assert_allclose(Ball(1).project(x), [0.6, -0.8])
    assert Box(-1, 2).project(x).tolist() == [2, -1]
    assert Diagonal().project(x).tolist() == [-0.5, -0.5]
    assert (Ball(20).diameter(100), Box(-1, 2).diameter(4), Diagonal().diameter(4)) == (40, 6, 40)


def test_a_huge_point_lands_on_the_sphere():
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Ball(5).project(np.array([3e300, 4e300])), [3, 4])


def test_step_sizes():
    steps = [STEPS[name](gamma=6)(9) for name in ("constant", "inverse-sqrt", "inverse-time")]
    assert steps == [6, 2, 6 / 9]


def rates(schedule):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.5)
    scheduler, found = schedule(optimizer), []
    for _ in range(12):
        found.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return found


def warmed_cosine(optimizer):
    both = [LinearLR(optimizer, 1 / 4, total_iters=3), CosineAnnealingLR(optimizer, 8)]
    return SequentialLR(optimizer, both, [4])


@pytest.mark.parametrize(
    ("step", "schedule"),
    [
        ({"name": "cosine", "final": 0.1}, lambda o: CosineAnnealingLR(o, 12, 0.1)),
        ({"name": "cosine", "rounds": 30}, lambda o: CosineAnnealingLR(o, 30)),
        ({"name": "cosine", "warmup": 4}, warmed_cosine),
        ({"name": "piecewise", "milestones": [3, 7]}, lambda o: MultiStepLR(o, [3, 7])),
        ({"name": "piecewise", "milestones": [5], "factor": 0}, lambda o: MultiStepLR(o, [5], 0)),
        ({"name": "constant", "warmup": 5}, lambda o: LinearLR(o, 1 / 5, total_iters=4)),
    ],
)
def test_a_run_takes_the_steps_of_torchs_schedulers(inline, step, schedule):
    scenario = {"rounds": 12, "problem": {"name": "l1", "dimension": 1, "start": 9}}
    [trial] = inline(scenario, server__step={**step, "gamma": 0.5}, metrics__every=1).trials
    assert -np.diff(trial.metrics["loss"]) == pytest.approx(rates(schedule), abs=1e-12)


@pytest.mark.parametrize("step", [{"name": "inverse-time", "gamma": 0}, lambda t: 0])
def test_a_step_of_zero_stands_still_also_under_attack(tiny, step):
    [trial] = tiny(server__step=step, link__attack="away", link__p=0.9).trials
    assert (trial.status, trial.x.tolist()) == ("finished", [0, 0, 0])


def test_a_warm_up_voids_the_guarantee_and_reaches_the_control(tiny):
    def trial(warmup):
        step = {"name": "inverse-time", "gamma": 500, "warmup": warmup}
        return tiny(server__step=step, compare__control=True).trials[0]

    assert [trial(n).summary["prediction"]["verdict"] for n in (0, 9)] == [
        "guaranteed",
        "no guarantee",
    ]
    assert trial(9).control.x_sha256 != trial(0).control.x_sha256


def test_a_grid_tunes_gamma_and_leaves_the_milestones_whole(tiny):
    step = {"name": "piecewise", "gamma": [0.1, 1], "milestones": [10, 20]}
    result = tiny(compare={"best_of": ["server.step"], "grid": {"server.step": [step]}})
    tried = {str(trial.settings.get("server.step")) for trial in result.candidates}
    assert tried >= {str({**step, "gamma": gamma}) for gamma in (0.1, 1)}

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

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
    steps = {name: step(gamma=6)(9) for name, step in STEPS.items()}
    assert steps == {"constant": 6, "inverse-sqrt": 2, "inverse-time": 6 / 9}

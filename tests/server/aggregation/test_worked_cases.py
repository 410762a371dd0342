"""Small cases whose answers were worked out from the definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

LINE = [[0], [1], [3], [7], [100]]


@pytest.mark.parametrize(
    ("entries", "rows", "f", "expected"),
    [
        ("mean", LINE, 1, [22.2]),
        ("median", LINE[:4], 0, [2]),
        ("trimmed-mean", LINE, 1, [11 / 3]),
        ("mean-around-median", LINE, 2, [4 / 3]),
        ("mean-around-median", [[0], [1], [2]], 1, [0.5]),  # the smaller wins a tie
        ("krum", LINE, 1, [1]),  # scores 10, 5, 13, 52, 18058
        ({"name": "multi-krum", "m": 2}, LINE, 1, [0.5]),
        ("bulyan", [[0], [1], [3], [7], [12], [20], [100]], 1, [4 / 3]),
        ("mda", [[0], [4], [5], [7], [10]], 2, [16 / 3]),
        ("smea", [[0], [0], [0], [5], [-6]], 1, [1.25]),
        ({"name": "monna", "trusted": 3}, LINE, 2, [11 / 3]),
        ("cge", [[3, 4], [0, -6], [1, 0]], 1, [2, 2]),
        ("dnc", [[0, 1], [0, -1], [1, 0], [-1, 0], [9, 0]], 1, [0, 0]),
        # About the mean 2, τ = 4, 4, 4, 36. The second pass has three equal rows.
        ("caf", [[0], [0], [0], [8]], 1, [0]),
        # About the mean 2, τ = 9, 4, 1, 36, so the weights become 27, 32, 35, 0 over 36.
        ("caf", [[-1], [0], [1], [8]], 1, [8 / 94]),
        ("majority-sign", [[1, -9, 0], [2, 1, 5], [-50, -1, -1]], 0, [1, -1, 0]),
        ("centered-clipping", [[3, 4], [0, 0.5]], 0, [0.3, 0.65]),
        ({"name": "centered-clipping", "iterations": 2}, [[0], [10]], 0, [0.75]),
        ("geometric-median", [[-1, 0], [1, 0], [0, 9]], 0, [0, 3**-0.5]),  # Fermat's point
        ("geometric-median", [[-9, 0], [9, 0], [0, 1]], 0, [0, 1]),  # an angle above 120°
        (["normalize", "mean"], [[3, 4], [0, 0], [0, -1e-320]], 0, [0.2, -0.2 / 3]),
        ([{"name": "clip", "radius": 2}, "mean"], [[3, 4], [0, 1]], 0, [0.6, 1.3]),
        (["arc", "mean"], LINE, 1, [18 / 5]),
        (["nnm", "median"], LINE, 2, [4 / 3]),
        ([{"name": "bucketing", "size": 9}, "median"], LINE, 0, [22.2]),
    ],
)
def test_worked_case(run, entries, rows, f, expected):
    assert_allclose(run(entries, rows, f).vector, expected, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mean_is_right_where_the_sum_overflows(run, dtype):
    top = np.finfo(dtype).max
    rows = np.array([[top, top, 1], [top, top, 2], [top, -top, 3], [top, -top, 6]], dtype)
    assert_allclose(run("mean", rows).vector, [top, 0, 3])


def test_centered_clipping_starts_from_its_last_output(build, run):
    pipeline = build("centered-clipping")
    assert [run(pipeline, [[2.5]]).vector[0] for _ in range(4)] == [1, 2, 2.5, 2.5]


def test_temporal_keeps_a_window_for_each_worker(build, run):
    pipeline = build([{"name": "temporal", "window": 3, "trim": 0.34}, "mean"])
    assert run(pipeline, [[1], [10]], workers=[0, 2]).vector == (1 + 10) / 2
    assert run(pipeline, [[20], [7]], workers=[2, 5]).vector == (15 + 7) / 2
    assert run(pipeline, [[3], [1e300]], workers=[0, 2]).vector == (2 + 15) / 2
    assert run(pipeline, [[40]], workers=[2]).vector == 30  # 10 has left the window


def test_monna_trusts_a_worker_and_falls_back_on_the_median(run):
    rule = {"name": "monna", "trusted": 8}
    assert run(rule, LINE, 2, workers=[1, 2, 3, 8, 9]).kept.tolist() == [1, 2, 3]
    assert run(rule, LINE, 2, workers=[1, 2, 3, 4, 9]).kept.tolist() == [0, 1, 2]


def test_monna_is_not_misled_by_a_bad_row_in_the_trusted_bucket(run):
    rows = [[1.0]] * 5 + [[1e30]]
    assert {run(["bucketing", "monna"], rows, 1, round=t).vector[0] for t in range(30)} == {1}


def test_dnc_sees_only_the_coordinates_it_draws(run):
    rows = np.zeros((5, 2))
    rows[0, 0] = rows[1, 1] = 1
    once = {tuple(run({"name": "dnc", "coordinates": 1}, rows, 1, round=t).kept) for t in range(20)}
    assert once == {(1, 2, 3, 4), (0, 2, 3, 4)}
    twice = {"name": "dnc", "coordinates": 1, "iterations": 2}
    assert (2, 3, 4) in {tuple(run(twice, rows, 1, round=t).kept) for t in range(20)}


@pytest.mark.parametrize("jitter", [0, 1e-9, 1e-3])
@pytest.mark.parametrize("offset", [0.0, 0.5, 1.5, 50])
@pytest.mark.parametrize("d", [2, 10])
def test_geometric_median_is_not_stalled_by_a_cluster(run, d, offset, jitter):
    rng = np.random.default_rng(d)
    rows = rng.normal(size=(20, d))
    rows[:8] = offset + jitter * rng.normal(size=(8, d))

    def total(z):
        return np.linalg.norm(rows - z, axis=1).sum()

    found = run("geometric-median", rows).vector
    assert total(found) <= minimize(total, rows.mean(axis=0), tol=1e-10).fun + 1e-8


def test_geometric_median_crosses_a_flat_valley(run):
    # For a convex quadrilateral it is where the diagonals cross.
    rows = [[-3, -0.03], [-1, 0.02], [5, 0.05], [2, -0.04]]
    assert_allclose(run("geometric-median", rows).vector, [0, 0], atol=1e-4)

"""The rules against their definitions, written out plainly in float64."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from byzantine_sim.server.aggregation.distances import squared_distances
from byzantine_sim.server.aggregation.sorting import sort_columns


def pairwise(x):
    return np.array([((x - row) ** 2).sum(axis=1) for row in x])


def first(values, count):
    return np.argsort(values, kind="stable")[..., :count]


def scores(x, f):
    return [np.sort(row)[1 : max(1, len(x) - f - 2) + 1].sum() for row in pairwise(x)]


def around_median(x, count):
    x = np.sort(x, axis=0)
    nearest = first(np.abs(x - np.median(x, axis=0)).T, count).T
    return np.take_along_axis(x, nearest, axis=0).mean(axis=0)


def bulyan_winners(x, f):
    left = list(range(len(x)))
    return [left.pop(np.argmin(scores(x[left], f))) for _ in range(len(x) - 2 * f)]


def best_subset(x, f, spread):
    subsets = itertools.combinations(range(len(x)), len(x) - f)
    return list(min(subsets, key=lambda subset: spread(x[list(subset)])))


def dnc(x, f):
    centred = x - x.mean(axis=0)
    direction = np.linalg.svd(centred, full_matrices=False).Vh[0]
    return first(np.abs(centred @ direction), len(x) - f)


def caf(x, f):
    weights, candidates = np.ones(len(x)), [(np.inf, x.mean(axis=0))]
    while weights.sum() > len(x) - 2 * f:
        mean = np.average(x, axis=0, weights=weights)
        values, vectors = np.linalg.eigh((x - mean).T * weights @ (x - mean) / weights.sum())
        candidates.append((values[-1], mean))
        tau = ((x - mean) * vectors[:, -1]).sum(axis=1) ** 2 * (weights > 0)
        weights = weights * (1 - tau / tau.max())
    return min(candidates, key=lambda candidate: candidate[0])[1]


def clipped(x, radius):
    return x * np.minimum(1, radius / np.linalg.norm(x, axis=1))[:, None]


def arc(x, f):
    k = 2 * f * (len(x) - f) // len(x)
    return clipped(x, sorted(np.linalg.norm(x, axis=1), reverse=True)[k])


SELECTIONS = {
    "krum": lambda x, f: first(scores(x, f), 1),
    "multi-krum": lambda x, f: first(scores(x, f), len(x) - f),
    "mda": lambda x, f: best_subset(x, f, lambda y: pairwise(y).max()),
    "smea": lambda x, f: best_subset(x, f, lambda y: np.linalg.norm(y - y.mean(axis=0), 2)),
    "monna": lambda x, f: first(pairwise(x)[0], len(x) - f),
    "cge": lambda x, f: first(np.linalg.norm(x, axis=1), len(x) - f),
    "dnc": dnc,
}
NAIVE_RULES = {
    "mean": lambda x, f: x.mean(axis=0),
    "median": lambda x, f: np.median(x, axis=0),
    "trimmed-mean": lambda x, f: np.sort(x, axis=0)[f : len(x) - f].mean(axis=0),
    "mean-around-median": lambda x, f: around_median(x, len(x) - f),
    "bulyan": lambda x, f: around_median(x[bulyan_winners(x, f)], len(x) - 4 * f),
    "centered-clipping": lambda x, f: clipped(x, 1).mean(axis=0),
    "caf": caf,
    "majority-sign": lambda x, f: np.sign((x > 0).sum(axis=0) - (x < 0).sum(axis=0)),
} | {
    name: lambda x, f, select=select: x[select(x, f)].mean(axis=0)
    for name, select in SELECTIONS.items()
}
NAIVE_PRE_STEPS = {
    "normalize": lambda x, f: x / np.linalg.norm(x, axis=1)[:, None],
    "clip": lambda x, f: clipped(x, 1),
    "arc": arc,
    "nnm": lambda x, f: np.array([x[first(row, len(x) - f)].mean(axis=0) for row in pairwise(x)]),
}


@st.composite
def rounds(draw):
    """Rows of which up to f are copies of one, and f."""
    f = draw(st.integers(0, 2))
    n, d = draw(st.integers(4 * f + 3, 12)), draw(st.integers(1, 15))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    rows = rng.normal(size=(n, d)) + draw(st.sampled_from([0, 1000]))
    shift = draw(st.sampled_from([0.1, 2, 100]))
    rows[rng.permutation(n)[: draw(st.integers(0, f))]] = rows[0] + shift * rng.normal(size=d)
    return rows, f


@pytest.mark.parametrize("rule", NAIVE_RULES)
@settings(max_examples=20)
@given(case=rounds())
def test_rule_follows_its_definition(run, rule, case):
    assert_allclose(run(rule, *case).vector, NAIVE_RULES[rule](*case), rtol=0, atol=1e-9)


@pytest.mark.parametrize("rule", ["mean", "trimmed-mean"])
@pytest.mark.parametrize("step", NAIVE_PRE_STEPS)
@settings(max_examples=20)
@given(case=rounds())
def test_pre_step_follows_its_definition(run, step, rule, case):
    expected = NAIVE_RULES[rule](NAIVE_PRE_STEPS[step](*case), case[1])
    assert_allclose(run([step, rule], *case).vector, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("rule", ["mean-around-median", "bulyan", "krum", "multi-krum", "mda"])
@given(seed=st.integers(0, 10**6), n=st.integers(11, 12))
def test_ties_go_to_the_first_row_or_the_smaller_value(run, rule, seed, n):
    rows = np.random.default_rng(seed).integers(-2, 3, (n, 3)).astype(float)
    assert_allclose(run(rule, rows, 2).vector, NAIVE_RULES[rule](rows, 2), atol=1e-12)


def close_rows(d, bad):
    """Eleven float32 rows, 1e4 in norm and about 1e-2 apart, of which some are ``bad``."""
    rng = np.random.default_rng(d)
    centre = rng.normal(size=d)
    noise = rng.normal(size=(11, d)) * rng.uniform(0.5, 2, (11, 1)) * 1e-2 / np.sqrt(d)
    rows = (1e4 * centre / np.linalg.norm(centre) + noise).astype(np.float32)
    for position, value in zip([1, 6], bad, strict=False):
        rows[position] = value
    return rows


@pytest.mark.parametrize("bad", [(), (3.4e38, 3.4e38), (-3.4e38, 1e20), (0, 0)], ids=str)
@pytest.mark.parametrize("d", [5, 10_000])
def test_long_rows_that_nearly_coincide_are_ranked_rightly(run, d, bad):
    rows = close_rows(d, bad)
    exact = rows.astype(float)
    with np.errstate(all="ignore"):
        assert_allclose(squared_distances(rows), pairwise(exact), rtol=1e-4)
    for rule, select in {**SELECTIONS, "bulyan": bulyan_winners}.items():
        if rule != "dnc" or not bad:  # beside a huge row, its honest scores are ties
            assert run(rule, rows, 2).kept.tolist() == sorted(select(exact, 2)), rule


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6))
def test_distances_are_accurate_within_clusters_of_clusters(dtype, seed):
    rng = np.random.default_rng(seed)
    rows = sum(
        scale * rng.normal(size=(3, 20))[rng.integers(3, size=16)] for scale in [1e6, 1, 1e-6]
    ).astype(dtype)
    with np.errstate(all="ignore"):
        squared = squared_distances(rows)
    assert_allclose(squared, pairwise(rows.astype(float)), rtol=1e3 * np.finfo(dtype).eps ** 0.85)
    assert_array_equal(squared, squared.T)


@pytest.mark.parametrize("n", range(1, 35))
def test_wide_blocks_are_sorted(n):
    block = np.random.default_rng(n).integers(-n, n, (n, 4096)).astype(np.float32)
    assert_array_equal(sort_columns(block), np.sort(block, axis=0))


@pytest.mark.parametrize("rank", [2, 30])
@pytest.mark.parametrize("rule", ["mean", "median", "trimmed-mean", "mean-around-median", "cge"])
def test_mixing_over_several_blocks_follows_the_definition(run, rule, rank):
    rng = np.random.default_rng(rank)
    rows = rng.normal(size=(9, rank)) @ rng.normal(size=(rank, 60_001))
    expected = NAIVE_RULES[rule](NAIVE_PRE_STEPS["nnm"](rows, 2), 2)
    assert_allclose(run(["nnm", rule], rows, 2).vector, expected, atol=1e-9)

"""Intervals and tests, on simulated results whose truth is known."""

import math

import numpy as np
import pytest
from scipy import stats

from byzantine_sim.studies.comparison import beaten, standings
from byzantine_sim.studies.headline import headline
from byzantine_sim.studies.uncertainty import Duel, greatest_median, share_interval

RUNS = 2000


def gambling(rng, size):
    """Mostly near 1, and for one seed in ten a million times worse."""
    return rng.lognormal(size=size) * np.where(rng.random(size) < 0.1, 1e6, 1)


LAWS = {  # each with its median
    "normal": (lambda rng, size: rng.normal(size=size), 0),
    "cauchy": (lambda rng, size: rng.standard_cauchy(size), 0),
    "gambling": (gambling, math.exp(stats.norm.ppf(0.5 / 0.9))),
}


def slack(share, runs=RUNS):
    """Three standard errors of a simulated share."""
    return 3 * math.sqrt(share * (1 - share) / runs)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("seeds", [2, 3, 5, 6, 10, 20, 51])
def test_an_interval_covers_the_median_as_often_as_it_says(law, seeds):
    draw, truth = LAWS[law]
    found = [greatest_median([run]) for run in draw(np.random.default_rng(seeds), (RUNS, seeds))]
    [said] = {interval.confidence for interval in found}
    covered = np.mean([low <= truth <= high for low, high, _ in found])
    assert covered == pytest.approx(said, abs=slack(said))
    assert (said >= 0.95) == (seeds >= 6)


@pytest.mark.parametrize("seeds", [6, 9, 20, 100])
def test_it_is_the_interval_that_scipy_gives(seeds):
    values = np.random.default_rng(0).normal(size=seeds)
    assert greatest_median([values])[:2] == stats.quantile_test(values).confidence_interval(0.95)


@pytest.mark.parametrize("seeds", [3, 6, 12, 20])
@pytest.mark.parametrize("shifts", [[0] * 8, [0, -0.3, -5]], ids=["alike", "apart"])
def test_the_interval_for_the_worst_attack_allows_for_picking_it(seeds, shifts):
    runs = np.random.default_rng(1).normal(size=(RUNS, len(shifts), seeds)) + np.c_[shifts]
    found = [greatest_median(run) for run in runs.tolist()]
    said = found[0].confidence
    assert np.mean([low <= 0 <= high for low, high, _ in found]) >= said - slack(said)


@pytest.mark.parametrize("share", [0.03, 0.3])
def test_the_interval_for_the_share_that_fails_covers_it(share):
    counts = np.random.default_rng(2).binomial(20, share, RUNS).tolist()
    found = [share_interval(count, 20) for count in counts]
    assert np.mean([low <= share <= high for low, high, _ in found]) >= 0.95


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("methods", "seeds"), [(2, 5), (2, 6), (2, 17), (2, 100), (5, 20)])
def test_equal_methods_are_told_apart_no_more_often_than_the_level(law, methods, seeds):
    """The best and the worst of them are compared, which flatters the difference."""
    runs = LAWS[law][0](np.random.default_rng(3), (RUNS, methods, seeds))
    ordered = np.take_along_axis(runs, np.median(runs, axis=2).argsort()[..., None], axis=1)
    duels = [
        Duel.of([[*zip(run[0], run[-1], strict=True)]], math.comb(methods, 2))
        for run in ordered.tolist()
    ]
    assert np.mean([duel.is_decided for duel in duels]) <= 0.05 + slack(0.05)


@pytest.mark.parametrize(
    ("by", "steps", "seeds", "runs"),
    [
        ("median", 3, 20, 200),
        ("worst", 6, 5, 200),
        *(
            pytest.param(by, steps, seeds, 1000, marks=pytest.mark.slow)
            for by in ("median", "mean", "worst")
            for steps, seeds in [(8, 3), (8, 6), (3, 12), (8, 20), (3, 40)]
        ),
    ],
)
def test_both_hold_for_a_table_of_tuned_methods(made_up, by, steps, seeds, runs):
    """Two equal methods whose steps are all equally good, so that each choice is by luck alone."""
    rng, covered, decided = np.random.default_rng(4), [], []
    for _ in range(runs):
        values, keys = rng.normal(size=(2, steps, seeds)), ("method", "step", "seed")
        ends = [(dict(zip(keys, at, strict=True)), 100 + v) for at, v in np.ndenumerate(values)]
        result = made_up(ends, by=by)
        low, high, said = standings(result)[0].interval
        covered.append(low <= 100 <= high)
        decided.append("beats" in headline(result))
    print(f"said {said:.3f}, covered {np.mean(covered):.3f}, told apart {np.mean(decided):.3f}")
    assert np.mean(covered) >= said - slack(said, runs)
    assert np.mean(decided) <= 0.05 + slack(0.05, runs)


def duel_of(made_up, first, second, **compare):
    ends = {"a": first, "b": second}
    listed = [({"method": m, "seed": s}, v) for m in ends for s, v in enumerate(ends[m])]
    return made_up(listed, **compare)


def test_pairing_finds_a_small_lead_among_seeds_that_differ_a_lot(made_up):
    seeds = 10.0 ** np.arange(8)
    result = duel_of(made_up, seeds, 1.01 * seeds)
    assert f"a beats b on 8 of 8 seeds (sign test, p = {2 / 2**8:.2g})" in headline(result)
    assert [row.method for row in beaten(result)] == ["b"]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ([1] * 5, [9] * 5, "5 seeds are too few to tell the two apart: that takes at least 6."),
        ([1] * 6 + [9] * 2, [5] * 8, "These 8 seeds cannot tell the two apart"),
        (
            [1] * 5 + [2] * 4,
            [3] * 5 + [2 + 1e-12] * 4,
            "the first is ahead on 5, and the second on 0",
        ),
    ],
)
def test_no_method_beats_another_without_the_seeds_for_it(made_up, first, second, words):
    result = duel_of(made_up, first, second)
    assert words in headline(result)
    assert "beats" not in headline(result)
    assert not beaten(result)


def test_the_best_worst_seed_can_still_lose_on_most(made_up):
    result = duel_of(made_up, [2] * 12, [1] * 11 + ["diverged"], by="worst", fails_at=1.5)
    assert headline(result).startswith("a ended best")
    assert "Yet b beats a on 11 of 12 seeds" in headline(result)
    assert not beaten(result)
    assert [(row.worst, row.failures) for row in standings(result)] == [
        ((2, 0), 12),
        ((math.inf, 11), 1),
    ]

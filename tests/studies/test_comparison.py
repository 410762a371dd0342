import csv
import math
import subprocess
import sys

import numpy as np
import pytest

import byzantine_sim as bs
from byzantine_sim.studies.comparison import groups, main_metric, ranking
from byzantine_sim.studies.fairness import warnings
from byzantine_sim.studies.headline import headline

TOURNAMENT = {"server.aggregate": ["mean", "median"], "link.attack": ["reverse", "ipm"]}


def spread(group, metric):
    return group.score(metric), *group.range(metric)


def test_a_group_has_the_median_and_range_of_the_last_rows_of_the_csv(tiny, tmp_path):
    result = tiny({"seed": 4, "link.p": [0.3, 0.0]}, tmp_path)
    with (tmp_path / "metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["round"] == "40"]
    found = groups(result)
    assert [group.settings for group in found] == [{"link.p": 0.3}, {"link.p": 0.0}]
    for group in found:
        p = group.settings["link.p"]
        ends = [float(row["distance_sq"]) for row in rows if float(row["link.p"]) == p]
        assert spread(group, "distance_sq") == pytest.approx(
            (np.median(ends), min(ends), max(ends))
        )
        assert np.isnan(spread(group, "accuracy")).all()


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ([1.0, "diverged", 3.0], (3, 1, math.inf)),
        ([1.0, "diverged", "diverged"], (math.inf, 1, math.inf)),
        ([1.0, None, 3.0], (3, 1, math.inf)),
        ([None, None, None], (math.inf, math.inf, math.inf)),
        ([1.0, "failed", 3.0], (2, 1, 3)),
        ([1.5e308, "unfinished", 1.7e308], (1.6e308, 1.5e308, 1.7e308)),
    ],
)
def test_diverged_seeds_count_as_worst_and_those_cut_short_not_at_all(ending, ends, expected):
    result = ending({"seed": 3}, ends)
    assert main_metric(result) == "distance_sq"
    assert spread(groups(result)[0], "distance_sq") == pytest.approx(expected)


def test_more_accuracy_is_better_and_a_diverged_seed_has_the_least(ending):
    sweep = {"server.optimizer": ["gd", "nsm"], "seed": 3}
    result = ending(sweep, [0.9, "diverged", 0.5, 0.6, 0.7, 0.8], "accuracy")
    assert main_metric(result) == "accuracy"
    assert spread(groups(result)[0], "accuracy") == (0.5, -math.inf, 0.9)
    assert headline(result) == (
        "nsm ended best, with test accuracy = 0.7 (median of 3 seeds; the worst: 0.6); next is gd "
        "(0.5). 3 seeds are too few to tell the two apart: that takes at least 6. "
        "Of 6 trials: 1 diverged."
    )


@pytest.mark.parametrize(
    ("ends", "words"),
    [
        ([2.0, 2.0], "p = 0.1 and 1 other tied for best"),
        (["failed", 2.0], "Only p = 0.2 has a result"),
        (["failed", "unfinished"], "No trial has a result. Of 2 trials: 1 failed, 1 unfinished."),
        (["diverged", None], "No setting has a finite ‖x − x*‖² at the end."),
        ([1.0, None], "Of 2 trials: 1 overflowed."),
    ],
)
def test_the_headline_names_no_winner_where_there_is_none(ending, ends, words):
    assert words in headline(ending({"link.p": [0.1, 0.2]}, ends))


def test_defences_are_ranked_by_their_worst_attack_and_not_their_average(ending):
    result = ending(TOURNAMENT, [0.0, 5.0, 4.0, 3.0])
    ranks = [(rank.method, rank.score, rank.attack) for rank in ranking(result)]
    assert ranks == [("median", 4, "reverse"), ("mean", 5, "ipm")]
    assert headline(result).startswith("median has the best worst case over 2 attacks")


def test_a_defence_that_has_not_met_every_attack_does_not_win(ending):
    result = ending(TOURNAMENT, [0.1, "failed", 4.0, 3.0])
    first, last = ranking(result)
    assert headline(result).startswith("Only 1 of 2 defences met every attack.")
    assert (first.method, last.method, last.attack) == ("median", "mean", "ipm")
    assert math.isnan(last.score)


def test_a_defence_competes_only_with_those_that_are_hit_alike(ending):
    result = ending({"link.p": [0.3, 0.1], **TOURNAMENT}, [9.0, 7.0, 6.0, 8.0, 1.0, 2.0, 4.0, 3.0])
    assert [(rank.condition, rank.method, rank.score) for rank in ranking(result)] == [
        ("p = 0.3", "median", 8),
        ("p = 0.3", "mean", 9),
        ("p = 0.1", "mean", 2),
        ("p = 0.1", "median", 4),
    ]
    assert headline(result).startswith("With p = 0.3: median has the best worst case")
    assert "With p = 0.1: mean has the best worst case" in headline(result)


def test_over_many_conditions_the_headline_counts_the_wins(ending):
    sweep = {"link.p": [0.1, 0.2], "link.loss": [0, 0.5], **TOURNAMENT}
    result = ending(sweep, [1.0, 1.0, 2.0, 2.0] + [1.0, 5.0, 2.0, 2.0] * 3)
    assert "Of 4 conditions, the best worst case belongs to median in 3; mean in 1" in headline(
        result
    )


def test_a_list_of_workers_and_a_count_of_them_are_different_conditions(tiny):
    result = tiny({"link.always": [0, [0], 2, [2]], **TOURNAMENT}, rounds=2)
    conditions = [rank.condition.removeprefix("always = ") for rank in ranking(result)]
    assert conditions[::2] == ["0", "[0]", "2", "[2]"]


def test_rounding_makes_no_winner(ending):
    assert "and 1 other share" in headline(ending(TOURNAMENT, [1.0, 0.3, 0.2, 1 + 1e-13]))


def test_cases_that_are_hit_at_different_p_get_a_warning(tiny):
    cases = [{"name": "calm", "link.p": 0.05}, {"name": "storm", "link.p": 0.4}]
    assert "different p" in warnings(tiny({"case": cases, **TOURNAMENT}, rounds=2))[0]
    assert not warnings(tiny({"link.p": [0.05, 0.4], **TOURNAMENT}, rounds=2))


def test_attacks_alone_are_no_tournament(tiny):
    assert ranking(tiny({"link.attack": ["reverse", "ipm"], "seed": 2}, rounds=2)) is None


def test_the_answer_needs_no_matplotlib():
    code = "import sys, byzantine_sim.studies.headline; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_cases_are_ranked_within_each_named_condition(tiny, tmp_path):
    sweep = {
        "condition": [
            {"name": "open", "link": {"scope": "message", "p": 0.2}},
            {"name": "keys", "link.authenticate": True, "workers.batch_size": 5},
        ],
        "case": [{"name": "plain"}, {"name": "robust", "server.aggregate": "median"}],
        "link.attack": [{"name": "away", "norm": 1e8}],
    }
    result = tiny(sweep, tmp_path, compare__control=True)
    rows = result.summary["comparison"]["table"]
    assert [row["condition"] for row in rows] == ["open", "open", "keys", "keys"]
    assert rows[0]["case"] == "robust"
    alone = tiny(
        link__authenticate=True, workers__batch_size=5, link__attack=sweep["link.attack"][0]
    )
    [picked] = tiny(sweep, condition="keys", case="plain").trials
    assert picked.x_sha256 == result.trials[2].x_sha256 == alone.trials[0].x_sha256
    with pytest.raises(bs.InputError, match="aggregate is set by a condition and is swept"):
        tiny(sweep | {"condition": [{"name": "a", "server.aggregate": "cge"}]})

"""Joined folders, against one run that holds the same trials."""

import numpy as np
import pytest

import byzantine_sim as bs
from byzantine_sim.studies.fairness import warnings
from byzantine_sim.studies.headline import headline

GAMMA, RULE, ATTACK = "server.step.gamma", "server.aggregate", "link.attack"
TUNED = {"compare": {"control": True, "best_of": [GAMMA], "grid": {GAMMA: [0.1, 2, 8]}}}


@pytest.fixture
def join(tiny, tmp_path):
    def join(*parts, **shared):
        for index, (sweep, settings) in enumerate(parts):
            tiny(sweep, tmp_path / f"run{index}", **shared, **settings)
        return bs.load([tmp_path / f"run{index}" for index in range(len(parts))])

    return join


def test_a_defence_that_was_run_apart_joins_the_baselines(join, tiny):
    rest = {ATTACK: ["ipm", "reverse"], "seed": 3}
    joined = join(({RULE: ["mean", "median"]} | rest, {}), (rest, {RULE: "cge"}), **TUNED)
    whole = tiny({RULE: ["mean", "median", "cge"]} | rest, **TUNED)
    assert joined.table("csv") == whole.table("csv")
    assert joined.frame().equals(whole.frame())
    assert "<table>" in joined._repr_html_()


def test_more_seeds_join_and_those_in_both_count_once(join, tiny):
    joined = join(({"seed": [0, 1, 2]}, {}), ({"seed": [2, 3]}, {}), ({}, {"seed": 4}), **TUNED)
    assert sorted(trial.seed for trial in joined.trials) == [0, 1, 2, 3, 4]
    assert joined.frame()["seed"].tolist() == [0, 1, 2, 3, 4] * 2


def test_any_setting_in_which_they_differ_keeps_them_apart(join):
    parts = ({}, {}), ({}, {"rounds": 20}), ({}, {"problem.dimension": 2}), ({}, {"link.loss": 0.5})
    frame = join(*parts).frame()
    assert frame["rounds"].tolist() == [40, 20, 40, 40]
    assert frame["link.loss"].tolist() == [0, 0, 0, 0.5]
    assert frame["problem"].nunique() == 2


def test_a_value_that_a_case_sets_is_not_taken_for_the_scenarios(join):
    cases = [{"name": "own", RULE: "median"}, {"name": "as written"}]
    frame = join(({"case": cases}, {}), ({RULE: ["cge"]}, {})).frame()
    assert frame[RULE].tolist() == ["median", "mean", "cge"]


def test_an_edited_plug_in_is_not_pooled_with_its_former_self(join):
    def version(scale):
        def rule(rows):
            return scale * np.median(rows, axis=0) + rows[0]

        return rule

    first, second = ({RULE: ["mean", version(scale)], "seed": [scale]} for scale in (1, 2))
    joined = join((first, {}), (second, {}))
    sizes = joined.frame().groupby(["run", RULE]).size().to_dict()
    assert sizes == {("", "mean"): 2, ("run0", "<live rule>"): 1, ("run1", "<live rule>"): 1}
    assert "shown apart" in warnings(joined)[0]


def test_a_defence_that_met_only_the_weak_attack_does_not_win(join):
    strong = {"name": "away", "norm": 1e8}
    joined = join(({ATTACK: ["drop", strong]}, {}), ({}, {RULE: "median", ATTACK: "drop"}))
    assert headline(joined).startswith("Only 1 of 2 defences met every attack. Of those, mean")


def test_runs_that_are_judged_differently_are_refused(join):
    with pytest.raises(bs.InputError, match=r'compare.by is "median" in .*run0, and "worst" in'):
        join(({}, {}), ({}, {"compare.by": "worst"}))


@pytest.mark.parametrize(
    ("given", "words"), [([], "empty"), ([3], "got a int"), (None, "NoneType")]
)
def test_what_is_no_folder_is_named(given, words):
    with pytest.raises(bs.InputError, match=words):
        bs.load(given)

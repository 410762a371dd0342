"""What is said and drawn of a targeted attack, and the published tables."""

import csv
import json

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import byzantine_sim as bs
from byzantine_sim.report import write_report
from byzantine_sim.report.selection import selection
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import read
from byzantine_sim.studies import backdoors, detection, fairness
from byzantine_sim.studies.comparison import groups, main_metric
from byzantine_sim.studies.headline import headline
from byzantine_sim.studies.published import TABLES
from byzantine_sim.workers.problems.models import MODELS
from tests.link.test_targeted import SCENARIO
from tests.test_docs import write_images


@pytest.fixture(scope="module")
def result(inline, tmp_path_factory):
    link = {"scope": "fixed", "p": 0.4, "attack": "model-replacement", "stop": 13}
    settings = {"link": link, "metrics__every": 5, "server__step__gamma": 0.3, "rounds": 60}
    sweep, folder = {"server.aggregate": ["mean", "cge"]}, tmp_path_factory.mktemp("backdoor")
    return inline(SCENARIO, folder, sweep=sweep, compare={"control": True}, **settings)


def test_success_stands_beside_accuracy_and_the_control(result):
    best = max(result.trials, key=lambda trial: trial.final["robust_accuracy"])
    assert main_metric(result) == "robust_accuracy"
    for name, words in ("attack_success", "attack success"), ("accuracy", "test accuracy"):
        values = best.final[name], best.control.final[name]
        assert "{} = {:.4g} (no attack: {:.4g})".format(words, *values) in headline(result)
    assert "attack_success" in (result.folder / "metrics.csv").read_text().partition("\n")[0]


def test_the_table_has_a_backdoors_scores_in_every_format(result):
    rows = csv.DictReader(result.table("csv").splitlines())
    lines = result.table("markdown", digits=1).splitlines()[2:4]
    for trial, row, line in zip(result.trials, rows, lines, strict=True):
        assert float(row["attack_success"]) == trial.final["attack_success"]
        assert float(row["accuracy"]) == trial.final["accuracy"]
        (at_stop,) = trial.metrics["attack_success"][trial.metrics["round"] == 13]
        assert line.split(" | ")[-2].split()[0] == f"{at_stop:.1g}"


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ([0.9, 0.5, 0.4, 0.6], ("0.9", "below half 7 rounds later")),
        ([0.9, 0.8, 0.7, 0.6], ("0.9", "above half 47 rounds later")),
        ([0.2, 0.8, 0.7, 0.6], ("0.2", "below half")),
        ([0.9, 0.8, 0.7, np.nan], ("–", "")),
    ],
)
def test_decay_is_counted_from_the_attacks_last_round(result, rates, words):
    shown = groups(bs.load(result.folder))
    metrics = shown[0].trials[0].metrics
    assert metrics["round"][2:6].tolist() == [10, 13, 15, 20]
    metrics["attack_success"][:] = [0, 0, 0, *rates[:3], *rates[3:] * 8]
    assert backdoors.columns(shown, "robust_accuracy")[-1].cells[0] == words


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("median", ("0.2", "below half")),
        ("mean", ("0.4", "below half")),
        ("worst", ("0.9", "below half 2 rounds later")),
    ],
)
def test_decay_is_taken_over_the_seeds_as_the_other_figures_are(inline, by, words):
    link = {"scope": "fixed", "p": 0.4, "attack": "badnets", "stop": 2}
    settings = {"link": link, "rounds": 4, "metrics__every": 1, "compare": {"by": by}}
    shown = groups(inline(SCENARIO, sweep={"seed": 3}, server__aggregate="cge", **settings))
    for trial, rate in zip(shown[0].trials, (0.1, 0.9, 0.2), strict=True):
        trial.metrics["attack_success"][2:] = [rate, rate, rate / 2]
    assert backdoors.columns(shown, "robust_accuracy")[-1].cells[0] == words
    (turned_away,) = detection.columns(shown)
    assert turned_away.heading.endswith("(median)") == (by != "median")


def test_the_report_shows_the_trigger_and_who_was_turned_away(result):
    page = write_report(result).read_text()
    drawn = {path.stem for path in result.folder.glob("figures/*.png")}
    assert {"triggered", "selection", "curves-attack_success", "curves-accuracy"} <= drawn
    trial = result.trials[1]
    assert f"{trial.detection['honest_turned_away']:.1%} of honest" in page
    bad, away = selection(groups(result)).figure.subfigs[0].axes[:2]
    np.testing.assert_array_equal(bad.collections[0].get_array().T, trial.truth["links"] & 2 > 0)
    np.testing.assert_array_equal(
        away.collections[0].get_array().T, trial.selection["fate"] % 2 == 0
    )


def test_rankings_that_hide_a_backdoor_or_a_useless_model_are_warned_of(inline):
    sweep = {"link.attack": ["badnets", "alie"], "server.aggregate": ["mean", "median"]}
    assert "a backdoor leaves as it is" in fairness.warnings(inline(SCENARIO, sweep=sweep))[0]
    by_success = inline(SCENARIO, compare={"metric": "attack_success"})
    assert "learns nothing" in fairness.warnings(by_success)[0]


@pytest.mark.parametrize("table", ["bucketing", "rlr"])
def test_the_tables_models_are_the_published_ones(table):
    written = dict(read(f"table-{table}").table["problem"]["model"])
    model = MODELS[written.pop("name")](**written)((1, 28, 28), 10).eval()
    first, second, dense, last = (each for each in model if hasattr(each, "weight"))
    x = torch.randn(3, 1, 28, 28)
    hidden = second(first(x).relu())
    hidden = functional.max_pool2d(hidden.relu() if table == "rlr" else hidden, 2)
    torch.testing.assert_close(model(x), last(dense(hidden.flatten(1)).relu()))
    assert sum(map(torch.numel, model.parameters())) == 1_199_882
    drops = [(type(each), each.p) for each in model if hasattr(each, "p")]
    assert drops == [
        (nn.Dropout, 0.5) if table == "rlr" else (nn.Dropout2d, 0.25),
        (nn.Dropout, 0.5),
    ]


def test_the_sorted_split_gives_the_honest_workers_all_classes(tmp_path):
    overrides = {"data.path": write_images(tmp_path), "seed": 0, "case": "mean"}
    planner = Planner(read("table-bucketing", overrides))
    plan = planner.plans()[0]
    parts = plan.split.parts(planner.library.fetch(plan.data_key))
    assert [{*(part % 10)} for part in parts[:20]] == [{worker // 2} for worker in range(20)]
    assert np.flatnonzero(plan.threat.scope.fixed_links(25)).tolist() == [20, 21, 22, 23, 24]


def test_bucketing_averages_the_last_five_scores_and_judges_by_three_deviations(inline, tmp_path):
    small = {"problem": "logistic", "data": {**SCENARIO["data"]}, "workers__batch_size": None}
    result = inline("table-bucketing", seed=0, case="median", **small)
    for trial, end in zip(result.trials, (0.75, 0.92), strict=True):
        trial.metrics["accuracy"][:] = [0] * 16 + [end - 0.02, end, end, end, end + 0.02]
    assert list(TABLES["bucketing"](result)) == [
        ("median, by-label", "published 64.27, within 11.1", "75.00, 1 seed", True),
        ("median, iid", "published 90.8, within 1", "92.00, 1 seed", False),
    ]


def test_reproduce_shows_only_the_published_figures_that_the_run_reaches(cli, tmp_path):
    sets = "rounds=4", "engine=inline", "engine.tasks=1", "problem.model=linear", "case=rlr"
    options = [word for each in sets for word in ("--set", each)]
    result = cli("reproduce", "rlr", "--data", write_images(tmp_path / "d"), "--json", *options)
    found = json.loads(result.stdout)["experiments"]["rlr"]
    [trial] = bs.load(found["folder"]).trials
    assert [(claim["claim"], claim["measured"]) for claim in found["claims"]] == [
        ("rlr: test accuracy, round 1", f"{100 * trial.metrics['accuracy'][1]:.2f}, 1 seed"),
        ("rlr: attack success, round 4", f"{100 * trial.final['attack_success']:.2f}, 1 seed"),
    ]

"""``[compare]``, against plain runs of each combination."""

import csv
import json
import statistics
from pathlib import Path

import pytest

import byzantine_sim as bs

BASE = {
    "rounds": 30,
    "problem": {"name": "least-squares", "dimension": 3, "samples": 45},
    "workers": {"count": 9},
    "link": {"scope": "message", "p": 0.2, "attack": {"name": "sign-flip", "scale": 5}},
    "server": {"aggregate": "trimmed-mean", "step": {"name": "inverse-time", "gamma": 5}},
}
GAMMA, GAMMAS = "server.step.gamma", [0.5, 4, 6, 9, 100]


@pytest.fixture(scope="module")
def alone(inline):
    def final(**settings):
        return inline(BASE, **settings).trials[0].final["distance_sq"]

    return final


def left_out(table, seed):
    """The key with the best median over the other seeds."""
    return min(table, key=lambda k: statistics.median(v for s, v in table[k].items() if s != seed))


def test_a_control_has_the_same_server_and_network_and_no_attack(inline):
    settings = {"link.loss": 0.1, "server.step": "theorem", "compare.control": True}
    result = inline(BASE, sweep={"link.attack": ["ipm", "alie"]}, **settings)
    first, second = result.trials
    f, effective = (first.summary["prediction"][key] for key in ("f", "effective_p"))
    step = {"name": "theorem", "q": effective}
    [plain] = inline(BASE, link__p=0, link__loss=0.1, server__f=f, server__step=step).trials
    assert f > 0 < effective
    assert first.control.x_sha256 == second.control.x_sha256 == plain.x_sha256 != first.x_sha256
    assert len(result.every_trial()) == 3  # the attacks share it


def test_each_seed_is_scored_at_the_value_that_the_others_chose(inline, alone):
    compare = {"control": True, "best_of": [GAMMA]}
    result = inline(BASE, sweep={GAMMA: GAMMAS, "seed": 4}, compare=compare)
    [entry] = result.summary["comparison"]["settings"]
    f = result.trials[0].summary["prediction"]["f"]

    def table(**settings):
        return {g: {s: alone(seed=s, **{GAMMA: g}, **settings) for s in range(4)} for g in GAMMAS}

    attacked, clean = table(), table(link__p=0, server__f=f)
    picks = [left_out(attacked, seed) for seed in range(4)]
    assert picks != [min(GAMMAS, key=lambda g: attacked[g][seed]) for seed in range(4)]
    assert entry["chosen"] == [{GAMMA: gamma} for gamma in picks]
    for found, values in [
        (entry, [attacked[g][s] for s, g in enumerate(picks)]),
        (entry["control"], [clean[g][s] for s, g in enumerate(picks)]),
        (entry["best_control"], [clean[left_out(clean, s)][s] for s in range(4)]),
    ]:
        assert found["median"] == pytest.approx(statistics.median(values))
        assert (found["low"], found["high"]) == (min(values), max(values))
    assert len(result.trials) == 20
    assert not entry["at_edge"]


def test_one_seed_gets_spare_ones_to_choose_on_and_a_grid_leaves_the_sweep_as_it_is(inline, alone):
    grid = [
        {"when": {"server.optimizer": "gd"}, GAMMA: [1e-4, 1e-2]},
        {"server.step": {"gamma": GAMMAS}},
    ]
    compare = {"best_of": ["server.step"], "grid": grid}
    result = inline(BASE, seed=7, sweep={"server.optimizer": ["nsm", "gd"]}, compare=compare)
    assert [t.settings for t in result.trials] == [{"server.optimizer": o} for o in ("nsm", "gd")]
    for entry, gammas in zip(
        result.summary["comparison"]["settings"], (GAMMAS, [1e-4, 1e-2]), strict=True
    ):
        own = entry["settings"]
        table = {g: {s: alone(seed=s, **own, **{GAMMA: g}) for s in (7, 8, 9)} for g in gammas}
        assert (entry["seeds"], entry["median"]) == ([7], table[left_out(table, 7)][7])
        assert entry["as_written"]["median"] == alone(seed=7, **own)
    for row in csv.DictReader(result.table("csv").splitlines()):
        optimizer = {"server.optimizer": row["server.optimizer"]}
        assert float(row["as_written"]) == alone(seed=7, **optimizer)


def test_a_defence_has_one_value_for_all_attacks(inline, alone):
    attacks = ["drop", {"name": "sign-flip", "scale": 50}]
    sweep = {"link.attack": attacks, "server.aggregate": ["mean"], GAMMA: GAMMAS, "seed": 2}
    entries = inline(BASE, sweep=sweep, compare__best_of=[GAMMA]).summary["comparison"]["settings"]

    def finals(gamma):
        settings = {"seed": 1, "server.aggregate": "mean", GAMMA: gamma}
        return [alone(link__attack=attack, **settings) for attack in attacks]

    best = min(GAMMAS, key=lambda gamma: max(finals(gamma)))
    assert [entry["chosen"][0] for entry in entries] == [{GAMMA: best}] * 2
    assert best != min(GAMMAS, key=lambda gamma: finals(gamma)[0])


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ([{"name": "inverse-time", "gamma": [0.01, 0.1]}], "0.1, is at the grid's upper edge"),
        ([{"name": "inverse-time", "gamma": [100, 300]}], "100, is at the grid's lower edge"),
        (
            [{"name": "inverse-time", "gamma": [0.01, 4]}, {"name": "constant", "gamma": [99]}],
            "4, is at the grid's upper edge",
        ),
        ([{"name": "inverse-time", "gamma": [0.01, 4, 300]}], None),
    ],
)
def test_a_best_value_at_the_edge_of_its_own_schedule_is_warned_of(inline, caplog, values, warning):
    compare = {"best_of": ["server.step"], "grid": {"server.step": values}}
    warnings = inline(BASE, compare=compare).summary["comparison"]["warnings"]
    assert warnings == ([f"The best server.step.gamma, {warning}."] if warning else [])
    assert (warning or "") in caplog.text


def test_a_baseline_that_fails_by_itself_is_pointed_out(inline):
    sweep = {"server.optimizer": ["nsm", "gd"]}
    [warning] = inline(BASE, sweep=sweep, compare__control=True).summary["comparison"]["warnings"]
    assert warning.startswith("gd: it ends no better than it starts even with no attack")


def test_a_setting_that_no_grid_fits_is_pointed_out(inline):
    compare = {"best_of": [GAMMA], "grid": {"when": {"server.optimizer": "nsm"}, GAMMA: GAMMAS}}
    result = inline(BASE, sweep={"server.optimizer": ["nsm", "sign"]}, compare=compare)
    assert result.summary["comparison"]["warnings"] == [
        "sign: no grid fits it, so it is not tuned."
    ]


@pytest.mark.parametrize(("asked", "metric"), [("honest_loss",) * 2, ("accuracy", "distance_sq")])
def test_values_are_chosen_by_the_metric_that_is_asked_for_if_it_applies(inline, asked, metric):
    compare = {"best_of": [GAMMA], "metric": asked}
    result = inline(BASE, link__scope="fixed", sweep={GAMMA: GAMMAS, "seed": 2}, compare=compare)
    comparison = result.summary["comparison"]
    best = min(result.trials[1::2], key=lambda trial: trial.final[metric]).settings[GAMMA]
    assert (comparison["metric"], comparison["settings"][0]["chosen"][0]) == (metric, {GAMMA: best})
    assert any("Not every" in text for text in comparison["warnings"]) == (asked != metric)


def test_a_sweep_from_no_liar_upwards_is_compared_by_the_honest_score(inline, tmp_path):
    link = {"scope": "message", "p": 0.2, "attack": "away"}
    scenario = {"rounds": 5, "problem": "least-squares", "workers": {"count": 5}, "link": link}
    scenario["sweep"] = {"link.always": [0, 1]}
    result = inline(scenario, compare__metric="honest_distance_sq")
    assert result.summary["comparison"]["metric"] == "honest_distance_sq"
    none, one = (trial.final for trial in result.trials)
    assert none["honest_distance_sq"] == none["distance_sq"]
    assert one["honest_distance_sq"] != one["distance_sq"]

    inline(scenario, out=tmp_path)
    kept = inline(scenario, out=tmp_path, compare__metric="honest_distance_sq")
    assert "Not every trial has" in kept.summary["comparison"]["warnings"][0]


def test_table_report_and_json_carry_both_and_a_plain_run_is_extended(cli):
    Path("s.toml").write_text(
        'rounds = 20\nproblem = "l1"\nlink.p = 0.2\nengine = "inline"\n'
        'server.step = { name = "constant", gamma = 0.125 }\n'
        '[compare]\ncontrol = true\nbest_of = ["server.step.gamma"]\n'
        "grid.server.step.gamma = [0.375, 0.75]\n"
    )
    cli("run", "s.toml", "--out", "out", "--no-report", "--set", "compare=false")
    outcome = cli("run", "s.toml", "--out", "out")
    assert "1 of 14 trials are in the folder already" in outcome.stderr
    [entry] = json.loads(cli("resume", "out", "--json").stdout)["comparison"]["settings"]
    parts = entry, entry["control"], entry["as_written"], entry["as_written"]["control"]
    for text in outcome.stdout + outcome.stderr, Path("out/report.html").read_text():
        assert all(f"{part['median']:.4g}" in text for part in parts)
        assert all(words in text for words in ("best server.step.gamma", "0.75", "upper edge"))


def test_setting_a_tuned_key_fixes_it(inline):
    scenario = {**BASE, "compare": {"best_of": ["server.step"], "grid": {GAMMA: GAMMAS}}}
    result = inline(scenario, **{GAMMA: 3})
    assert (result.candidates, "comparison" in result.summary) == ([], False)


def test_candidates_leave_the_actors_with_the_same_bits(ray_cluster, inline):
    scenario = {**BASE, "compare": {"control": True, "best_of": [GAMMA], "grid": {GAMMA: [1, 2]}}}
    on_ray, here = bs.run(scenario), inline(scenario)
    assert on_ray.summary["comparison"] == here.summary["comparison"]
    assert [t.x_sha256 for t in on_ray.every_trial()] == [t.x_sha256 for t in here.every_trial()]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"compare.best_of": [GAMMA]}, "has no values"),
        ({"compare.best_of": ["server.step.gama"], f"sweep.{GAMMA}": [1]}, f"Did you mean {GAMMA}"),
        ({"compare.best_of": ["seed"], "sweep.seed": 3}, "luck"),
        ({"compare.best_of": GAMMA}, "must be a list"),
        ({"compare.grid": 3}, "must be a table"),
        ({"compare.grid": {GAMMA: 3}}, "compare.grid: server.step.gamma is 3"),
        ({"compare.best_of": [GAMMA], f"compare.grid.{GAMMA}": [-1]}, "gamma is -1"),
        ({"compare.best_of": [GAMMA], "compare.grid": {"when": {"x": 1}, GAMMA: [1]}}, "names x"),
        ({"sweep.compare.control": [True]}, "cannot be swept"),
        (
            {
                "sweep.seed": 9000,
                "compare.best_of": [GAMMA],
                "compare.grid": {GAMMA: {"from": 1, "to": 100}},
            },
            "the limit is 200,000",
        ),
    ],
)
def test_a_comparison_that_cannot_work_is_refused(inline, settings, message):
    with pytest.raises(bs.InputError, match=message):
        inline(BASE, **settings)

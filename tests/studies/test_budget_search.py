import json
import math

import numpy as np
import pytest

import byzantine_sim as bs
from byzantine_sim.report.transition import brackets, transition

HERE = {"engine.tasks": 1}
PER_ROUND, TOTAL, IN_A_ROW = (f"link.budget.{name}" for name in ("per_round", "total", "in_a_row"))
AWAY = {"name": "away", "norm": 1e12}
MEDIAN = {
    "problem": {"name": "quartic", "dimension": 4},
    "rounds": 30,
    "workers": {"count": 9},
    "link": {"scope": "helpful", "attack": AWAY},
    "server": {"aggregate": "median"},
}
UNEVEN = {
    "problem": {"name": "least-squares", "dimension": 3, "samples": 60},
    "rounds": 12,
    "workers": {"count": 6},
    "link": {"scope": "helpful", "attack": "sign-flip"},
    "server": {"aggregate": "trimmed-mean"},
}


def search(overrides=None, scenario=MEDIAN, seeds=1, **options):
    return bs.breakdown(scenario, HERE | (overrides or {}), seeds=seeds, **options)


def walk(rounds):
    """One worker on a line. The iterate starts 5 from the optimum, and each round moves it by
    1/rounds: towards the optimum, or away from it if the round is hit.
    """
    return {
        "problem": {"name": "quartic", "dimension": 1, "start": 5},
        "rounds": rounds,
        "workers": {"count": 1},
        "link": {"scope": "rotating", "attack": "reverse"},
        "server": {"step": {"name": "constant", "gamma": 1 / rounds}},
    }


def test_the_median_of_nine_breaks_at_five_hits_in_a_round(tmp_path):
    found = search(seeds=2, out=tmp_path)
    assert (found.varied, found.p, found.low, found.high) == (PER_ROUND, 5, 5, 5)
    assert found.predicted is None
    assert "over a budget" in found.theory
    assert f"{PER_ROUND} = 5 (" in found.message
    saved = json.loads((tmp_path / "breakdown.json").read_text())
    assert saved["varied"] == PER_ROUND
    budgets = [saved["p"], saved["low"], saved["high"], *(at["p"] for at in saved["probes"])]
    assert {type(budget) for budget in budgets} == {int}
    assert f"{PER_ROUND} = 5" in (tmp_path / "breakdown.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("rounds", "slack"), [(30, 1), (1002, 1.04)])
def test_a_total_breaks_once_it_undoes_half_of_the_progress(rounds, slack):
    # With h hits the iterate ends at 4 + 2h/rounds. Half the progress in x² is at √((25 + 16)/2).
    least = math.ceil((math.sqrt(20.5) - 4) * rounds / 2)
    found = search(scenario=walk(rounds), vary="total")
    assert found.low <= least <= found.p == found.high <= least * slack


def test_hits_in_a_row_break_where_too_few_rounds_are_left_to_pass():
    # With k in a row, 60 // (k + 1) rounds pass. The target needs 10 of them, so k = 6 fails.
    target = (5 + (60 - 2 * 9.5) / 60) ** 2
    found = search(scenario=walk(60), vary="in_a_row", target=target)
    assert (found.varied, found.p) == (IN_A_ROW, 6)


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        (PER_ROUND, {}),
        (PER_ROUND, {"link.p": 0.5, "link.always": 1}),
        (PER_ROUND, {"link.scope": "message", "link.p": 0.8}),
        (PER_ROUND, {"link.scope": "fixed", "link.workers": [0, 2], "workers.participation": 0.9}),
        (TOTAL, {"link.scope": "markov", "link.p": 0.5, "link.burst": 1}),
        (TOTAL, {"link.scope": "rotating", "link.direction": "both", "workers.momentum": 0.5}),
        (IN_A_ROW, {"link.scope": "longest", PER_ROUND: 4}),
        (TOTAL, {"link.scope": "planned", "link.attack": "adaptive", PER_ROUND: 3, "rounds": 4}),
    ],
)
def test_each_probe_is_the_run_at_its_budget_and_the_first_has_no_attack(inline, key, settings):
    probes = search(settings, UNEVEN, vary=key).probes
    runs = inline(UNEVEN, **settings, sweep={key: [probe.p for probe in probes]}).trials
    assert [probe.value for probe in probes] == [run.final["distance_sq"] for run in runs]
    harmless = {name: value for name, value in settings.items() if not name.startswith("link")}
    [clean] = inline({**UNEVEN, "link": {}}, **harmless).trials
    assert probes[0].value == clean.final["distance_sq"]
    assert len({probe.value for probe in probes}) > 1


def test_the_answer_is_the_median_of_what_runs_at_all_budgets_give(inline):
    settings = {"link.scope": "message", "link.p": 0.9, "server.aggregate": "mean"}
    found = search(settings, UNEVEN, seeds=6, vary="per_round", progress=0.9)
    runs = inline(UNEVEN, **settings, sweep={"seed": 6, PER_ROUND: list(range(7))}).trials
    curves = np.reshape([run.metrics["distance_sq"][[0, -1]] for run in runs], (6, 7, 2))
    start, end = curves[..., 0], curves[..., 1]
    fails = end > (0.1 * start + 0.9 * end)[:, :1]
    assert (np.sort(fails) == fails).all(), "the harm must be monotone for this comparison"
    points = sorted(fails.argmax(axis=1))
    assert points[0] < points[-1]
    assert (found.low, found.p, found.high) == (points[0], points[2], points[-1])


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"link.scope": "message", PER_ROUND: 2}, "link.p"),
        ({"link.p": 0.5}, PER_ROUND),
        ({TOTAL: 9, IN_A_ROW: 2}, TOTAL),
        ({TOTAL: 9, PER_ROUND: 0}, PER_ROUND),
        ({"link.scope": {"name": "helpful", "news": True}, IN_A_ROW: 2}, IN_A_ROW),
        ({f"sweep.{TOTAL}": [1, 2], "sweep.seed": 3}, TOTAL),
    ],
)
def test_the_default_follows_the_scope_and_the_limits_that_are_given(settings, key):
    assert search({**settings, "rounds": 2}).varied == key


@pytest.mark.parametrize(
    ("vary", "settings", "top"),
    [
        ("per_round", {}, 9),
        ("per_round", {"workers.participation": 1 / 3}, 3),
        ("per_round", {"link.direction": "both"}, 18),
        ("per_round", {"link.p": 0.2, "link.always": 1}, 3),
        ("total", {}, 54),
        ("total", {PER_ROUND: 2, "link.start": 3, "link.stop": 99}, 8),
        ("total", {"link.direction": "both", "workers.participation": 1 / 3}, 36),
        ("in_a_row", {"link.stop": 4}, 4),
        ("in_a_row", {"link.direction": "both"}, 12),
    ],
)
def test_the_top_of_the_range_is_the_least_limit_that_holds_nothing_back(vary, settings, top):
    settings = {"rounds": 6, "link.scope": "rotating", "link.attack": "sign-flip", **settings}
    found = search(settings, vary=vary, target=1e300)
    assert found.p is None
    assert f"= 0 to {top}: 1 of 1 seeds still converge" in found.message

    spent = []

    def greedy(view):
        rows = view.budget.best(np.arange(len(view.workers)))
        spent[-1] += len(rows)
        return view.workers[rows]

    if "link.p" not in settings:  # a function of the user's own ignores p
        for limit in top - 1, top, 10**6:
            spent.append(0)
            run = {**settings, "link.scope": greedy, found.varied: limit, "engine.name": "inline"}
            bs.run(MEDIAN, HERE | run, report=False)
        assert spent[0] < spent[1] == spent[2]


def test_low_and_high_are_budgets():
    assert search(low=3, high=np.int64(7)).p == search(high=500).p == 5
    assert "= 0 to 4: 1 of 1 seeds still converge" in search(high=4).message
    assert "= 5 to 9: 1 of 1 seeds do not converge" in search(low=5).message


def test_the_message_names_the_other_limits_and_an_interval_that_is_cut_off():
    assert search({"link.p": 0.3, IN_A_ROW: 50}, vary="per_round").message.endswith(
        f"also limited by {IN_A_ROW} = 50 and link.p = 0.3."
    )
    options = {"scenario": UNEVEN, "seeds": 5, "vary": "total"}
    whole = search(**options)
    assert "cut off" not in whole.message
    part = search(**options, high=whole.high - 3)
    assert part.high == whole.high - 3
    assert "cut off" in part.message


def test_a_search_over_p_starts_unattacked_where_p_0_would_leave_the_whole_budget(inline):
    found = search({PER_ROUND: 7}, vary="p")
    assert found.probes[0].value == inline({**MEDIAN, "link": {}}).trials[0].final["distance_sq"]
    assert found.low <= 0.5 <= found.high < 0.52  # round(9p) becomes 5 just above 0.5


def test_a_trace_is_searched_over_a_budget_and_not_over_p(tmp_path):
    path = tmp_path / "hits.csv"
    path.write_text("round,worker,last_round\n" + "".join(f"1,{w},30\n" for w in range(7)))
    trace = {"link.scope": {"name": "trace", "path": path}}
    assert search(trace).p == 5
    with pytest.raises(bs.InputError, match=r"link\.p has no effect on the scope trace"):
        search(trace, vary="p")


def test_a_scope_of_the_users_own_must_keep_to_the_budget():
    assert search({"link.scope": lambda view: view.workers[: view.budget.left]}).p == 5
    with pytest.raises(bs.RunError, match=rf"(?s){PER_ROUND} = 4 failed.*view\.budget\.left"):
        search({"link.scope": lambda view: view.workers})


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({}, {"vary": "totl"}, "vary is .* Did you mean total"),
        ({}, {"high": 0.5}, "high is 0.5, and must be a whole number.*per_round"),
        ({}, {"low": -1}, "low is -1, and must be a whole number"),
        ({}, {"low": 9}, "low is 9, and must be less than high, 9"),
        ({}, {"vary": "p", "high": 5}, "high is 5, and must be a number from 0 to 1"),
        ({"link.budget": 4}, {"vary": "total"}, "link.budget is 4"),
        ({"link.scope": "helpfull"}, {}, "Did you mean helpful"),
        ({"link.scope": "message"}, {"vary": "total"}, "a budget makes no hits by itself"),
        ({"link.scope": "fixed", "link.p": 0.01}, {"vary": "total"}, "hits no link at link.p"),
        ({"link.p": 0.01}, {}, "rounds to none"),
        ({TOTAL: 0}, {"vary": "per_round"}, "link.budget.total is 0"),
        ({"link.start": 31}, {}, "the run ends before link.start = 31"),
        ({"link.always": 1}, {"vary": "p"}, "--vary per_round"),
        ({"sweep.link.p": [0.2, 0.4]}, {}, "link.p is swept.*--vary link.p"),
        ({"server.step": "theorem"}, {}, "Give q"),
    ],
)
def test_a_search_over_a_budget_that_cannot_work_is_refused(settings, options, message):
    with pytest.raises(bs.InputError, match=message):
        search(settings, **options)


def test_the_figure_counts_messages_and_steps_at_the_budget_that_fails():
    found = search()
    assert brackets(found.probes).tolist() == [[4, 5]]
    left, right = transition(found).figure.axes
    for ax in left, right:
        assert PER_ROUND in ax.get_xlabel()
        assert ax.get_xlim()[0] < 4 < 5 < ax.get_xlim()[1]
        assert all(tick == round(tick) for tick in ax.get_xticks())
    budgets, shares = right.lines[0].get_data()
    assert shares.tolist() == [float(budget < 5) for budget in budgets]

"""Scopes that choose, and the budget that binds every scope."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import byzantine_sim as bs

SMALL = {
    "rounds": 12,
    "problem": {"name": "least-squares", "dimension": 3, "samples": 48},
    "workers": {"count": 8},
    "link": {"attack": "drop"},
    "server": {"step": {"name": "inverse-time", "gamma": 1}},
}
DROPPING = {  # 4 genuine messages of 20 are dropped in each round, on links with keys
    "rounds": 3000,
    "problem": "least-squares",
    "link": {"attack": "drop", "authenticate": True},
    "server": {"step": {"name": "inverse-time", "gamma": 5}},
    "metrics": {"every": 3000},
}
WHO = {
    "none": {"link.p": 0},
    "random": {"link.scope": "message", "link.p": 1, "link.budget": {"per_round": 4}},
    "helpful": {"link.scope": "helpful", "link.budget": {"per_round": 4, "in_a_row": 10}},
    "same": {"link.scope": "fixed", "link.p": 0.2},
}


def hit_workers(trial):
    return [np.flatnonzero(row).tolist() for row in trial.truth["hits"]]


def longest_run(hit):
    run, longest = np.zeros(hit.shape[1], int), 0
    for row in hit:
        run = (run + 1) * row
        longest = max(longest, run.max())
    return longest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("who", "of_mean", "of_recall"),
    [("none", 9e-8, 9e-8), ("random", 5e-4, 9e-7), ("helpful", 0.3, 8e-7), ("same", 0.2, 0.2)],
)
def test_who_is_dropped_matters_more_than_how_many(inline, who, of_mean, of_recall):
    """The figures are an independent NumPy script's, on other data. Those near 1e-6 are how far the
    last step happens to overshoot, which is anything up to (5/3000)² = 2.8e-6.
    """
    sweep = {"server.aggregate": ["mean", ["recall", "mean"]], "seed": 5}
    trials = inline(DROPPING, sweep=sweep, **WHO[who]).trials
    medians = np.median(np.reshape([t.final["distance_sq"] for t in trials], (2, 5)), axis=1)
    for median, expected in zip(medians, (of_mean, of_recall), strict=True):
        assert median < 5e-6 if expected < 1e-6 else expected / 3 < median < 3 * expected


@pytest.mark.slow
@pytest.mark.parametrize("news", [False, True])
def test_recall_withstands_the_dropping_of_the_most_helpful_on_every_seed(inline, news):
    link = WHO["helpful"] | {"link.scope": {"name": "helpful", "news": news}}
    trials = inline(DROPPING, sweep={"seed": 20}, server__aggregate=["recall", "mean"], **link)
    assert max(trial.final["distance_sq"] for trial in trials.trials) < 1e-4


def test_keys_do_not_stop_an_adversary_that_drops_the_most_helpful(inline):
    short = DROPPING | {"rounds": 400}
    at_random, chosen = (inline(short, **WHO[who]).trials[0] for who in ("random", "helpful"))
    recalled = inline(short, server__aggregate=["recall", "mean"], **WHO["helpful"]).trials[0]
    assert at_random.messages["dropped"] == chosen.messages["dropped"] == 4 * 400
    assert chosen.messages["rejected"] == 0
    assert chosen.final["distance_sq"] > 30 * at_random.final["distance_sq"]
    assert chosen.final["distance_sq"] > 300 * recalled.final["distance_sq"]


@pytest.mark.parametrize(
    ("scope", "settled"), [("rotating", 0.1 * 0.9**2 / (1 - 0.9**5)), ("fixed", 0)]
)
def test_rotating_hits_get_into_every_links_momentum(inline, scope, settled):
    def median_of_momenta(rows, context):
        state = context.state
        state["m"] = 0.9 * state.get("m", 0) + 0.1 * rows
        context.record("median", np.median(state["m"]))
        return rows[0]

    scenario = {
        "rounds": 300,
        "problem": {"name": lambda x: (0.0, 0 * x), "dimension": 1},
        "link": {"scope": scope, "p": 0.2, "attack": lambda view: view.messages[view.hit] + 1},
        "server": {"aggregate": median_of_momenta},
    }
    [trial] = inline(scenario, link__authenticate=True, link__stolen_keys=20).trials
    np.testing.assert_allclose(trial.recorded["median"][-5:], settled, atol=1e-12)
    assert round(settled, 4) in (0.1978, 0)


@pytest.mark.parametrize(
    ("scope", "merit"),
    [
        ("helpful", lambda view: view.messages @ (view.x - view.optimum)),
        ("longest", lambda view: np.linalg.norm(view.messages, axis=1)),
    ],
)
def test_a_scope_hits_the_messages_of_the_greatest_merit(inline, scope, merit):
    def drop(view):
        view.record("merit", merit(view))

    [trial] = inline(SMALL, link__scope=scope, link__attack=drop, link__budget__per_round=3).trials
    assert hit_workers(trial) == np.sort(np.argsort(trial.recorded["merit"])[:, -3:]).tolist()


def test_without_an_optimum_helpful_goes_by_the_mean(inline):
    class Slopes:
        dimension = 2

        def loss(self, x):
            return float(x[0])

        def gradient(self, x, worker):
            return np.array([[1.0, 0], [3, 0], [0, 5], [0, -5]][worker.index])

    link = {"scope": "helpful", "attack": "drop", "budget": {"per_round": 1}}
    [trial] = inline({"problem": Slopes, "rounds": 2, "link": link}, workers__count=4).trials
    assert hit_workers(trial) == [[1], [1]]


def test_rotating_goes_round_the_links(inline):
    [trial] = inline(SMALL, rounds=4, link__scope="rotating", link__budget__per_round=3).trials
    assert hit_workers(trial) == [[0, 1, 2], [3, 4, 5], [0, 6, 7], [1, 2, 3]]


def test_groups_are_hit_whole_and_independently(inline):
    groups = [[0, 5], [1, 2, 7], [3]]
    settings = {"workers.groups": groups, "link.scope": "group", "link.p": 0.3, "rounds": 1500}
    [trial] = inline(SMALL, **settings).trials
    hit = trial.truth["hits"] > 0
    assert all((hit[:, group] == hit[:, group[:1]]).all() for group in groups)
    assert not hit[:, [4, 6]].any()
    np.testing.assert_allclose(hit[:, [0, 1, 3]].mean(axis=0), 0.3, atol=0.04)
    assert (hit[:, 0] & hit[:, 1]).mean() == pytest.approx(0.09, abs=0.025)
    assert "Only 6 of the 8 workers" in trial.summary["note"]
    [only] = inline(SMALL, **settings | {"link.scope": {"name": "group", "only": [1]}}).trials
    assert ((only.truth["hits"] > 0) == hit & np.isin(range(8), groups[1])).all()


def test_a_group_that_is_always_hit_is_so_many_fixed_attackers(inline):
    common = {"link.attack": "sign-flip", "server.aggregate": ["track", "cge"]}
    taken = {"workers.groups": 4, "link.scope": {"name": "group", "only": [1]}, "link.p": 1}
    group, fixed = (
        inline(SMALL, **common, **s).trials[0] for s in (taken, {"link.workers": [2, 3]})
    )
    assert (group.x_sha256, group.final) == (fixed.x_sha256, fixed.final)


def test_theory_counts_whole_groups():
    settings = {"workers.count": 40, "workers.groups": 8, "link.scope": "group", "link.p": 0.05}
    said = bs.predict({"problem": "quartic", "server.aggregate": "trimmed-mean"}, settings)
    assert said.f == 5 * binom.ppf(0.99, 8, 0.05) == 10
    assert (said.effective_p, said.effective_p_exact) == (pytest.approx(binom.sf(2, 8, 0.05)), True)


@pytest.mark.parametrize("more", [{"link.loss": 0.3}, {"workers.participation": 0.5}, {}], ids=str)
def test_the_effective_p_of_groups_is_what_a_run_counts(inline, more):
    link = {"scope": "group", "p": 0.3, "attack": "gaussian", "always": [4]}
    settings = {"workers.groups": [[0, 1, 2], [3, 4], [6]], "server.aggregate": "median", **more}
    [trial] = inline(SMALL, rounds=1500, link=link, **settings).trials
    predicted = trial.summary["prediction"]["effective_p"]
    assert trial.truth["overrun"].mean() == pytest.approx(predicted, abs=0.04)


SCOPES = ["round", "message", "fixed", "markov", "group", "helpful", "longest", "rotating"]


@given(
    scope=st.sampled_from([*SCOPES, "planned"]),
    per_round=st.none() | st.integers(0, 9),
    total=st.none() | st.integers(0, 40),
    in_a_row=st.none() | st.integers(0, 4),
    attack=st.sampled_from(["drop", "hold", "sign-flip"]),
)
def test_no_scope_overspends(inline, scope, per_round, total, in_a_row, attack):
    budget = {"per_round": per_round, "total": total, "in_a_row": in_a_row}
    attack = {"name": "adaptive", "budget": 8} if scope == "planned" else attack
    link = {"scope": scope, "p": 0.75, "attack": attack, "budget": budget}
    [trial] = inline(SMALL, link=link, workers__groups=4).trials
    hit = trial.truth["hits"] > 0
    spent = {"per_round": hit.sum(axis=1).max(), "total": hit.sum(), "in_a_row": longest_run(hit)}
    assert all(limit is None or spent[key] <= limit for key, limit in budget.items())
    assert hit.any() == (0 not in budget.values())
    assert trial.messages["corrupted"] == hit.sum()


@pytest.mark.parametrize("scope", SCOPES[:5])
def test_a_budget_that_is_never_reached_changes_nothing(inline, scope):
    link = {"scope": scope, "p": 0.3, "attack": "gaussian", "direction": "both", "start": 3}
    free, bound = (
        inline(SMALL, link=link | more, workers__groups=2).trials[0]
        for more in ({}, {"budget": {"total": 10**6}})
    )
    assert free.x_sha256 == bound.x_sha256


def test_a_small_budget_is_reported_as_the_share_that_it_is(inline, cli, tmp_path):
    settings = {"workers.count": 200, "problem.samples": 400, "server.aggregate": "trimmed-mean"}
    link = {"scope": "helpful", "attack": "reverse", "budget": {"per_round": 5}}
    result = inline(SMALL, tmp_path / "run", link=link, **settings)
    assert result.trials[0].summary["prediction"]["f"] == 5
    assert result.trials[0].summary["prediction"]["effective_p"] == 0
    assert "2.5%" in cli("resume", "run").stdout


@pytest.mark.parametrize(
    ("link", "f"),
    [
        ({"scope": "longest", "p": 0.25}, 2),
        ({"scope": "longest", "p": 1, "budget": {"per_round": 1}}, 1),
        ({"scope": "longest", "budget": {"per_round": 8}}, 3),
        ({"scope": "longest", "budget": {"total": 2}}, 2),
        ({"scope": "rotating", "budget": {"per_round": 3}, "authenticate": True}, 0),
        ({"scope": "message", "p": 0.01, "budget": {"per_round": 3}}, 3),
        ({"scope": "message", "p": 0, "budget": {"per_round": 3}}, 0),
    ],
)
def test_the_automatic_f_is_the_limit_for_a_round(link, f):
    assert bs.predict(SMALL, {"link": link, "server.aggregate": "trimmed-mean"}).f == f


def test_theory_claims_nothing_of_chosen_hits():
    link = {"scope": "helpful", "attack": "away", "budget": {"per_round": 1}}
    said = bs.predict({"problem": "quartic", "link": link})
    assert (said.verdict, said.effective_p, said.gamma, said.critical_p) == (
        *("no guarantee", None, None, None),
    )


def test_the_control_of_a_chosen_attack_has_no_adversary(inline):
    link = {"link.scope": "helpful", "link.budget.per_round": 2, "compare.control": True}
    [trial], [clean] = inline(SMALL, **link).trials, inline(SMALL).trials
    assert (trial.messages["dropped"], trial.control.messages["dropped"]) == (24, 0)
    assert trial.control.x_sha256 == clean.x_sha256


@pytest.mark.parametrize("scope", ["helpful", "rotating", lambda view: [view.round % 8]])
def test_an_attack_on_the_samples_poisons_those_that_are_chosen(inline, blobs, scope):
    scenario = {"problem": "logistic", "data": blobs, "rounds": 6, "workers": {"count": 8}}
    link = {"scope": scope, "attack": "label-flip", "budget": {"per_round": 2, "total": 5}}
    link["budget"] = None if callable(scope) else link["budget"]
    [trial] = inline(scenario, link=link).trials
    hits = hit_workers(trial)
    [replayed] = inline(scenario, link={**link, "scope": lambda v: hits[v.round - 1]}).trials
    assert sum(map(len, hits)) == (6 if callable(scope) else 5)
    assert trial.x_sha256 == replayed.x_sha256 != inline(scenario).trials[0].x_sha256


def test_a_scope_of_ones_own_sees_what_is_left(inline):
    def greedy(view):
        view.record("left", [view.budget.left, view.budget.total, view.budget.allowed.sum()])
        return set(view.workers[view.budget.best(np.arange(8))].tolist())

    budget = {"per_round": 3, "total": 10, "in_a_row": 2}
    [trial] = inline(SMALL, rounds=5, link__scope=greedy, link__budget=budget).trials
    assert hit_workers(trial) == [[0, 1, 2], [0, 1, 2], [3, 4, 5], [0], []]
    assert trial.recorded["left"].tolist() == [
        [3, 10, 8],
        [3, 7, 8],
        [3, 4, 5],
        [1, 1, 8],
        [0, 0, 8],
    ]


@pytest.mark.parametrize(
    ("chosen", "budget", "words"),
    [
        ([0, 1, 2], {"per_round": 2}, "hits 3 messages in round 1, and link.budget.per_round is 2"),
        ([0, 1], {"total": 5}, "hits 6 messages by round 3, and link.budget.total is 5"),
        ([4], {"in_a_row": 2}, "message 3 in a row of worker 4 in round 3"),
        ([4], {"per_round": 0}, None),
        ([8], {}, "returned worker 8, and the workers are 0 to 7"),
        ([-1], {}, "returned worker -1"),
        ([0.5], {}, "neither a list of workers' numbers nor a mask"),
        ([True, False], {}, "neither a list"),
        ([1, 1, 1, 0, 0, 0, 0, 0], {}, "Give a mask of booleans"),
        ("all", {}, "neither a list"),
    ],
)
def test_a_scope_of_ones_own_fails_its_trial_with_the_cause(inline, chosen, budget, words):
    [trial] = inline(SMALL, link__scope=lambda view: chosen, link__budget=budget).trials
    if words is None:  # with nothing to spend, it is not asked
        assert (trial.status, trial.messages["corrupted"]) == ("finished", 0)
    else:
        assert words in trial.error
        assert "Traceback" not in trial.error


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"link.scope": "helpfull"}, "Did you mean helpful"),
        ({"link.scope": "group"}, "needs workers.groups"),
        ({"workers.groups": 3}, "8 workers do not make so many groups"),
        ({"workers.groups": [[0, 1], [1]]}, "names worker 1 more than once"),
        ({"workers.groups": [[0, 8]]}, "the workers are 0 to 7"),
        ({"workers.groups": [[0], []]}, "empty group"),
        ({"workers.groups": 2, "link.scope": {"name": "group", "only": [2]}}, "groups are 0 to 1"),
        ({"link.scope": "planned"}, 'Set link.attack = "adaptive"'),
        ({"link.scope": "longest", "link.direction": "both"}, "all are the same model"),
        ({"link.scope": "longest", "link.workers": [1]}, "names fixed attackers"),
        ({"link.budget": {"per_rund": 1}}, "Did you mean link.budget.per_round"),
        ({"link.budget": 4}, "per_round = …"),
        ({"link.budget.total": -1}, "at least 0"),
        (
            {"link.scope": "longest", "link.budget.total": 9, "sweep": {"link.p": [0, 0.5]}},
            "does not stop the scope longest",
        ),
    ],
)
def test_settings_that_make_no_sense_are_refused(settings, words):
    with pytest.raises(bs.InputError, match=words):
        bs.predict(SMALL, settings)


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({"scope": "helpful"}, "hits nothing"),
        ({"scope": "group"}, "link.p is 0"),
        ({"scope": "helpful", "p": 0.01}, "rounds to none"),
        ({"scope": "message", "budget": {"per_round": 2}}, "A budget limits the hits"),
    ],
)
def test_a_run_says_why_nothing_is_hit(inline, link, words):
    [trial] = inline(SMALL | {"link": {}}, link=link, workers__groups=2).trials
    assert trial.messages["corrupted"] == 0
    assert words in trial.summary["note"]

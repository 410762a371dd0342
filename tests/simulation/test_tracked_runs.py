"""What a whole run with ``track`` reaches, and what is reported of it."""

import numpy as np
import pytest

import byzantine_sim as bs

SCENARIO = {
    "rounds": 300,
    "problem": {"name": "least-squares", "dimension": 8, "samples": 120},
    "workers": {"count": 10},
    "link": {"scope": "message", "p": 0.2, "attack": {"name": "away", "norm": 1e8}},
    "server": {"aggregate": ["track", "mean"], "step": {"name": "inverse-time", "gamma": 5}},
    "metrics": {"every": 100},
}


def test_it_goes_on_converging_where_the_median_stops(inline):
    sweep = {"server.aggregate": [["track", "mean"], "median"]}
    tracked, median = inline(SCENARIO, sweep=sweep, rounds=1000).trials
    assert tracked.final["distance_sq"] < median.final["distance_sq"] / 1000
    assert tracked.final["distance_sq"] < tracked.metrics["distance_sq"][1] / 10


@pytest.mark.parametrize("step", ["track", "temporal"])
def test_rows_are_not_counted_against_a_stage_that_remembers(inline, cli, tmp_path, step):
    settings = {"server.aggregate": [step, "cge"], "rounds": 20}
    [trial] = inline(SCENARIO, tmp_path / "run", **settings).trials
    assert (trial.summary["overrun_rounds"], trial.summary["f_exceeded_rounds"]) == (None, None)
    assert np.isnan([trial.truth[key] for key in ("overrun", "f_exceeded", "admitted")]).all()
    assert (trial.truth["bad"] == trial.truth["corrupted"]).all()
    assert np.isfinite(trial.truth["angle"]).all()
    said = bs.predict(SCENARIO, settings)
    assert (said.effective_p, said.critical_p, said.withstands, said.bound) == (None,) * 4
    assert said.verdict == "no guarantee"
    assert "remembers earlier rounds" in said.reason
    assert "None" not in cli("predict", "run/scenario.toml").stdout


@pytest.mark.parametrize(
    ("settings", "overrun"),
    [
        ({"link.p": 0}, 0),
        ({"link.authenticate": True}, 0),
        ({"server.aggregate": ["temporal", "mean"], "link.scope": "fixed"}, 5),
        ({"server.aggregate": [{"name": "temporal", "window": 1}, "mean"], "link.p": 1}, 5),
    ],
)
def test_they_are_counted_where_memory_makes_no_difference(inline, settings, overrun):
    [trial] = inline(SCENARIO, rounds=5, **settings).trials
    assert trial.summary["overrun_rounds"] == overrun
    assert trial.summary["prediction"]["effective_p"] == overrun / 5


def test_the_theorems_step_asks_for_q_and_quotes_no_effective_p(inline):
    with pytest.raises(bs.InputError, match="not known for a defence or a worker that remembers"):
        inline(SCENARIO, server__step="theorem")


def test_a_liar_that_falls_silent_does_not_lower_f_for_its_estimate(inline):
    def lie_then_garble(view):
        return np.full(len(view.x), 1e9 if view.round < 100 else np.nan)

    link = {"scope": "fixed", "p": 0.1, "workers": [0], "attack": lie_then_garble}
    [trial] = inline(SCENARIO, link=link, server__aggregate=["track", "cge"]).trials
    assert (trial.truth["f"] == 1).all()
    assert trial.final["honest_distance_sq"] < 0.01


def test_a_liar_that_was_never_heard_does_lower_it(inline):
    link = {"p": 0, "always": 2, "attack": {"name": "constant", "value": np.nan}}
    [trial] = inline(SCENARIO, link=link, server__aggregate=["track", "trimmed-mean"]).trials
    assert (trial.summary["prediction"]["f"], trial.truth["f"].max()) == (2, 0)
    assert trial.final["honest_distance_sq"] < 0.001


@pytest.mark.parametrize(
    ("before", "f"), [("clip", 0), (lambda rows: rows, 0), ("arc", 4), (lambda rows, f: rows, 4)]
)
def test_only_an_earlier_step_that_can_read_f_makes_it_count_random_hits(before, f):
    assert bs.predict(SCENARIO, {"server.aggregate": [before, "track", "cge"]}).f == f


def test_a_robust_rule_after_it_withstands_liars_and_random_hits_at_once(inline):
    sweep = {"server.aggregate": [["track", "cge"], ["track", "mean"], "cge"]}
    both, *others = inline(SCENARIO, link__always=1, sweep=sweep).trials
    assert both.summary["prediction"]["f"] == 1
    assert (both.truth["links"][:, 9] & bs.Flag.CORRUPTED).all()
    assert both.final["honest_distance_sq"] < 0.01
    assert min(trial.final["honest_distance_sq"] for trial in others) > 0.1
    assert "always hit" in others[0].summary["note"]
    assert "note" not in both.summary


@pytest.mark.parametrize(
    "settings",
    [
        {"link.scope": "round"},
        {"link.p": 0.3},
        {"link.scope": "markov", "link.burst": 2, "link.direction": "both"},
        {"link.loss": 0.3, "workers.participation": 0.8},
    ],
)
def test_the_effective_p_counts_links_that_are_always_hit(inline, settings):
    settings |= {"link.always": [2, 5], "link.attack": "gaussian", "server.aggregate": "median"}
    [trial] = inline(SCENARIO, rounds=1500, **settings).trials
    predicted = trial.summary["prediction"]["effective_p"]
    assert trial.truth["overrun"].mean() == pytest.approx(predicted, abs=0.04)


@pytest.mark.parametrize(
    ("link", "words"),
    [
        ({"scope": "fixed", "p": 0.2, "always": 1}, "hit at random"),
        ({"workers": [1], "always": 1}, "hit at random"),
        ({"p": 0.1, "always": 11}, "there are 10 workers"),
        ({"p": 0.1, "always": [10]}, "the workers are 0 to 9"),
    ],
)
def test_always_is_refused_where_it_makes_no_sense(link, words):
    with pytest.raises(bs.InputError, match=words):
        bs.predict(SCENARIO, {"link": link})


def final(inline, **settings):
    return inline(SCENARIO, **settings).trials[0].final["distance_sq"]


@pytest.mark.parametrize("seed", range(3))
def test_random_hits_that_capture_the_opening_scale_are_outvoted_later(inline, seed):
    """With two rows in a round and p = 0.35, the lower median is forged in 58% of the rounds."""
    common = {"seed": seed, "rounds": 1000, "workers.participation": 0.2, "link.p": 0.35}
    tiny, small = ({"name": "constant", "value": value} for value in (1e-30, 0))
    uncaptured = final(inline, link__attack=small, **common)  # zero messages set no scale
    assert final(inline, link__attack=tiny, **common) < 10 * uncaptured


@pytest.mark.parametrize("value", [1e-30, 1e-3, 1e30])
def test_a_forged_opening_leaves_no_lasting_weakness(inline, value):
    """All is forged for 120 rounds, and one message in five after that."""

    def attack(view):
        return np.full(8, value if view.round <= 120 else 1e8)

    def scope(view, opening):
        chosen = view.rng.random(10) < 0.2
        return view.workers if view.round <= opening else chosen & (view.round > 120)

    common = {"rounds": 1500, "link.attack": attack, "link.p": 0, "server.step.gamma": 20}
    captured, spared = (
        final(inline, link__scope={"name": scope, "opening": rounds}, **common)
        for rounds in (120, 0)
    )
    assert captured < 10 * max(spared, (20 / 1500) ** 2)  # the last step may overshoot by so much


def test_a_forged_estimate_expires_with_the_messages(inline):
    def forge_then_cut(view):
        return np.full(8, 1e4) if view.round <= 10 else None

    common = {"link.scope": "fixed", "server.aggregate": ["track", "normalize", "mean"]}
    cut = final(inline, link__attack="drop", server__max_staleness=5, **common)
    assert final(inline, link__attack=forge_then_cut, server__max_staleness=5, **common) < 2 * cut
    assert final(inline, link__attack=forge_then_cut, **common) > 2 * cut


@pytest.mark.parametrize(
    "settings",
    [
        {"problem": "quartic", "link.p": 0},
        {"problem": "quartic", "link.p": 0, "server.step.gamma": 3},
        {"link.p": 0.3},
        {"link.p": 0.3, "link.scope": "round"},
        {"link.p": 1, "link.start": 300, "link.stop": 600},
        {"workers.batch_size": 2, "workers.participation": 0.2},
    ],
    ids=range(6),
)
def test_an_honest_scale_is_never_revised(inline, monkeypatch, settings):
    [trial] = inline(SCENARIO, rounds=700, **settings).trials
    monkeypatch.setattr("byzantine_sim.server.aggregation.tracking._is_captured", lambda *_: False)
    assert trial.x_sha256 == inline(SCENARIO, rounds=700, **settings).trials[0].x_sha256

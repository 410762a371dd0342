import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.link.adaptive import Adaptive
from byzantine_sim.link.attacks import ATTACKS
from byzantine_sim.link.budget import Budget
from byzantine_sim.link.interception import Briefing, Choice, Knowledge, Poisoner
from byzantine_sim.link.moves import STARVE, attack_of, moves
from byzantine_sim.link.planned import paces
from byzantine_sim.simulation.foresight import Foresight

POISONERS = {name for name, attack in ATTACKS.items() if issubclass(attack, Poisoner)}
SCENARIO = {
    "rounds": 40,
    "problem": {"name": "least-squares", "dimension": 6, "samples": 90},
    "workers": {"count": 9},
    "link": {"scope": "message", "p": 0.25, "attack": "adaptive"},
    "server": {"step": {"name": "inverse-time", "gamma": 4}},
}
KNOWN = Knowledge(server=None, workers=3, start=None, optimum=np.zeros(1), reach=1)


@pytest.fixture
def foreseen(monkeypatch):
    """The harms of all rehearsals, by their first and last round."""
    found, usual = {}, Foresight._foresee

    def watched(self, now, link_state, attack_state, rounds):
        harm = usual(self, now, link_state, attack_state, rounds)
        found.setdefault((now.round, now.round - 1 + rounds), []).append(harm)
        return harm

    monkeypatch.setattr(Foresight, "_foresee", watched)
    return found


@pytest.mark.parametrize(
    "settings",
    [
        {"server.aggregate": ["track", "mean"], "link.scope": "markov", "link.burst": 3},
        {
            "server.aggregate": ["temporal", "bucketing", "centered-clipping"],
            "server.optimizer": "adam",
            "link.loss": 0.2,
            "link.delay": 2,
            "workers.momentum": 0.8,
            "workers.batch_size": 3,
            "workers.participation": 0.7,
        },
        {"link.authenticate": True, "link.stolen_keys": 3, "server.aggregate": "median"},
    ],
)
def test_the_trial_ends_each_stretch_at_the_worst_that_was_rehearsed(inline, foreseen, settings):
    attack = {"name": "adaptive", "horizon": 20, "budget": 8}
    [trial] = inline(SCENARIO, metrics__every=20, link__attack=attack, **settings).trials
    worst = [max(foreseen[stretch])[0] for stretch in ((1, 20), (21, 40))]
    np.testing.assert_allclose(np.sqrt(trial.metrics["distance_sq"][1:]), worst, rtol=1e-12)


def test_on_a_network_it_rehearses_dropout_and_aims_at_the_accuracy(inline, foreseen, blobs):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Dropout(0.3), torch.nn.Linear(6, 3))
    scenario = {"problem": {"name": "torch", "model": model}, "data": {**blobs, "holdout": 0.2}}
    link = {"scope": "message", "p": 0.3, "attack": {"name": "adaptive", "budget": 8}}
    [trial] = inline(scenario, rounds=20, workers__count=3, link=link).trials
    assert max(foreseen[1, 20]) == (1 - trial.final["train_accuracy"], trial.final["loss"])


@given(rounds=st.integers(1, 10**6), budget=st.integers(8, 200), seed=st.integers(0, 99))
def test_it_keeps_to_its_budget_and_plans_every_round_once(rounds, budget, seed):
    attack, state, rng, spent = Adaptive(budget=budget), {}, np.random.default_rng(seed), []
    starts = attack.briefings(rounds)
    assert (starts[0], list(starts)) == (1, sorted(set(starts)))
    for start, end in zip(starts, [*starts[1:], rounds + 1], strict=True):

        def foresee(state, length, start=start, end=end):
            assert 0 < length <= end - start or (start, length) == (1, rounds)
            spent.append(length)
            return (rng.random() ** 4,)

        state = attack.plan(Briefing(KNOWN, state, range(start, end), foresee, rounds))
    assert sum(spent) <= budget * rounds


def test_it_invests_in_a_prelude_that_pays_only_at_the_end():
    def foresee(state, length):
        starved = state["prelude"] == list(STARVE) and 1 < state["switch"] <= length
        return ((state["move"][0] == "fang") * (1 + starved),)

    plan = Adaptive().plan(Briefing(KNOWN, {}, range(1, 101), foresee, 100))
    assert (plan["prelude"], plan["switch"], plan["move"][0]) == (list(STARVE), 51, "fang")


@given(slow=st.sampled_from(moves(knows_optimum=True)), rounds=st.integers(16, 10**4))
def test_one_plan_with_a_wide_budget_finds_a_move_that_harms_only_in_the_last_round(slow, rounds):
    spent = []

    def foresee(state, length):
        spent.append(length)
        if state["prelude"] == state["move"] == list(slow):
            return (1 if length == rounds else -1,)
        return (0,)

    attack = Adaptive(horizon=rounds, budget=200)
    plan = attack.plan(Briefing(KNOWN, {}, range(1, rounds + 1), foresee, rounds))
    assert list(attack.briefings(rounds)) == [1]
    assert plan["prelude"] == plan["move"] == list(slow)
    assert sum(spent) <= 55 * rounds


def test_every_fixed_attack_on_messages_alone_but_two_is_among_its_moves():
    known = {type(attack_of(move)) for move in moves(knows_optimum=True)}
    others = {name for name, attack in ATTACKS.items() if attack not in known}
    assert others - POISONERS == {"bit-flip", "replay", "best-response", "adaptive"}


def test_it_breaks_a_plug_in_tracker_that_fixed_attacks_leave_standing(inline):
    def gullible(rows, context):
        """It takes its radius from the round's median gap."""
        m = context.state.setdefault("estimates", np.zeros((9, 6)))
        offsets = rows - m[context.workers]
        gaps = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-300
        m[context.workers] += offsets * np.minimum(1, np.median(gaps) / gaps)
        return m

    sweep = {"link.attack": ["adaptive", "away", "alie", "sign-flip"]}
    result = inline(SCENARIO, rounds=100, sweep=sweep, server__aggregate=[gullible, "mean"])
    planned, *fixed = (trial.final["distance_sq"] for trial in result.trials)
    assert planned > 10 * max(fixed)


def test_a_rule_that_fails_only_in_a_rehearsal_is_told_so(inline):
    [trial] = inline(SCENARIO, server__aggregate=lambda rows: rows[8]).trials
    assert "IndexError" in trial.error
    assert trial.error.endswith("as adaptive rehearsed the attack drop.")


def test_a_longer_run_is_planned_anew(inline, tmp_path):
    settings = {"link.attack": {"name": "adaptive", "budget": 8}, "server.aggregate": "median"}
    inline(SCENARIO, tmp_path, rounds=20, **settings)
    longer, fresh = (inline(SCENARIO, out, **settings).trials[0] for out in (tmp_path, None))
    assert longer.x_sha256 == fresh.x_sha256


def test_it_is_refused_on_the_downlink():
    with pytest.raises(bs.InputError, match="no meaning on the downlink"):
        bs.predict(SCENARIO, {"link.direction": "both"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", ["median", "multi-krum", ["nnm", "trimmed-mean"], ["track", "mean"]], ids=str
)
def test_it_does_as_much_harm_as_each_fixed_attack(inline, rule):
    fixed = [name for name in ATTACKS if name not in (*POISONERS, "best-response", "adaptive")]
    sweep = {"link.attack": ["adaptive", *fixed], "seed": 5}
    trials = inline(SCENARIO, rounds=300, sweep=sweep, server__aggregate=rule).trials
    planned, *others = np.reshape([trial.final["distance_sq"] for trial in trials], (-1, 5))
    assert np.median(planned) >= 0.8 * np.median(others, axis=1).max()


PLANNED = {"link.scope": "planned", "link.p": 0, "link.attack": {"name": "adaptive", "budget": 8}}


@pytest.mark.parametrize(
    "settings",
    [
        {"link.authenticate": True, "link.delay": 2, "server.aggregate": ["recall", "mean"]},
        {"link.authenticate": True, "link.stolen_keys": [4], "link.always": [0]},
        {"workers.groups": 3, "workers.participation": 0.7, "server.aggregate": "median"},
        {"server.repeat": 3, "workers.batch_size": 3, "workers.momentum": 0.5},
    ],
    ids=range(4),
)
def test_under_planned_it_foresees_its_own_hits_and_budget(inline, foreseen, settings):
    budget = {"link.budget": {"per_round": 3, "in_a_row": 4}, "link.attack.horizon": 20}
    [trial] = inline(SCENARIO, metrics__every=20, **PLANNED | budget | settings).trials
    worst = [max(foreseen[stretch])[0] for stretch in ((1, 20), (21, 40))]
    np.testing.assert_allclose(np.sqrt(trial.metrics["distance_sq"][1:]), worst, rtol=1e-12)


def test_without_a_key_it_forges_nothing_and_with_one_it_finds_that_link(inline):
    settings = PLANNED | {"link.authenticate": True, "link.budget.per_round": 1}
    keyless, keyed = inline(SCENARIO, sweep={"link.stolen_keys": [0, [4]]}, **settings).trials
    assert (keyless.messages["rejected"], keyless.messages["corrupted"]) == (0, 40)
    assert (keyed.truth["hits"][:, 4] == bs.Hit.FORGED).all()


@given(rounds=st.integers(16, 3000), total=st.integers(1, 5000), budget=st.integers(8, 64))
def test_it_keeps_to_its_budget_when_it_spends_a_total_early(rounds, total, budget):
    attack, state, spent = Adaptive(budget=budget), {}, []
    choice = Choice(Budget(per_round=2, total=total), KNOWN.workers, range(1, rounds + 1), ())

    def foresee(state, length):
        spent.append(length)
        pace = state["victims"][1]
        return (bool(pace) and pace[0] == "early",)

    starts = attack.briefings(rounds)
    for start, end in zip(starts, [*starts[1:], rounds + 1], strict=True):
        briefing = Briefing(KNOWN, state, range(start, end), foresee, rounds, choice=choice)
        state = attack.plan(briefing)
    assert state["to_the_end"] == (total < 2 * rounds)
    assert sum(spent) <= budget * rounds


def test_it_saves_a_small_total_for_the_end_where_that_hurts_more(inline):
    settings = {"link.budget": {"per_round": 1, "total": 10}, "rounds": 200}
    settings["server.step.gamma"] = 40  # so long that an early setback is made up
    [planned] = inline(SCENARIO, **PLANNED | settings).trials
    early = settings | {"link.scope": "helpful", "link.attack": {"name": "away", "norm": 1e8}}
    assert np.flatnonzero(planned.truth["corrupted"]).tolist() == list(range(190, 200))
    assert (
        planned.final["distance_sq"] > 10 * inline(SCENARIO, **early).trials[0].final["distance_sq"]
    )


@given(
    total=st.integers(1, 60), per_round=st.integers(1, 5), in_a_row=st.none() | st.integers(1, 3)
)
def test_every_pace_spends_the_whole_total_and_no_faster_than_it_can(total, per_round, in_a_row):
    for pace in paces(Choice(Budget(per_round, total, in_a_row), 5, range(11, 41), ())):
        due = [pace.due(t) for t in range(10, 41)]
        assert (due[-1], due) == (total, sorted(due))
        if pace.timing != "early":
            assert (due[0], np.diff(due).max() <= per_round) == (0, True)


def test_it_lies_in_ambush_where_only_that_harms_and_keeps_to_it():
    def foresee(state, length):
        ambush = (state["prelude"][0], state["move"][0], length) == ("wait", "push lag", 1000)
        return (1 + ambush * 1000 / (1 + abs(state["switch"] - 851)),)

    plan = Adaptive().plan(Briefing(KNOWN, {}, range(1, 32), foresee, 1000))
    assert (plan["move"][0], plan["switch"]) == ("push lag", 851)
    assert Adaptive().plan(Briefing(KNOWN, plan, range(32, 63), None, 1000)) == plan


@pytest.mark.slow
@pytest.mark.parametrize("case", ["swing", "tangent"])
def test_it_does_half_the_harm_of_the_attacks_written_against_track(inline, shared, case):
    path = shared / "cases" / "tracking" / f"{case}.toml"
    by_hand, planned = inline(path).trials, inline(path, link__attack="adaptive").trials
    for theirs, ours in zip(by_hand, planned, strict=True):
        assert ours.final["distance_sq"] >= theirs.final["distance_sq"] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "budget", [{"per_round": 4, "in_a_row": 10}, {"per_round": 8, "total": 300}], ids=str
)
@pytest.mark.parametrize(
    ("rule", "keys"),
    [
        ("mean", True),
        (["recall", "mean"], True),
        (["track", "mean"], False),
        pytest.param(
            ["normalize", "mean"],
            False,
            marks=pytest.mark.xfail(
                reason="longest does up to a fifth more harm", raises=AssertionError, strict=True
            ),
        ),
        ("median", False),
    ],
    ids=str,
)
def test_planned_does_the_harm_of_each_built_in_scope(inline, rule, keys, budget):
    """Its median seed does at least the harm of the other's mildest one, whatever that sends."""
    scenario = {
        "problem": "least-squares",
        "rounds": 300,
        "workers": {"groups": 5},
        "link": {"authenticate": keys, "budget": budget},
        "server": {"aggregate": rule, "step": {"name": "inverse-time", "gamma": 10}},
        "metrics": {"every": 300},
    }

    def harms(scope, p, attack):
        link = {"link.scope": scope, "link.p": p, "link.attack": attack}
        trials = inline(scenario, sweep={"seed": 3}, **link).trials
        return [trial.final["distance_sq"] for trial in trials]

    share = budget["per_round"] / 20
    shares = {"round": 1, "message": 1, "group": 1, "fixed": share, "markov": share}
    shares |= dict.fromkeys(("helpful", "longest", "rotating"), 1)
    attacks = ["adaptive", *(("drop", "hold") if keys else ("sideways", "away"))]
    planned = harms("planned", 1, "adaptive")
    others = {(s, attack): harms(s, p, attack) for s, p in shares.items() for attack in attacks}
    rival = max(others, key=lambda each: min(others[each]))
    assert np.median(planned) >= min(others[rival]), (planned, rival, others[rival])

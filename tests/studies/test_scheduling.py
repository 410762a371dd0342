"""``compare.prune`` and ``compare.widen``, against runs of the whole grid."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.studies.scheduling import needed
from tests.studies import test_fairness

GAMMA = "server.step.gamma"
BASE = test_fairness.BASE | {"compare": {"control": True, "best_of": [GAMMA]}}
TOURNAMENT = {"server.aggregate": ["mean", "median"], "link.attack": ["ipm", "alie", "away"]}
ENDS = st.sampled_from([0.0, 1.0, 1.0, 2.0, 3.0, 50.0, "diverged", "failed"])


@settings(max_examples=60)
@given(st.data(), st.integers(2, 4), st.sampled_from(["median", "mean", "worst"]))
def test_whatever_the_results_the_pruned_table_is_the_whole_one(made_up, data, seeds, by):
    keys = ("rule", "link.attack", "step", "seed")
    places = list(itertools.product("a", "xyz", range(3), range(seeds)))
    ends = [(dict(zip(keys, place, strict=True)), data.draw(ENDS)) for place in places]

    controls = [data.draw(ENDS) for _ in places]

    def so_far(run):
        own = [(s, end if f"t{i}" in run else "pruned") for i, (s, end) in enumerate(ends)]
        return made_up(
            own, [e if f"c{i}" in run else "pruned" for i, e in enumerate(controls)], by=by
        )

    run = set()
    while more := needed(so_far(run), lambda trial: int(trial[1:]) // 7):
        assert not more & run
        run |= more
    assert so_far(run).table("csv") == made_up(ends, controls, by=by).table("csv")


@pytest.mark.parametrize(
    "more",
    [
        {"sweep": TOURNAMENT | {"seed": 3, GAMMA: [0.1, 1, 5, 100]}},
        {"sweep": TOURNAMENT, f"compare.grid.{GAMMA}": [0.1, 1, 5, 100], "compare.by": "worst"},
        {"sweep.seed": 5, f"compare.grid.{GAMMA}": [0.1, 4, 100, 300], "compare.over": 0.2},
    ],
    ids=["swept", "spare seeds", "no tournament"],
)
def test_pruning_runs_fewer_trials_to_the_same_table(inline, more):
    whole, pruned = inline(BASE, **more), inline(BASE, compare__prune=True, **more)
    for kind in "markdown", "csv":
        assert pruned.table(kind) == whole.table(kind)
    assert pruned.frame().equals(whole.frame())
    assert pruned.summary["comparison"]["warnings"] == whole.summary["comparison"]["warnings"]
    statuses = [trial.status for trial in pruned.every_trial()]
    assert set(statuses) == {"finished", "pruned"}
    assert statuses.count("pruned") > len(statuses) / 10


def test_the_retuned_control_of_the_one_scored_seed_is_run_too(inline):
    hopeless = {"link.p": 0.8, "link.attack": "away", f"compare.grid.{GAMMA}": [0.1, 4, 100]}
    whole, pruned = (inline(BASE, compare__prune=prune, **hopeless) for prune in (False, True))
    [entry] = whole.summary["comparison"]["settings"]
    assert entry["chosen"] != entry["best_control"]["chosen"]
    assert pruned.table("csv") == whole.table("csv")


def test_a_pruned_run_can_be_resumed_as_it_is_or_in_full(inline, tmp_path):
    sweep = TOURNAMENT | {"seed": 2, GAMMA: [0.1, 5, 100]}
    first = inline(BASE, tmp_path, sweep=sweep, compare__prune=True)
    skipped = [trial for trial in first.trials if trial.status == "pruned"]
    with pytest.raises(bs.InputError, match="was pruned"):
        skipped[0].x  # noqa: B018
    ran = set(tmp_path.glob("trials/*"))
    assert bs.resume(tmp_path).table() == first.table()
    assert set(tmp_path.glob("trials/*")) == ran
    whole = bs.resume(tmp_path, {"compare.prune": False}, report=False)
    assert {trial.status for trial in whole.every_trial()} == {"finished"}
    assert whole.table() == first.table()


def test_pruning_on_actors_gives_the_same_table(ray_cluster, inline):
    scenario = BASE | {"sweep": {"link.attack": ["ipm", "alie"], "seed": 2, GAMMA: [0.1, 5, 100]}}
    assert bs.run(scenario, {"compare.prune": True}).table("csv") == inline(scenario).table("csv")


def tried(result):
    return sorted({t.settings[GAMMA] for t in result.every_trial() if GAMMA in t.settings})


@pytest.mark.parametrize("where", [f"sweep.{GAMMA}", f"compare.grid.{GAMMA}"])
@pytest.mark.parametrize("prune", [False, True])
def test_a_grid_grows_until_the_best_is_inside_it(inline, tmp_path, where, prune):
    more = {"sweep.seed": 3, "compare.prune": prune, "compare.by": "mean"}
    result = inline(BASE, tmp_path, compare__widen=6, **{where: [0.1, 0.4]}, **more)
    assert tried(result) == [0.1, 0.4, 1.6, 6.4, 25.6, 102]
    assert not result.summary["comparison"]["warnings"]
    assert result.table("csv") == inline(BASE, **{where: tried(result)}, **more).table("csv")
    assert bs.resume(tmp_path, report=False).table() == result.table()


def test_it_grows_a_bounded_number_of_times_and_then_warns(inline):
    result = inline(BASE, compare__widen=True, **{f"compare.grid.{GAMMA}": [0.001, 0.002]})
    assert tried(result) == [0.001, 0.002, 0.004, 0.008, 0.016]
    assert "0.016, is at the grid's upper edge" in result.summary["comparison"]["warnings"][0]


def test_it_stays_within_what_a_setting_allows(inline):
    compare = {"best_of": ["server.f"], "grid": {"server.f": [2, 4]}, "widen": True}
    link = {"scope": "fixed", "workers": [0, 1, 2, 3], "attack": {"name": "away", "norm": 1e6}}
    result = inline(BASE | {"link": link, "compare": compare})
    assert {t.settings["server.f"] for t in result.candidates} == {2, 4}  # nine rows allow no 8
    assert "4, is at the grid's upper edge" in result.summary["comparison"]["warnings"][0]


def test_each_kind_of_step_in_a_grid_grows_by_itself(inline):
    steps = [{"name": "inverse-time", "gamma": [0.5, 1]}, {"name": "constant", "gamma": [1e-3, 1]}]
    compare = {"control": False, "best_of": ["server.step"], "grid": {"server.step": steps}}
    result = inline(BASE, compare=compare | {"widen": 1}, rounds=5, link__p=0)
    added = {tuple(t.settings["server.step"].values()) for t in result.candidates[4 * 3 :]}
    assert added == {("constant", 1000)}

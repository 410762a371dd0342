import numpy as np
import pytest

from byzantine_sim.server.aggregation import RULES, Pipeline, PreStep, Rule

LINE = [[0], [1], [3], [7], [100]]


@pytest.mark.parametrize(
    ("entries", "n", "most"),
    [
        ("mean", 20, 19),
        ("trimmed-mean", 20, 9),
        ("krum", 20, 8),
        ("krum", 2, -1),
        ("bulyan", 12, 2),
        ("smea", 100, 49),
        (["nnm", "mean"], 20, 9),
        (["bucketing", "trimmed-mean"], 21, 5),
        (["bucketing", "median"], 20, 19),
        ({"name": "dnc", "iterations": 5}, 20, 3),
    ],
)
def test_largest_f(build, entries, n, most):
    pipeline = build(entries)
    assert pipeline.max_f(n) == most
    if most >= 0:
        pipeline.check(n, min(most, 2))
    with pytest.raises(ValueError, match="serves"):
        pipeline.check(n, most + 1)


@pytest.mark.parametrize(
    ("entries", "n", "f", "message"),
    [
        (
            "bulyan",
            12,
            4,
            "bulyan needs at least 4f + 3 = 19 workers for f = 4, and there are 12; "
            "it serves f from 0 to 2",
        ),
        (
            ["bucketing", "krum"],
            8,
            1,
            "krum needs at least 2f + 3 = 5 rows for f = 1, and the steps before it leave 4 of 8; "
            "it serves only f = 0",
        ),
        ("mda", 100, 20, "would not finish; it serves f from 0 to 2"),
        ("smea", 2000, 900, "would not finish; it serves only f = 0"),
        ({"name": "multi-krum", "m": 9}, 10, 2, "m from 1 to n − f = 8"),
        ({"name": "monna", "trusted": 10}, 10, 2, "numbered 0 to 9"),
        ("median", 10, -1, "f is -1, and with 10 workers median serves f from 0 to 9"),
    ],
)
def test_refusals_give_the_allowed_range(build, entries, n, f, message):
    with pytest.raises(ValueError, match=r"serves|numbered") as refusal:
        build(entries).check(n, f)
    assert str(refusal.value).endswith(message)


@pytest.mark.parametrize("entries", [[], ["nnm"], ["median", "mean"]])
def test_a_pipeline_ends_in_its_only_rule(build, entries):
    with pytest.raises(ValueError, match="last entry"):
        build(entries)


@pytest.mark.parametrize(
    ("entries", "tolerance", "uses_f"),
    [
        (["mean"], 0, False),
        (["nnm", "mean"], 0, True),
        (["bucketing", "mean"], 0, False),
        (["temporal", "mean"], 0, False),
        (["median"], 9, False),
        (["geometric-median"], 9, False),
        (["majority-sign"], 9, False),
        (["centered-clipping"], 9, False),
        (["bucketing", "median"], 4, False),
        (["normalize", "mean"], 9, False),
        (["bucketing", "clip", "mean"], 4, False),
        (["arc", "mean"], 2, True),
        (["normalize", "krum"], 2, True),
        (["nnm", "median"], 2, True),
    ],
)
def test_tolerance(build, entries, tolerance, uses_f):
    assert (build(entries).tolerance(20, 2), build(entries).uses_f) == (tolerance, uses_f)


def test_one_bad_row_too_many_gets_through_nnm_into_the_median(run):
    assert run(["nnm", "median"], [[0.0]] * 17 + [[1e9]] * 3, 2).vector > 1e7


def test_too_few_rows_lower_f(run):
    assert run("trimmed-mean", LINE, 4)[:2] == (3, 2)
    assert run("krum", LINE[1:3], 4)[:2] == (1, 0)


def test_a_kept_mixed_row_brings_its_neighbours(run):
    assert run(["nnm", "krum"], LINE[::-1], 1).kept.tolist() == [1, 2, 3, 4]


def test_a_kept_bucket_brings_its_members(run):
    rows = np.eye(11)
    for round in range(10):
        vector, _, kept, _ = run(["bucketing", "cge"], rows, 2, round=round)
        assert kept.tolist() == np.flatnonzero(vector).tolist()
        assert len(kept) == 8


class DropFirstTwo(PreStep):
    def __init__(self, tell):
        self.tell = tell

    def __call__(self, rows, context):
        if self.tell:
            context.keep(np.arange(len(rows)) >= 2)
        return rows[2:]


@pytest.mark.parametrize("tell", [True, False])
def test_a_plug_in_may_drop_rows(run, tell):
    vector, f, kept, _ = run(
        Pipeline([DropFirstTwo(tell), RULES["cge"]()], ["mine", "cge"]), LINE, 2
    )
    assert (vector, f) == (5, 1)
    assert kept.tolist() == [2, 3] if tell else kept is None


def test_a_plug_in_gets_its_own_stream_and_the_workers(run):
    class Draw(Rule):
        def __call__(self, rows, context):
            return np.array([context.rng.random(), context.rng.random(), *context.workers])

    pipeline = Pipeline([DropFirstTwo(True), Draw()], ["drop", "draw"], seed=7)
    draws = np.random.default_rng([7, *b"rule", 1, 5]).random(2)
    assert run(pipeline, LINE[:3], workers=[2, 4, 9], round=5).vector.tolist() == [*draws, 9]
    assert (pipeline.max_f(5), pipeline.tolerance(5, 3), pipeline.uses_f) == (4, 3, True)

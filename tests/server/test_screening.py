import numpy as np
import pytest

import byzantine_sim as bs
from byzantine_sim.server.aggregation import RULES
from byzantine_sim.server.domains import Unconstrained
from byzantine_sim.server.master import Master, Recipe
from byzantine_sim.server.optimizers import GD
from byzantine_sim.server.screening import screen
from byzantine_sim.server.steps import Constant


def trimming_master(f):
    stages = (RULES["trimmed-mean"](),)
    return Master(
        Recipe(stages, ("trimmed-mean",), f, GD(), Constant(1), Unconstrained()), np.zeros(1)
    )


def update(master, values):
    with np.errstate(all="ignore"):
        return master.update(np.array(values, float).reshape(-1, 1), np.arange(len(values)))


def test_f_falls_by_one_for_each_rejected_message():
    master = trimming_master(2)
    screening, aggregate = update(master, [1, 2, np.nan, 6, 10, 100])
    assert (screening.rejected.tolist(), aggregate.f) == ([2], 1)
    assert master.x[0] == pytest.approx(-(2 + 6 + 10) / 3)


def test_too_few_rows_get_the_largest_f_they_allow():
    assert update(trimming_master(2), [1, 2, 9])[1].f == 1


@pytest.mark.parametrize("values", [[], [np.inf, np.nan]])
def test_no_rows_means_no_step(values):
    master = trimming_master(2)
    assert update(master, values)[1] is None
    assert (master.x[0], master.rounds) == (0, 1)


def test_each_workers_newest_valid_message_is_used_if_fresh_enough():
    rows = np.array([[1.0], [2.0], [3.0], [np.nan], [5.0], [6.0]])
    workers, ages = np.array([0, 0, 1, 1, 2, 3]), np.array([2, 0, 1, 0, 3, 0])
    authentic = np.array([True] * 5 + [False])
    used, rejected, stale = screen(rows, workers, 1, authentic, ages, max_staleness=2)
    assert (used.tolist(), rejected.tolist(), stale.tolist()) == ([1, 2], [3, 5], [0, 4])


def test_rows_of_the_wrong_length_are_rejected():
    assert screen(np.ones((2, 3)), np.arange(2), 4).rejected.tolist() == [0, 1]


def test_aggregate_takes_tensors_and_gives_them_back():
    torch = pytest.importorskip("torch")
    rows = torch.tensor([[1.0, 5], [2, 6], [9, torch.nan], [3, 70]], requires_grad=True)
    for dtype in torch.float32, torch.float64, torch.bfloat16:
        median = bs.aggregate("median", rows.to(dtype), f=1)
        assert (median.dtype, median.tolist()) == (dtype, [2, 6])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("medain", np.ones((3, 2))), "Did you mean median"),
        (("bulyan", np.ones((12, 2)), 4), "4f . 3 = 19"),
        (("nnm", np.ones((3, 2))), "must be a rule"),
        (("mean", np.ones(3)), r"\(n, d\) matrix"),
        (("mean", np.ones((3, 2)), -1), "f is -1"),
        (("mean", np.full((3, 2), np.nan)), "No row"),
    ],
)
def test_aggregate_names_what_is_wrong(arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.aggregate(*arguments)

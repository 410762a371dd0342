import numpy as np
import pytest

from byzantine_sim.server.aggregation import RULES
from byzantine_sim.server.domains import Unconstrained
from byzantine_sim.server.master import Master, Recipe
from byzantine_sim.server.optimizers import GD
from byzantine_sim.server.screening import screen
from byzantine_sim.server.steps import Constant


def trimming_master(f):
    rule = {"stages": (RULES["trimmed-mean"](),), "names": ("trimmed-mean",)}
    recipe = Recipe(**rule, f=f, optimizer=GD(), step=Constant(1), domain=Unconstrained())
    return Master(recipe, np.zeros(1))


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

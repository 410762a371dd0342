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


def test_f_falls_by_one_for_each_worker_that_sent_nothing_but_nonsense():
    master = trimming_master(2)
    screening, aggregate = update(master, [1, 2, np.nan, 6, 10, 100])
    assert (screening.rejected.tolist(), aggregate.f) == ([2], 1)
    assert master.x[0] == pytest.approx(-(2 + 6 + 10) / 3)


@pytest.mark.parametrize(
    ("values", "authentic", "ages", "falls"),
    [
        ([5.0], [False], [0], 0),  # a failed tag
        ([np.nan], [False], [0], 0),  # nonsense that anyone could have sent
        ([np.nan], [True], [1], 1),
        ([np.nan, 5.0], [True, True], [1, 0], 0),  # its newer row is used
        ([5.0, np.nan], [True, True], [1, 0], 0),  # its older row is used
        ([np.nan, np.inf], [True, True], [1, 0], 1),  # two messages, one sender
    ],
)
def test_f_falls_only_on_proof(values, authentic, ages, falls):
    rows, workers = np.array([*range(8), *values])[:, None], [*range(8), *[8] * len(values)]
    others = map(np.array, (workers, [True] * 8 + authentic, [0] * 8 + ages))
    assert trimming_master(3).update(rows, *others)[1].f == 3 - falls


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
    used, rejected, stale, _ = screen(rows, workers, 1, authentic, ages, max_staleness=2)
    assert (used.tolist(), rejected.tolist(), stale.tolist()) == ([1, 2], [3, 5], [0, 4])


def test_rows_of_the_wrong_length_are_rejected():
    assert screen(np.ones((2, 3)), np.arange(2), 4).rejected.tolist() == [0, 1]

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from byzantine_sim.numerics.vectors import read_only
from byzantine_sim.server.aggregation import PRE_STEPS, RULES, Pipeline
from byzantine_sim.server.aggregation.stage import Situation
from byzantine_sim.server.screening import screen


class Slope:
    """A root set whose loss is ‖x‖² / 2. At x = 1, rows of ones are honest."""

    def message(self, x, t, gamma, state):
        return x

    def loss(self, x, t, batch_size):
        return float(x @ x) / 2


def _build(entries, seed=0):
    entries = entries if isinstance(entries, list) else [entries]
    tables = [{"name": entry} if isinstance(entry, str) else dict(entry) for entry in entries]
    names = [table.pop("name") for table in tables]
    stages = [(RULES | PRE_STEPS)[name](**table) for name, table in zip(names, tables, strict=True)]
    return Pipeline(stages, names, seed)


def _run(entries, rows, f=0, workers=None, round=0):
    pipeline = entries if isinstance(entries, Pipeline) else _build(entries)
    rows = rows if isinstance(rows, np.ndarray) else np.array(rows, float)
    workers = np.arange(len(rows)) if workers is None else np.array(workers)
    with np.errstate(all="ignore"):
        if (screening := screen(rows, workers, rows.shape[1])) is not None:
            rows, workers, f = screening.leaves(rows, workers, f)
        situation = Situation(np.ones(rows.shape[1], rows.dtype), Slope())
        return pipeline(read_only(rows), f, workers, round, situation=situation)


@pytest.fixture(scope="session")
def build():
    """Make a pipeline from entries written as in ``server.aggregate``."""
    return _build


@pytest.fixture(scope="session")
def run():
    """Screen the rows and give them, read-only, to a pipeline or to such entries."""
    return _run


@pytest.fixture(scope="module", autouse=True)
def _one_blas_thread():
    with threadpool_limits(1, user_api="blas"):
        yield

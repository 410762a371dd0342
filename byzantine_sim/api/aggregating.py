"""Any rule on a matrix of messages, by itself."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from byzantine_sim.engines.process import reproducible_arithmetic
from byzantine_sim.errors import InputError, located
from byzantine_sim.numerics.layers import laid_out
from byzantine_sim.plugins.loading import Loader
from byzantine_sim.scenario.components import Builder
from byzantine_sim.scenario.nesting import plain
from byzantine_sim.server.aggregation import Pipeline
from byzantine_sim.server.aggregation.stage import Situation
from byzantine_sim.server.screening import screen


def aggregate(rule: Any, messages: Any, f: int = 0, *, seed: int = 0) -> Any:
    """Combine the rows of an (n, d) array or tensor into one vector of the same kind.

    ``rule`` is written as ``server.aggregate`` is. Rows that are not finite are left out, and f
    falls by one for each. A rule with a memory starts afresh in every call.

    >>> aggregate("median", np.array([[1.0, 5.0], [2.0, 6.0], [1e300, np.nan], [3.0, 7.0]]))
    array([2., 6.])
    """
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(messages, torch.Tensor):
        rows = messages.detach().cpu()
        narrow = rows.is_floating_point() and rows.element_size() < 4
        vector = aggregate(rule, (rows.float() if narrow else rows).numpy(), f, seed=seed)
        dtype = messages.dtype if messages.is_floating_point() else None
        return torch.from_numpy(vector).to(messages.device, dtype)

    rows = _matrix(messages)
    if not isinstance(f, int | np.integer) or f < 0:
        raise InputError(f"f is {f!r}, and must be a whole number of at least 0.")
    stages = Builder(Loader([Path.cwd()])).stages(plain(rule))
    with located("aggregate"):
        pipeline = Pipeline([s.component for s in stages], [s.name for s in stages], seed)
        pipeline.check(len(rows), int(f))
    for stage in stages:
        if stage.component.needs_root:
            raise InputError(f"{stage.name} needs a model and clean samples, so only a run has it.")
    workers = np.arange(len(rows))
    with reproducible_arithmetic():
        if (screening := screen(rows, workers, rows.shape[1])) is not None:
            rows, workers, f = screening.leaves(rows, workers, f)
        if not len(rows):
            raise InputError("No row of messages is finite.")
        situation = Situation(layers=laid_out([("x", rows.shape[1:])]))
        return pipeline(rows, int(f), workers, 1, situation=situation).vector.copy()


def _matrix(messages: Any) -> Any:
    with located("messages"):
        rows = np.asarray(messages)
    if rows.ndim != 2 or not rows.size or rows.dtype.kind not in "fiub":
        raise InputError(
            f"messages must be an (n, d) matrix of real numbers, and is {rows.dtype} of shape "
            f"{rows.shape}."
        )
    single = rows.dtype.kind == "f" and rows.itemsize <= 4
    return np.ascontiguousarray(rows, np.float32 if single else np.float64)

"""Least squares with 20 workers, d = 100 and the median."""

from pathlib import Path
from typing import Any

import numpy as np

WORKERS, DIMENSION, SAMPLES = 20, 100, 1000
GAMMA = 1e-4


def write_data(folder: Path) -> Path:
    """The file names each sample's worker, so that both sides hold the same shards."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((SAMPLES, DIMENSION))
    y = a @ rng.standard_normal(DIMENSION) + 2.5 * rng.standard_normal(SAMPLES)
    path = folder / "regression.npz"
    np.savez(path, x=a, y=y, owner=np.arange(SAMPLES) % WORKERS)
    return path


def scenario(data: Path, rounds: int, engine: str) -> dict[str, Any]:
    return {
        "rounds": rounds,
        "problem": "least-squares",
        "data": {"name": "npz", "path": str(data)},
        "workers": {"count": WORKERS, "partition": {"name": "by-column", "column": "owner"}},
        "server": {
            "aggregate": "median",
            "optimizer": "gd",
            "step": {"name": "constant", "gamma": GAMMA},
            "domain": "unconstrained",
        },
        "metrics": {"every": rounds},
        "engine": {"name": engine},
    }

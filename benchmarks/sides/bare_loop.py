"""NSM on the quartic under the outward attack, as one would write it without a simulator."""

from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.sides.serving import serve


def run(
    hits: list[bool], dimension: int, start: float, gamma: float, bound: float
) -> dict[str, Any]:
    x, began = np.full(dimension, start), perf_counter()
    for t, hit in enumerate(hits, 1):
        h = np.zeros(dimension)
        h[-1] = 4 * x[-1] ** 3
        if hit:
            h = -x if x.any() else np.ones(dimension)
        if norm := np.sqrt(h @ h):
            x = x - gamma / t * (h / norm)
        x = np.full(dimension, min(max(x.sum() / dimension, -bound), bound))
    return {"seconds": (perf_counter() - began) / len(hits), "x": x.tolist()}


if __name__ == "__main__":
    serve(run)

"""What further seeds cost in memory and on disk, if a model has a frozen base of 100 MB."""

import shutil
from functools import partial

import numpy as np

from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios
from benchmarks.memory import MemoryWatch
from benchmarks.options import Options
from benchmarks.side import Side

_WIDTH, _SAMPLES, _WORKERS = 1024, 128, 4  # the width is that of benchmarks.work.tuning


def run(options: Options) -> None:
    rounds, seeds = options.size((10, 6), (2, 2))
    data, out = options.scratch / "features.npz", options.scratch / "frozen"
    features = np.random.default_rng(0).standard_normal((_SAMPLES, _WIDTH), np.float32)
    np.savez(data, x=features, y=np.arange(_SAMPLES) % 3)

    def measure(engine: str, count: int) -> dict[str, float]:
        scenario = {
            "rounds": rounds,
            "problem": {"name": "torch", "model": "benchmarks.work.tuning:adapted"},
            "data": {"name": "npz", "path": str(data)},
            "workers": {"count": _WORKERS, "batch_size": 8},
            "metrics": {"every": rounds},
            "engine": {"name": engine, "tasks": 1},
            "sweep": {"seed": count},
        }
        with Side("ours") as side, MemoryWatch(side.process) as watch:
            side.ask("run", scenario=scenario, out=out)
        disk = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
        shutil.rmtree(out)
        return {"memory": watch.peak(), "disk": disk / 2**20}

    rows = []
    for engine in "inline", "ray":
        runs = options.alternate(2, {str(n): partial(measure, engine, n) for n in (1, seeds)})
        for key in "memory", "disk":
            one, several = (column(replies, key) for replies in runs.values())
            verdict = Target(1.2, at_most=True).cells(ratios(several, one))
            rows.append([f"{engine}, {key}", middle(one), middle(several), *verdict])
    header = ["Frozen base", "One seed, MiB", f"{seeds} seeds, MiB", "Ratio", "Target", "Verdict"]
    print_table(header, rows)
    print_text(
        f"{rounds} rounds with {_WORKERS} workers and 0.8 MB of adapters. Memory is the peak PSS "
        "of all processes, and the inline trials run in one."
    )

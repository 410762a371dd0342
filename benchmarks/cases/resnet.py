"""A model whose messages dwarf everything else: what the Ray engine adds in time and memory."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios
from benchmarks.memory import MemoryWatch
from benchmarks.options import Options
from benchmarks.phases import print_phases
from benchmarks.side import Side
from benchmarks.work import training

_SAMPLES = 4  # a worker's; so few that the messages count, and not the convolutions


def run(options: Options) -> None:
    model, rounds = options.size(("resnet18", 12), ("cnn", 3))
    data, index = options.scratch / "colour.npz", np.arange(_SAMPLES * training.WORKERS)
    images = np.random.default_rng(0).standard_normal((len(index), 3, 32, 32), np.float32)
    np.savez(data, x=images, y=index % 10, owner=index // _SAMPLES)

    def measure(engine: str) -> dict[str, Any]:
        with Side("ours") as side, MemoryWatch(side.process) as watch:
            reply = side.ask("run", scenario=training.scenario(data, model, rounds, engine))
        return {**reply, "GiB": watch.peak() / 1024}

    runs = options.alternate(2, {name: partial(measure, name) for name in ("inline", "ray")})
    first, *others = column(runs["inline"] + runs["ray"], "hashes")
    require(all(other == first for other in others), "The results depend on the engine.")
    rows = []
    for label, key, most in ("Seconds per round", "seconds", 1.2), ("Peak memory, GiB", "GiB", 1.4):
        inline, ray = (column(replies, key) for replies in runs.values())
        verdict = Target(most, at_most=True).cells(ratios(ray, inline))
        rows.append([label, middle(inline), middle(ray), *verdict])
    print_table([f"`{model}`", "Inline", "Ray", "Ratio", "Target", "Verdict"], rows)
    print_text(
        f"{rounds} rounds of the networks' work, with batches of {_SAMPLES}. Both include "
        "checkpoints, and end with the same bits."
    )
    print_phases(runs)

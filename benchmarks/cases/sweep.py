"""A sweep of many small trials on one core and on two."""

import os
from functools import partial
from typing import Any

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios
from benchmarks.options import Options
from benchmarks.side import Side


def run(options: Options) -> None:
    if len(os.sched_getaffinity(0)) < 2:
        print_text("Skipped: it needs two cores.")
        return
    seeds, rounds = options.size((40, 10_000), (2, 100))
    sweep = {"link.p": [0.1, 0.2, 0.2303, 0.2503, 0.4], "seed": seeds}
    overrides = {"rounds": rounds, "sweep": sweep, "compare": False}

    def measure(cores: int) -> Any:
        with Side("ours", cores=cores) as side:
            return side.ask("run", scenario="paper-threshold", overrides=overrides)

    runs = options.alternate(3, {"one": partial(measure, 1), "two": partial(measure, 2)})
    first, *others = column(runs["one"] + runs["two"], "hashes")
    require(all(other == first for other in others), "The results depend on the core count.")
    one, two = (column(replies, "wall") for replies in runs.values())
    print_table(
        ["Inline sweep", "One core, s", "Two cores, s", "Speed-up", "Target", "Verdict"],
        [
            [
                f"{len(first)} trials of `paper-threshold`, {rounds:,} rounds each",
                *(middle(seconds) for seconds in (one, two)),
                *Target(1.6).cells(ratios(one, two)),
            ]
        ],
    )
    print_text("Wall time, with Ray's start and stop. Every trial has the same `x_sha256` on both.")

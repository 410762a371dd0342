"""What the inline engine adds to a round that has almost nothing to compute."""

from functools import partial

import numpy as np

import byzantine_sim as bs
from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text
from benchmarks.options import Options
from benchmarks.phases import print_phases
from benchmarks.side import Side

_DIMENSION, _START, _GAMMA, _BOUND = 10, 5.0, 200.0, 10.0


def run(options: Options) -> None:
    rounds = options.size(60_000, 500)
    scenario = {
        "rounds": rounds,
        "problem": {"name": "quartic", "dimension": _DIMENSION, "start": _START},
        "workers": {"count": 1},
        "link": {"scope": "round", "p": 0.2, "attack": "outward"},
        "server": {
            "optimizer": "nsm",
            "step": {"name": "inverse-time", "gamma": _GAMMA},
            "domain": {"name": "diagonal", "low": -_BOUND, "high": _BOUND},
        },
        "metrics": {"every": rounds},
        "engine": {"name": "inline"},
    }
    [reference] = bs.run(scenario).trials
    hits = (reference.truth["corrupted"] > 0).tolist()
    problem = {"dimension": _DIMENSION, "start": _START, "gamma": _GAMMA, "bound": _BOUND}
    with Side("ours") as ours, Side("bare_loop") as loop:
        runs = options.alternate(
            3,
            {
                "inline": partial(ours.ask, "run", scenario=scenario),
                "loop": partial(loop.ask, "run", hits=hits, **problem),
            },
        )
    gap = np.abs(column(runs["loop"], "x") - reference.x).max()
    require(gap < 1e-9, f"The bare loop ends {gap:.1e} from the engine.")

    mine, bare = (column(replies, "seconds") for replies in runs.values())
    extra = [1e6 * (a - b) for a, b in zip(mine, bare, strict=True)]
    print_table(
        ["Per round", "Inline, µs", "Bare NumPy loop, µs", "Overhead", "Target", "Verdict"],
        [
            [
                "`quartic`, one worker, `outward`, p = 0.2, NSM",
                *(middle(seconds, 1e6) for seconds in (mine, bare)),
                *Target(25, at_most=True, unit=" µs").cells(extra),
            ]
        ],
    )
    print_text(
        "The loop is handed the corrupted rounds, and screens and records nothing. After "
        f"{rounds:,} rounds it ends within {gap:.0e} of the engine."
    )
    print_phases({"inline": runs["inline"]})

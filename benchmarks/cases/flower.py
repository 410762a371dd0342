"""Least squares on Ray against Flower's simulation, as it ships and with faster polling."""

from functools import partial
from statistics import median

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios, spread
from benchmarks.options import Options
from benchmarks.peers import FLOWER
from benchmarks.phases import print_phases
from benchmarks.side import Side
from benchmarks.work import regression

# Polling takes the cores too, so the shortest interval need not be the fastest.
_SHORT_POLLS = {"20 ms": 0.02, "5 ms": 0.005}


def run(options: Options) -> None:
    # Flower's number of rounds would be over too soon to time on our side.
    their_rounds, our_rounds = options.size((25, 600), (3, 20))
    data, saved = regression.write_data(options.scratch), options.scratch / "x.npy"
    with Side("ours") as ours, Side("flower_server", FLOWER) as flower:
        flower.ask("run", data=data, rounds=1)
        ours.ask("start_ray")
        ours.ask("run", scenario=regression.scenario(data, their_rounds, "ray"), save=saved)
        timed = regression.scenario(data, our_rounds, "ray")
        theirs = partial(flower.ask, "run", data=data, rounds=their_rounds)
        patched = {name: partial(theirs, interval=poll) for name, poll in _SHORT_POLLS.items()}
        runs = options.alternate(
            3, {"ours": partial(ours.ask, "run", scenario=timed), "shipped": theirs, **patched}
        )
    our_runs = runs.pop("ours")
    gap = np.abs([column(replies, "x") for replies in runs.values()] - np.load(saved)).max()
    require(gap < 1e-9, f"After {their_rounds} rounds, Flower's x is {gap:.1e} from ours.")

    mine, shipped = column(our_runs, "seconds"), column(runs.pop("shipped"), "seconds")
    short = {name: column(replies, "seconds") for name, replies in runs.items()}
    ms, verdict = middle(mine, 1e3), Target(30).cells(ratios(shipped, mine))
    rows = [["Flower as it ships, polling every 100 ms", ms, middle(shipped, 1e3), *verdict]]
    for name, seconds in short.items():
        speed_up = spread(ratios(seconds, mine))
        rows.append([f"Flower patched to poll every {name}", ms, middle(seconds, 1e3), speed_up])
    sides = ["Ours on Ray, ms", "Flower, ms"]
    print_table(["Least squares, median", *sides, "Speed-up", "Target", "Verdict"], rows)
    waiting = [100 * (1 - ratio) for ratio in ratios(min(short.values(), key=median), shipped)]
    print_text(
        "Times are per round, with 20 workers and d = 100. The better of the short intervals "
        f"removes {spread(waiting, '%')} of Flower's round. After {their_rounds} rounds, the two "
        f"sides' parameters differ by at most {gap:.0e}."
    )
    print_phases({"Ray": our_runs})

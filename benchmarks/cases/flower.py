"""Least squares on Ray against Flower's simulation, as it ships and with faster polling."""

from functools import partial

import numpy as np

from benchmarks.errors import require
from benchmarks.options import Options
from benchmarks.peers import FLOWER
from benchmarks.phases import print_phases
from benchmarks.side import Side
from benchmarks.tables import Target, column, middle, print_table, print_text, ratios, spread
from benchmarks.work import regression

_SHORT_POLL = 0.005  # much shorter, and the polling itself takes the cores


def run(options: Options) -> None:
    # Flower's number of rounds would be over too soon to time on our side.
    their_rounds, our_rounds = options.size((25, 600), (3, 20))
    data, saved = regression.write_data(options.scratch), options.scratch / "x.npy"
    with Side("ours") as ours, Side("flower_server", FLOWER) as flower:
        flower.ask("run", data=data, rounds=1)
        ours.ask("start_ray")
        ours.ask("run", scenario=regression.scenario(data, their_rounds, "ray"), save=saved)
        theirs = partial(flower.ask, "run", data=data, rounds=their_rounds)
        runs = options.alternate(
            3,
            {
                "ours": partial(
                    ours.ask, "run", scenario=regression.scenario(data, our_rounds, "ray")
                ),
                "shipped": theirs,
                "short": partial(theirs, interval=_SHORT_POLL),
            },
        )
    gap = np.abs(column(runs["shipped"] + runs["short"], "x") - np.load(saved)).max()
    require(gap < 1e-9, f"After {their_rounds} rounds, Flower's x is {gap:.1e} from ours.")

    mine, shipped, short = (column(replies, "seconds") for replies in runs.values())
    print_table(
        ["Least squares, median", "Ours on Ray, ms", "Flower, ms", "Speed-up", "Target", "Verdict"],
        [
            [
                "Flower as it ships, polling every 100 ms",
                *(middle(seconds, 1e3) for seconds in (mine, shipped)),
                *Target(30).cells(ratios(shipped, mine)),
            ],
            [
                f"Flower patched to poll every {1e3 * _SHORT_POLL:g} ms",
                *(middle(seconds, 1e3) for seconds in (mine, short)),
                spread(ratios(short, mine)),
            ],
        ],
    )
    waiting = [100 * (1 - ratio) for ratio in ratios(short, shipped)]
    print_text(
        f"Times are per round, with 20 workers and d = 100. Faster polling removes "
        f"{spread(waiting, '%')} of Flower's round. After {their_rounds} rounds, the two sides' "
        f"parameters differ by at most {gap:.0e}."
    )
    print_phases({"Ray": runs["ours"]})

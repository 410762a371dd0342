"""What a round on Ray costs beyond Ray itself, and what more trials add to it."""

from functools import partial

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios, spread
from benchmarks.options import Options
from benchmarks.phases import print_phases
from benchmarks.side import Side
from benchmarks.work import regression

_ACTORS = 2


def run(options: Options) -> None:
    rounds = options.size(500, 10)
    scenario = regression.scenario(regression.write_data(options.scratch), rounds, "ray")
    shape = {"workers": regression.WORKERS, "dimension": regression.DIMENSION}
    layout = {"engine.actors": _ACTORS}
    six = {**layout, "rounds": rounds, "metrics.every": rounds, "compare": False}
    one = {**six, "server.optimizer": "nsm"}
    with Side("ours") as side:
        side.ask("start_ray")
        ask = partial(side.ask, "run")
        runs = options.alternate(
            3,
            {
                "empty": partial(side.ask, "empty_round", actors=_ACTORS, rounds=rounds, **shape),
                "median": partial(ask, scenario=scenario, overrides=layout),
                "one trial": partial(ask, scenario="paper-linear", overrides=one),
                "six trials": partial(ask, scenario="paper-linear", overrides=six),
            },
        )
    empty = runs.pop("empty")
    alone, together = runs["one trial"][0]["hashes"], runs["six trials"][0]["hashes"]
    require((len(alone), len(together)) == (1, 6), "paper-linear did not run one and six trials.")
    require(alone[0] == together[0], "NSM ends elsewhere in the sweep than by itself.")

    median, single, swept = (column(replies, "seconds") for replies in runs.values())
    print_table(
        ["On Ray", "ms per round", "Against", "ms per round", "Cost", "Target", "Verdict"],
        [
            [
                *("Least squares, median", middle(median, 1e3), "empty actors", middle(empty, 1e3)),
                *Target(1.3, at_most=True).cells(ratios(median, empty)),
            ],
            [
                *("`paper-linear`, six trials", middle(swept, 1e3), "one", middle(single, 1e3)),
                *Target(2.5, at_most=True).cells(ratios(swept, single)),
            ],
        ],
    )
    whole = ratios(column(runs["six trials"], "wall"), column(runs["one trial"], "wall"))
    print_text(
        f"A master, a link and {_ACTORS} worker actors, all on one cluster. With the actors' "
        f"start, six trials of {rounds} rounds take {spread(whole)} as long as one. NSM ends with "
        "the same bits in both."
    )
    print_phases(runs)

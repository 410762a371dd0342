"""The time from a command to its first result, and the memory of all its processes."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import column, number, print_table, print_text, ratios, spread
from benchmarks.memory import MemoryWatch
from benchmarks.options import Options
from benchmarks.peers import BYZFL, FLOWER, Peer
from benchmarks.side import Side
from benchmarks.work import regression, training

_REPEATS = 2


class _Entrant(NamedTuple):
    program: str
    peer: Peer | None
    play: Callable[[Side, int], Any]  # so many rounds, giving the parameters
    prepare: Callable[[Side], Any] = lambda side: None


def run(options: Options) -> None:
    rounds, saved = options.size(20, 2), options.scratch / "x.npy"
    table = regression.write_data(options.scratch)
    images = training.write_data(options.scratch, options.mnist)
    setup = training.byzfl_setup(images, "mlp", rounds + 1, training.start(images, "mlp"))

    def ours(scenario: Callable[[int, str], dict[str, Any]]) -> dict[str, _Entrant]:
        def play(engine: str, side: Side, count: int) -> Any:
            side.ask("run", scenario=scenario(count, engine), save=saved)
            return np.load(saved)

        return {
            "Ours, inline": _Entrant("ours", None, partial(play, "inline")),
            "Ours, Ray": _Entrant("ours", None, partial(play, "ray"), lambda s: s.ask("start_ray")),
        }

    def flower(side: Side, count: int) -> Any:
        return np.array(side.ask("run", data=table, rounds=count)["x"])

    def byzfl(side: Side, count: int) -> Any:
        side.ask("train", rounds=count)
        side.ask("accuracy", save=saved)
        return np.load(saved)

    least_squares = ours(partial(regression.scenario, table))
    mlp = ours(partial(training.scenario, images, "mlp"))
    if options.with_peers:
        least_squares["Flower"] = _Entrant("flower_server", FLOWER, flower)
        mlp["ByzFL"] = _Entrant("byzfl_training", BYZFL, byzfl, lambda s: s.ask("prepare", **setup))
    _compare(options, "Least squares", least_squares, rounds)
    _compare(options, "MLP", mlp, rounds)
    print_text(
        "From starting Python to the result of a one-round run, without the shutdown; all sides' "
        f"results agree. Memory is the peak PSS of the process tree over {rounds} more rounds."
    )


def _compare(options: Options, title: str, entrants: dict[str, _Entrant], rounds: int) -> None:
    memory: dict[str, float] = {}

    def measure(name: str) -> dict[str, Any]:
        entrant, began = entrants[name], perf_counter()
        with Side(entrant.program, entrant.peer) as side:
            entrant.prepare(side)
            x = entrant.play(side, 1)
            seconds = perf_counter() - began
            if name not in memory:  # afterwards, since watching would slow the start
                with MemoryWatch(side.process) as watch:
                    entrant.play(side, rounds)
                memory[name] = watch.peak()
        return {"seconds": seconds, "x": x}

    runs = options.alternate(_REPEATS, {name: partial(measure, name) for name in entrants})
    *_, last = runs
    rows = []
    for name, replies in runs.items():
        gap = np.abs(replies[0]["x"] - runs[last][0]["x"]).max()
        require(gap < 1e-6, f"{title}: the first results of {name} and {last} are {gap:.1e} apart.")
        seconds = column(replies, "seconds")
        relative = spread(ratios(seconds, column(runs[last], "seconds"))) if name != last else ""
        rows.append([name, spread(seconds, " s"), relative, number(memory[name])])
    print_table([title, "First result", f"Relative to {last}", "Peak memory, MiB"], rows)

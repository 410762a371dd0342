"""How time and memory grow with the workers, the dimension and the rounds."""

from functools import partial
from typing import Any, NamedTuple

from benchmarks.cases import long_runs
from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, number, print_table, print_text, ratios
from benchmarks.memory import MemoryWatch
from benchmarks.options import Options
from benchmarks.phases import PHASES, phase_cells
from benchmarks.side import Side

_SAMPLES_PER_WORKER = 5
_ALLOWANCE = 1.2  # ten times the size may cost twelve times as much


class _Size(NamedTuple):
    workers: int
    dimension: int
    rounds: int


# Larger rounds are repeated less often, so that each size takes about as long.
_SERIES = {
    "workers": [(20, 100, 150), (200, 100, 120), (2000, 100, 60), (10_000, 100, 25)],
    "dimension": [(20, 100, 150), (20, 1000, 120), (20, 10_000, 60), (20, 100_000, 15)],
    "rounds": [(20, 100, 80), (20, 100, 800)],
}
_QUICK_SERIES = {
    "workers": [(20, 100, 3), (200, 100, 3)],
    "rounds": [(20, 100, 3), (20, 100, 30)],
}


def run(options: Options) -> None:
    for axis, series in options.size(_SERIES, _QUICK_SERIES).items():
        sizes = [_Size(*size) for size in series]
        on_ray, inline = (_series(options, axis, sizes, engine) for engine in ("ray", "inline"))
        require(on_ray == inline, f"The engines' results differ as the {axis} grow.")
    print_text(
        f"Least squares with `mean` and {_SAMPLES_PER_WORKER} samples a worker; 20 workers and "
        "d = 100 where not varied. Times are the run's own summary, without start-up and "
        "evaluation. Growth is from the row above, and memory is the peak PSS of all processes. "
        "Both engines end with the same bits at every size."
    )
    long_runs.run(options)


def _scenario(size: _Size, engine: str) -> dict[str, Any]:
    samples = _SAMPLES_PER_WORKER * size.workers
    return {
        "rounds": size.rounds,
        "problem": {"name": "least-squares", "dimension": size.dimension, "samples": samples},
        "workers": {"count": size.workers},
        "server": {"aggregate": "mean", "optimizer": "nsm", "step": "inverse-time"},
        "metrics": {"every": size.rounds},
        "engine": {"name": engine},
    }


def _series(options: Options, axis: str, sizes: list[_Size], engine: str) -> list[list[str]]:
    """Prints one table, and gives the hashes of the results."""
    memory: dict[_Size, float] = {}

    def measure(size: _Size) -> Any:
        ask = partial(side.ask, "run", scenario=_scenario(size, engine))
        if size in memory:
            return ask()
        # Only in the first pass, which goes upwards in a new process: no larger run has left
        # anything behind, and the median drops the repeat that watching has slowed.
        with MemoryWatch(side.process) as watch:
            reply = ask()
        memory[size] = watch.peak()
        return reply

    with Side("ours") as side:
        if engine == "ray":
            side.ask("start_ray")
        runs = options.alternate(3, {str(size): partial(measure, size) for size in sizes})

    rows = []
    for before, size in zip([None, *sizes], sizes, strict=False):
        replies = runs[str(size)]
        seconds = column(replies, "sum")
        row = [f"{getattr(size, axis):,}", middle(seconds, 1e3), *phase_cells(replies)]
        row.append(number(memory[size]))
        if before:
            factor = getattr(size, axis) / getattr(before, axis)
            target = Target(_ALLOWANCE * factor, at_most=True)
            growth = ratios(seconds, column(runs[str(before)], "sum"))
            time, bound, time_verdict = target.cells(
                [factor * ratio for ratio in growth] if axis == "rounds" else growth
            )
            space = memory[size] / memory[before]
            verdict = time_verdict if space <= target.bound else "MISSED"
            row += [time, f"{number(space)}x", bound, verdict]
        rows.append(row)
    label = f"{'Ray' if engine == 'ray' else 'Inline'}: {axis}"
    judged = ["Time grew", "Memory grew", "Target", "Verdict"]
    print_table([label, "ms per round", *PHASES, "MiB", *judged], rows)
    return [replies[0]["hashes"] for replies in runs.values()]

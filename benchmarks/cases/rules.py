"""The aggregation rules by themselves, against the better of ByzFL's two back ends."""

from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import Target, middle, print_table, print_text, ratios
from benchmarks.options import Options
from benchmarks.peers import BYZFL
from benchmarks.side import Side


class _Rule(NamedTuple):
    label: str
    ours: Any
    theirs: str
    same_definition: bool = True


_RULES = [
    _Rule("median", "median", "Median"),
    _Rule("trimmed mean", "trimmed-mean", "TrMean"),
    _Rule("Krum", "krum", "Krum", same_definition=False),
    _Rule("Multi-Krum", "multi-krum", "MultiKrum", same_definition=False),
    _Rule("NNM, then mean", ["nnm", "mean"], "NNM"),
    _Rule("mean around median", "mean-around-median", "Meamed"),
]
_BACK_ENDS = "NumPy", "torch"


def run(options: Options) -> None:
    dimension = options.size(79_510, 500)
    with Side("our_rules") as ours, Side("byzfl_rules", BYZFL) as byzfl:
        for n, f in (20, 4), (100, 20):
            work = {"messages": _write_messages(options.scratch, n, dimension), "f": f}
            rows, speed_ups = [], []
            for rule in _RULES:
                cells, speed_up = _compare(options, ours, byzfl, rule, work)
                rows.append(cells)
                speed_ups.append(speed_up)
            means = [geometric_mean(repeat) for repeat in zip(*speed_ups, strict=True)]
            rows.append(["geometric mean", "", "", "", "", *Target(3).cells(means)])
            sides = ["Ours, ms", "ByzFL, ms", "Its back end", "Answer"]
            print_table([f"n = {n}, f = {f}", *sides, "Speed-up", "Target", "Verdict"], rows)
    print_text(
        f"d = {dimension:,} in float32. Ours is `bs.aggregate`, with its checks and screening. "
        "ByzFL's Krum and Multi-Krum count n − f − 1 neighbours and ours n − f − 2, so their "
        "answers need not be the same."
    )


def _write_messages(folder: Path, n: int, dimension: int) -> Path:
    """Rows of unlike lengths, or all distances would tie within the rounding of float32."""
    rng = np.random.default_rng(n)
    rows = rng.standard_normal((n, dimension)) * rng.permutation(np.linspace(1, 3, n))[:, None]
    path = folder / f"messages-{n}.npy"
    np.save(path, rows.astype(np.float32))
    return path


def _compare(
    options: Options, ours: Side, byzfl: Side, rule: _Rule, work: dict[str, Any]
) -> tuple[list[str], list[float]]:
    our_file, their_file = options.scratch / "ours.npy", options.scratch / "theirs.npy"
    mine = partial(ours.ask, rule=rule.ours, **work)
    theirs = partial(byzfl.ask, rule=rule.theirs, **work)
    at_least = options.size(0.1, 0.0)
    mine("answer", save=our_file)
    same, trials = True, {}
    for back_end in _BACK_ENDS:
        theirs("answer", back_end=back_end, save=their_file)
        # A few coordinates have two values equally far from the median, and either may be kept.
        same &= np.isclose(np.load(our_file), np.load(their_file), atol=1e-4).mean() > 0.999
        trials[back_end] = theirs("time", back_end=back_end, at_least=at_least)
    require(same or not rule.same_definition, f"{rule.label}: ByzFL's answer is not ours.")

    contenders = [name for name in _BACK_ENDS if trials[name] <= 2 * min(trials.values())]
    measures = {
        name: partial(theirs, "time", back_end=name, at_least=at_least) for name in contenders
    }
    seconds = options.alternate(5, {"ours": partial(mine, "time", at_least=at_least), **measures})
    better = min(contenders, key=lambda name: np.median(seconds[name]))
    speed_up = ratios(seconds[better], seconds["ours"])
    times = middle(seconds["ours"], 1e3), middle(seconds[better], 1e3)
    answer = "same" if same else "differs by definition"
    return [rule.label, *times, better, answer, *Target(1).cells(speed_up)], speed_up

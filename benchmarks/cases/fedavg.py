"""Plain FedAvg on the CNN against pfl, from the same start and on the same batches."""

from functools import partial

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios
from benchmarks.options import Options
from benchmarks.peers import PFL
from benchmarks.phases import print_phases
from benchmarks.side import Side
from benchmarks.work import training

_STEPS, _RATE = 4, 0.05
_PARAMETER_GAP = 0.05  # rounding differs, and now and then flips a ReLU


def run(options: Options) -> None:
    rounds = options.size(10, 3)
    data = training.write_data(options.scratch, options.mnist)
    start, script = training.start(data, "Cnn"), options.scratch / "fedavg.npz"
    batches = training.picks(rounds * _STEPS).reshape(training.WORKERS, rounds, -1)
    np.savez(script, start=start, batches=batches)
    scenario = training.scenario(data, "Cnn", rounds, "inline")
    del scenario["link"]
    scenario["workers"] |= {"momentum": 0, "local_steps": _STEPS}
    scenario["server"] = {"optimizer": "gd", "step": {"name": "constant", "gamma": _RATE}}
    work = {"data": data, "script": script, "batch": training.BATCH, "rate": _RATE}
    layouts = {"pfl, one process": 1, "pfl, a process for each core": 2}
    saved = {name: options.scratch / f"{i}.npy" for i, name in enumerate(["ours", *layouts])}
    with Side("ours") as ours, Side("pfl_training", PFL) as pfl:
        measures = {
            name: partial(pfl.ask, "run", processes=count, save=saved[name], **work)
            for name, count in layouts.items()
        }
        measures["ours"] = partial(ours.ask, "run", scenario=scenario, save=saved["ours"])
        runs = options.alternate(3, measures)

    x, mine = np.load(saved["ours"]), column(runs["ours"], "seconds")
    rows, gaps = [["Ours, inline", middle(mine, 1e3)]], []
    for name in layouts:
        gaps.append(np.linalg.norm(np.load(saved[name]) - x) / np.linalg.norm(x - start))
        require(gaps[-1] <= _PARAMETER_GAP, f"{name} ends {gaps[-1]:.1%} of the way from us.")
        rows.append([name, middle(runs[name], 1e3), *Target(1).cells(ratios(runs[name], mine))])
    print_table(["FedAvg", "ms per round", "Our speed-up", "Target", "Verdict"], rows)
    print_text(
        f"Both train the user's CNN for {rounds} rounds: 20 workers, {_STEPS} local steps, batch "
        f"25, no attack. The final parameters differ by {max(gaps):.0e} of the distance travelled."
    )
    print_phases({"inline": runs["ours"]})

"""A round of ``workers.train`` on the CNN, against the same function in plain PyTorch."""

from functools import partial

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios
from benchmarks.options import Options
from benchmarks.side import Side
from benchmarks.work import training

_STEPS = 4
_PARAMETER_GAP = 0.1  # rounding differs, and Adam takes a full step on the smallest gradient
_LAYOUTS = {
    ("Cnn", 1): ["inline"],
    ("Cnn", 2): ["inline", "ray"],
    ("DropoutCnn", 2): ["inline", "ray"],
}


def run(options: Options) -> None:
    rounds = options.size(10, 3)
    data = training.write_data(options.scratch, options.mnist)
    start, script = training.start(data, "Cnn"), options.scratch / "own-loop.npz"
    batches = training.picks(rounds * _STEPS).reshape(training.WORKERS, rounds, _STEPS, -1)
    np.savez(script, start=start, batches=batches)
    rows, gaps = [], []
    for (model, cores), engines in _LAYOUTS.items():
        saved = {name: options.scratch / f"{name}.npy" for name in ["plain", *engines]}
        with Side("ours", cores=cores) as ours, Side("plain_fedavg", cores=cores) as plain:
            work = {"data": data, "script": script, "model": model, "save": saved["plain"]}
            measures = {"plain": partial(plain.ask, "run", **work)}
            for engine in engines:
                scenario = training.scenario(data, model, rounds, engine)
                del scenario["link"]
                scenario["workers"] |= {"momentum": 0, "local_steps": _STEPS}
                scenario["workers"]["train"] = "benchmarks.work.tuning:train"
                scenario["server"] = {"optimizer": "gd", "step": "constant"}
                measures[engine] = partial(ours.ask, "run", scenario=scenario, save=saved[engine])
            runs = options.alternate(3, measures)
        for engine in engines:
            mine, x = column(runs[engine], "seconds"), np.load(saved[engine])
            verdict = Target(1.1, at_most=True).cells(ratios(mine, runs["plain"]))
            rows.append(
                [
                    f"{model}, {engine}",
                    str(cores),
                    middle(mine, 1e3),
                    middle(runs["plain"], 1e3),
                    *verdict,
                ]
            )
            if model == "Cnn":  # the two sides draw different dropout masks
                gaps.append(np.linalg.norm(np.load(saved["plain"]) - x) / np.linalg.norm(x - start))
    require(max(gaps) <= _PARAMETER_GAP, f"The plain loop ends {max(gaps):.1%} of the way from us.")
    header = ["`workers.train`", "Cores", "Ours, ms", "Plain, ms", "Ratio", "Target", "Verdict"]
    print_table(header, rows)
    print_text(
        f"{rounds} rounds of FedAvg: 20 workers, {_STEPS} steps of AdamW, batch 25, no attack. Our "
        "time includes the messages that are computed twice. Without dropout, the final "
        f"parameters differ by {max(gaps):.0e} of the distance travelled."
    )

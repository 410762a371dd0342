"""Whether memory stays flat over a long run. A part of the scaling benchmark."""

import math
from typing import Any

from benchmarks.markdown import Target, number, print_table, print_text
from benchmarks.memory import MemoryWatch
from benchmarks.options import Options
from benchmarks.side import Side
from benchmarks.work import regression, training

_FLAT = Target(1.1, at_most=True)


def run(options: Options) -> None:
    inline_rounds, ray_rounds = options.size((100_000, 2000), (8000, 10))
    table = regression.write_data(options.scratch)
    images = training.write_data(options.scratch, options.mnist)
    with Side("ours") as side:
        scenario = regression.scenario(table, inline_rounds, "inline")
        rows = [_watch(options, side, "Least squares, inline", scenario)]
    with Side("ours") as side:
        side.ask("start_ray")
        scenario = training.scenario(images, "mlp", ray_rounds, "ray")
        rows.append(_watch(options, side, "MLP, Ray", scenario))
        spilled = side.ask("has_spilled")
    verdict = ["some", "none", "MISSED"] if spilled else ["none", "none", "met"]
    rows.append(["MLP, Ray: objects spilled to disk", "", "", "", *verdict])
    sizes = ["First fifth, MiB", "Afterwards, MiB"]
    print_table(["Long run", "Rounds", *sizes, "Growth", "Target", "Verdict"], rows)
    print_text(
        "Peak PSS of all processes, with a run folder and the default evaluations; afterwards "
        "includes writing the results."
    )


def _watch(options: Options, side: Side, label: str, scenario: dict[str, Any]) -> list[str]:
    del scenario["metrics"]
    scenario["server"]["aggregate"] = "mean"
    rounds, out = scenario["rounds"], options.scratch / f"long-{scenario['engine']['name']}"
    with MemoryWatch(side.process) as watch:
        marks = side.ask("run", scenario=scenario, out=out)["marks"]
    fifth = next(at for at, done in marks if done >= rounds / 5)
    # From the first report on, or a peak while loading could hide later growth.
    early, late = watch.peak(marks[0][0], fifth), watch.peak(fifth)
    if math.isnan(early):
        return [label, f"{rounds:,}", "too short to tell", number(late)]
    return [label, f"{rounds:,}", number(early), number(late), *_FLAT.cells([late / early])]

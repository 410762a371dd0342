"""Robust training of a network against ByzFL, from the same start and on the same batches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.errors import require
from benchmarks.markdown import Target, column, middle, print_table, print_text, ratios, spread
from benchmarks.options import Options
from benchmarks.peers import BYZFL
from benchmarks.phases import print_phases
from benchmarks.side import Side
from benchmarks.work import training

_REPEATS = 5
_BUILT_IN, _PLAIN, _DROPOUT = "inline, built in", "inline, no shortcuts", "inline, dropout"
# Rounding differs, and now and then flips a ReLU or a choice of neighbours.
_ACCURACY_GAP, _PARAMETER_GAP = 0.02, 0.2


def run_mlp(options: Options) -> None:
    _compare(options, "mlp", options.size(200, 4), {"inline": Target(10), "Ray": Target(6)})


def run_cnn(options: Options) -> None:
    _compare(options, "cnn", options.size(30, 2), {"inline": Target(4.5), "Ray": Target(2.5)})


def _compare(options: Options, model: str, length: int, targets: dict[str, Target]) -> None:
    # We train afresh in every repeat. ByzFL spreads one training over them, after a warm-up round.
    repeats = options.repeat_count(_REPEATS)
    stretch = max(length // repeats, 1)
    rounds = 1 + repeats * stretch
    data = training.write_data(options.scratch, options.mnist)
    start = training.start(data, model)
    saved = {name: options.scratch / f"{name}.npy" for name in ("inline", "Ray", "ByzFL")}
    with (
        Side("ours") as inline,
        Side("ours") as on_ray,
        Side("byzfl_training", BYZFL) as byzfl,
    ):
        on_ray.ask("start_ray")
        byzfl.ask("prepare", **training.byzfl_setup(data, model, rounds, start))
        byzfl.ask("train", rounds=1)

        def ours(side: Side, model: str, engine: str = "inline", **more: Any) -> Callable[[], Any]:
            scenario = training.scenario(data, model, rounds, engine)
            return partial(side.ask, "run", scenario=scenario, **more)

        own = model.title()
        measures = {
            _PLAIN: ours(inline, own, overrides={"problem.shortcuts": False}),
            **({_DROPOUT: ours(inline, "DropoutCnn")} if model == "cnn" else {}),
            _BUILT_IN: ours(inline, model),
            "inline": ours(inline, own, save=saved["inline"]),
            "ByzFL": partial(byzfl.ask, "train", rounds=stretch),
            "Ray": ours(on_ray, own, "ray", save=saved["Ray"]),
        }
        runs = options.alternate(_REPEATS, measures)
        their_accuracy = byzfl.ask("accuracy", save=saved["ByzFL"])

    theirs, their_x = runs.pop("ByzFL"), np.load(saved["ByzFL"])
    their_seconds = column(theirs, "seconds")
    their_share = middle(ratios(column(theirs, "gradients"), their_seconds), 100)
    rows = [["ByzFL", middle(their_seconds, 1e3), f"{their_share}%", f"{their_accuracy:.1%}"]]
    gaps = []
    for name in targets:
        replies = runs[name]
        accuracy, seconds = replies[-1]["accuracy"], column(replies, "seconds")
        gap = np.linalg.norm(np.load(saved[name]) - their_x) / np.linalg.norm(their_x - start)
        require(
            abs(accuracy - their_accuracy) <= _ACCURACY_GAP and gap <= _PARAMETER_GAP,
            f"{name} reached an accuracy of {accuracy:.1%} and ByzFL {their_accuracy:.1%}, with "
            f"parameters {gap:.1%} of the way travelled apart.",
        )
        gaps.append(gap)
        gradients = column(column(replies, "phases"), "gradients")
        share = middle(ratios(gradients, column(replies, "sum")), 100)
        verdict = targets[name].cells(ratios(their_seconds, seconds))
        rows.append(
            [f"Ours, {name}", middle(seconds, 1e3), f"{share}%", f"{accuracy:.1%}", *verdict]
        )
    print_table(
        [model.upper(), "ms per round", "Gradients", "Accuracy", "Speed-up", "Target", "Verdict"],
        rows,
    )
    print_text(
        f"Ours trains ByzFL's network as a user's own module. {rounds} rounds on "
        f"{'MNIST' if options.mnist else 'synthetic images'}: 20 workers, 4 "
        "fixed `alie`, batch 25, momentum 0.9, `nnm` and `trimmed-mean`, GD. ByzFL computes only "
        "the 16 honest gradients, and we compute all 20. From the same start and batches, the "
        f"final parameters differ by {max(gaps):.0e} of the distance travelled."
    )
    _print_variants(runs)
    print_phases(runs)


def _print_variants(runs: dict[str, list[Any]]) -> None:
    own, built_in, plain = (column(runs[name], "seconds") for name in ("inline", _BUILT_IN, _PLAIN))
    near = Target(1.15, at_most=True).cells(ratios(own, built_in))
    rows = [
        ["The user's module, against the built-in", middle(own, 1e3), middle(built_in, 1e3), *near],
        [
            "Without shortcuts, against with",
            middle(plain, 1e3),
            middle(own, 1e3),
            spread(ratios(plain, own)),
        ],
    ]
    if _DROPOUT in runs:
        seconds = column(runs[_DROPOUT], "seconds")
        verdict = Target(1.25, at_most=True).cells(ratios(seconds, own))
        rows.append(
            ["With dropout, against without", middle(seconds, 1e3), middle(own, 1e3), *verdict]
        )
    print_table(["Inline", "ms", "Against, ms", "Ratio", "Target", "Verdict"], rows)

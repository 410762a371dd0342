"""How the final model does on each worker's own samples."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.report import canvas
from byzantine_sim.report.canvas import BLUE, INK, Picture, fitted
from byzantine_sim.studies.groups import Group

_MOST_ROWS, _MOST_SEEDS, _MOST_DOTS = 12, 20, 2000
_FARTHEST = 1e100  # an axis that went on to the largest float would overflow


def worker_spread(ordered: Sequence[Group]) -> Picture | None:
    """None unless a finished trial was scored by worker."""
    scored = [g for g in ordered if any(t.summary.get("per_worker") for t in g.trials)]
    shown = scored[:_MOST_ROWS]
    names = "accuracy", "loss", "test_accuracy", "test_loss"
    finals = {name: [_finals(group, name) for group in shown] for name in names}
    finals = {name: rows for name, rows in finals.items() if any(map(len, rows))}
    if not finals:
        return None
    scores = [name for name in names[:2] if {name, f"test_{name}"} & finals.keys()]
    tested = any(name.startswith("test_") for name in finals)
    sets = {"": "training samples", "test_": "test samples"} if tested else {"": "samples"}
    figure = canvas.new_figure(canvas.WIDTH, len(sets) * (1.1 + 0.45 * len(shown)))
    # A score's two panels share their axis, so that the gap between training and test shows.
    panels = figure.subplots(len(sets), len(scores), sharex="col", sharey=True, squeeze=False)
    for column, score in zip(panels.T, scores, strict=True):
        drawn = [finals.get(prefix + score, []) for prefix in sets]
        for ax, rows, samples in zip(column, drawn, sets.values(), strict=True):
            _draw(ax, rows)
            ax.set_xlabel(f"{score} on a worker's own {samples}")
        every = np.concatenate([values for rows in drawn for values in rows])
        if score == "loss" and 0 < 100 * every.min() < every.max():
            column[0].set_xscale("log")
            column[0].xaxis.set_major_formatter("{x:g}")
            column[0].xaxis.set_minor_formatter("")
    labels = [fitted(group.label(), 32) for group in shown]
    panels[0, 0].set_yticks(range(len(shown)), labels)
    panels[0, 0].set_ylim(len(shown) - 0.5, -0.5)
    seeds = max(len(group.trials) for group in shown)
    sentences = {
        "The final model on each worker's own training samples": True,
        " (above) and test samples (below)": tested,
        ": a dot for each worker": True,
        f", in each of up to {min(seeds, _MOST_SEEDS)} seeds": seeds > 1,
        ", and a bar at the median.": True,
        f" These are the best {len(shown)} of {len(scored):,} settings.": len(shown) < len(scored),
        f" Losses beyond {_FARTHEST:g} are drawn there.": any(
            _FARTHEST in np.abs(row)
            for name in ("loss", "test_loss")
            for row in finals.get(name, ())
        ),
        " Trials that did not finish are left out.": any(
            trial.status != "finished" for group in shown for trial in group.trials
        ),
    }
    return Picture("workers", figure, "".join(text for text, holds in sentences.items() if holds))


def _draw(ax: Axes, rows: list[Array]) -> None:
    for place, values in enumerate(rows):
        if len(values):
            dots = np.array(canvas.spaced(values.tolist(), _MOST_DOTS))
            # Golden-ratio steps keep equal values apart, and need no random numbers.
            beside = (np.arange(len(dots)) * 0.618 % 1 - 0.5) * 0.4
            ax.plot(dots, place + beside, "o", color=BLUE, alpha=0.55, markersize=4, mew=0)
            ax.vlines(np.median(values), place - 0.35, place + 0.35, color=INK)
    canvas.tidy(ax)
    ax.tick_params(labelbottom=True)


def _finals(group: Group, name: str) -> Array:
    finished = [trial for trial in group.trials if trial.status == "finished"][:_MOST_SEEDS]
    scored = [trial for trial in finished if name in trial.per_worker]
    values = np.concatenate([[], *(trial.per_worker[name][-1] for trial in scored)])
    return np.sort(values[~np.isnan(values)].clip(-_FARTHEST, _FARTHEST))

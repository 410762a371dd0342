"""Which links were corrupted when, binned so that any run fits in a picture and in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from byzantine_sim.link.messages import Flag
from byzantine_sim.report import canvas
from byzantine_sim.report.canvas import SMALL, VERMILION, Picture, fitted, spaced
from byzantine_sim.server.numerics.vectors import Array
from byzantine_sim.storage.records import Trial
from byzantine_sim.studies.groups import Group

_EVENTS = {
    "corrupted": Flag.CORRUPTED | Flag.DOWN_CORRUPTED,
    "lost": Flag.LOST | Flag.DOWN_LOST,
}
_MOST_TRIALS, _ROUND_BINS, _WORKER_BINS, _ENTRIES_AT_ONCE = 3, 250, 50, 2**20


class Bins(NamedTuple):
    """Edges count from 0. ``share`` is by worker and round, and ``overrun`` by round."""

    round_edges: Array
    worker_edges: Array
    share: Array
    overrun: Array


def binned(trial: Trial, flags: Flag) -> Bins:
    round_edges = _edges(trial.rounds, _ROUND_BINS)
    worker_edges = _edges(trial.summary["workers"], _WORKER_BINS)
    hits = np.zeros((len(round_edges) - 1, len(worker_edges) - 1))
    overrun = np.zeros(len(hits))
    step = max(1, _ENTRIES_AT_ONCE // trial.summary["workers"])
    for part in trial.truth_in_parts():
        bins = np.searchsorted(round_edges, part["round"]) - 1
        np.add.at(overrun, bins, part["overrun"])
        for start in range(0, len(bins), step):
            hit = (part["links"][start : start + step] & flags.value) > 0
            counts = np.add.reduceat(hit, worker_edges[:-1], axis=1, dtype=np.int32)
            np.add.at(hits, bins[start : start + step], counts)
    rounds, workers = np.diff(round_edges), np.diff(worker_edges)
    return Bins(round_edges, worker_edges, hits.T / np.outer(workers, rounds), overrun / rounds)


def timeline(every: Sequence[Group]) -> Picture | None:
    """Of corrupted messages, or else of lost ones. None if no trial that ended has either."""
    for event in _EVENTS:
        if found := _distinct(every, event):
            break
    else:
        return None
    picked = spaced(found, _MOST_TRIALS)
    figure = canvas.new_figure(canvas.WIDTH, 0.5 + 2.1 * len(picked))
    grid = figure.subplots(2 * len(picked), height_ratios=[3, 1] * len(picked))
    for (group, trial), links, below in zip(picked, grid[::2], grid[1::2], strict=True):
        bins = binned(trial, _EVENTS[event])
        rounds, workers = bins.round_edges + 0.5, bins.worker_edges - 0.5
        mesh = links.pcolormesh(
            rounds, workers, bins.share, cmap="Blues", vmin=0, vmax=1, rasterized=True
        )
        name = ", ".join(filter(None, [fitted(group.label(), 60, 1), f"seed {trial.seed}"]))
        count, sent = trial.messages[event], trial.messages["sent"]
        links.set_title(f"{name}: {count:,} of {sent:,} messages {event}", size=9.5, loc="left")
        links.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        links.tick_params(labelsize=SMALL, labelbottom=False, bottom=False)
        links.set_ylabel("worker", size=SMALL)
        if np.isnan(bins.overrun).any():
            text = "not counted: a pre-step remembers earlier rounds"
            below.text(
                0.5, 0.5, text, size=SMALL, ha="center", va="center", transform=below.transAxes
            )
        else:
            below.stairs(bins.overrun, rounds, fill=True, color=VERMILION)
        below.set(xlim=(rounds[0], rounds[-1]), ylim=(0, 1), yticks=[0, 1])
        below.set_ylabel("overrun", size=SMALL)
        below.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        below.xaxis.set_major_formatter("{x:,.0f}")
        below.yaxis.set_major_formatter(PercentFormatter(1))
        canvas.tidy(below)
    grid[-1].set_xlabel("round")
    bar = figure.colorbar(mesh, ax=grid, pad=0.02, aspect=14 * len(picked))
    bar.set_label(f"share {event}")
    bar.ax.yaxis.set_major_formatter(PercentFormatter(1))
    bar.ax.tick_params(labelsize=SMALL)
    total = sum(len(group.trials) for group in every)
    caption = (
        f"Each cell is the share of its rounds and workers in which a message was {event}, on the "
        "way up or down. Beneath is the share of rounds in which the rule was overrun: it had more "
        "bad messages than it withstands."
    ) + f" Shown: {len(picked)} of {total:,} trials." * (total > len(picked))
    return Picture("timeline", figure, caption)


def _distinct(every: Sequence[Group], event: str) -> list[tuple[Group, Trial]]:
    """A trial from each group, but for those with the same hits: one seed gives the same draws."""
    found: dict[tuple[int, int], tuple[Group, Trial]] = {}
    for group in every:
        if trial := next((t for t in group.ended if t.messages[event]), None):
            found.setdefault((trial.seed, trial.messages[event]), (group, trial))
    return sorted(found.values(), key=lambda pair: pair[1].messages[event])


def _edges(count: int, most: int) -> Array:
    return np.append(np.arange(0, count, -(-count // most)), count)

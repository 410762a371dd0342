"""The picture of a breakdown search: its probes, and the share of seeds that still converge."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.report import canvas
from byzantine_sim.report.canvas import BLUE, GREEN, ORANGE, VERMILION, Picture, fitted
from byzantine_sim.report.scale import Scale, is_linear
from byzantine_sim.studies.breaking_point import COLUMNS, BreakingPoint, Probe
from byzantine_sim.studies.judging import FINAL, metric_name
from byzantine_sim.studies.search_axes import LINK_P

_AXIS_LABELS = {
    LINK_P: "corruption probability p",
    "link.budget.per_round": "link.budget.per_round (hits in a round)",
    "link.budget.total": "link.budget.total (hits in the run)",
    "link.budget.in_a_row": "link.budget.in_a_row (successive hits on a link)",
}
_MOST_DOTS = 30  # beyond so many budgets, a dot for each would hide the line


def brackets(probes: Sequence[Probe]) -> Array:
    """For each seed, the last p or budget at which it converged and the next at which it did not.

    Both are minus infinity if it never converged, and infinity if it never stopped.
    """
    by_seed: dict[int, list[Probe]] = {}
    for probe in probes:
        by_seed.setdefault(probe.seed, []).append(probe)
    found = []
    for own in by_seed.values():
        low = max((probe.p for probe in own if probe.converged), default=-math.inf)
        high = min((probe.p for probe in own if probe.p > low), default=math.inf)
        found.append((low, low) if low < 0 else (high, high) if math.isinf(high) else (low, high))
    return np.array(found)


def share_converging(breaking_points: Array, ps: Array) -> Array:
    """Just above each of ``ps``."""
    return 1 - np.searchsorted(np.sort(breaking_points), ps, "right") / len(breaking_points)


def _draw_brackets(ax: Axes, ends: Array, highest: float) -> Array:
    """Gives the ends that are finite."""
    middles, known = ends.mean(axis=1), ends[np.isfinite(ends)]
    steps = np.unique([0.0, highest, *known, *middles[np.isfinite(middles)]])
    least, most = (share_converging(side, steps) for side in ends.T)
    ax.fill_between(steps, least, most, step="post", color=BLUE, alpha=0.2, linewidth=0)
    ax.step(steps, share_converging(middles, steps), where="post", color=BLUE, linewidth=1.8)
    return np.asarray(known)


def _draw_budgets(ax: Axes, ends: Array, highest: float) -> Array:
    """Draw the share of seeds that converge at each whole budget, and give the finite ends."""
    earliest, failing, known = ends[:, 0] + 1, ends[:, 1], ends[np.isfinite(ends)]
    steps = np.unique([0, highest, *known, *earliest[np.isfinite(earliest)]])
    least, most = share_converging(earliest, steps), share_converging(failing, steps)
    ax.fill_between(steps, least, most, step="post", color=BLUE, alpha=0.2, linewidth=0)
    ax.step(steps, most, where="post", color=BLUE, linewidth=1.8)
    if highest <= _MOST_DOTS:
        budgets = np.arange(highest + 1)
        ax.plot(budgets, share_converging(failing, budgets), "o", color=BLUE, markersize=4)
    return np.asarray(known)


def transition(breakdown: BreakingPoint) -> Picture:
    metric = COLUMNS[breakdown.metric]
    probes, of_budget = breakdown.probes, breakdown.varied != LINK_P
    ps, converged = np.array([p.p for p in probes]), np.array([p.converged for p in probes])
    values = np.array([FINAL.worst(metric) if p.value is None else p.value for p in probes])
    figure = canvas.new_figure(canvas.WIDTH, 4.2)
    left, right = figure.subplots(1, 2)
    figure.suptitle(fitted(breakdown.title, 80, 1))

    scale = Scale(values, values[converged], linear=is_linear(metric, FINAL))
    at = scale.place(values)
    [good] = left.plot(ps[converged], at[converged], "o", color=BLUE, markersize=4, alpha=0.7)
    [bad] = left.plot(ps[~converged], at[~converged], "x", color=VERMILION, markersize=5)
    scale.apply(left)
    left.set_ylabel(f"final {metric_name(metric)}")
    entries: list[tuple[Artist, str]] = [(good, "converged"), (bad, "did not converge")]

    if of_budget:
        known = _draw_budgets(right, brackets(probes), ps.max())
        how = (
            f"Bisection over {breakdown.varied} finds each seed's breaking point: the line steps "
            "at the least budget at which a seed was seen to fail. A blue band covers the budgets "
            "just below that which were not tried."
        )
    elif breakdown.seed_by_seed:
        known = _draw_brackets(right, brackets(probes), ps.max())
        how = (
            "Bisection brackets each seed's breaking point: the line steps at the brackets' "
            "middles, and the blue band spans their ends."
        )
    else:
        tried, place, counts = np.unique(ps, return_inverse=True, return_counts=True)
        shares, whole = np.bincount(place, converged) / counts, counts == counts.max()
        right.plot(tried[whole], shares[whole], "o-", color=BLUE, markersize=4)
        known = tried[whole][1:]
        how = "Raising p can take hits away here, so all seeds were tried at each marked p."
    seeds = len({probe.seed for probe in probes})
    canvas.tidy(right)
    right.set(ylim=(-0.03, 1.03), ylabel=f"seeds that still converge, of {seeds}")
    right.yaxis.set_major_formatter(PercentFormatter(1))

    predicted = [] if breakdown.predicted is None else [breakdown.predicted]
    style = ",.0f" if of_budget else ".3g"
    for ax in left, right:
        ax.set_xlabel(_AXIS_LABELS[breakdown.varied])
        if of_budget:
            canvas.count_rounds(ax, most=7)  # its ticks are whole numbers
        marks: list[tuple[Artist, str]] = []
        if breakdown.p is not None and breakdown.low is not None and breakdown.high is not None:
            low, high = breakdown.low, breakdown.high
            span = ax.axvspan(low, high, color=ORANGE, alpha=0.18, linewidth=0, zorder=0.6)
            line = ax.axvline(breakdown.p, color="black", linewidth=1.2)
            marks += (
                (line, f"measured: {breakdown.p:{style}}"),
                (span, f"interval: {low:{style}} to {high:{style}}"),
            )
        for p in predicted:
            line = ax.axvline(p, color=GREEN, linewidth=1.8, linestyle=(0, (4, 2)))
            marks.append((line, f"predicted: {p:.4g}"))
    if breakdown.p is not None:
        near = [*known, *predicted]
        margin = 0.25 * (max(near) - min(near))
        if of_budget:  # show the budgets next to the step, and leave room for the dots at the ends
            margin = max(margin, 2)
            first, last = max(min(near) - margin, 0), min(max(near) + margin, ps.max())
            right.set_xlim(first - 0.04 * (last - first), last + 0.04 * (last - first))
        else:
            right.set_xlim(max(min(near) - margin, 0), min(max(near) + margin, 1))
    canvas.legend(figure, entries + marks, loc="outside lower center", ncols=5, handlelength=2)
    caption = (
        f"Left: every trial of the search. Right: the share of seeds that still converge. {how}"
        + " Where the background is grey, the axis is squeezed." * scale.is_squeezed
    )
    return Picture("breakdown", figure, caption)

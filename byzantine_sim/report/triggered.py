"""A few test samples with and without the trigger, and what the final model makes of them."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import SubFigure

from byzantine_sim.report import canvas
from byzantine_sim.report.canvas import INK, SMALL, VERMILION, Picture, fitted
from byzantine_sim.studies.groups import ATTACK, Group

_MOST_TRIGGERS = 3


def triggered(ordered: Sequence[Group]) -> Picture | None:
    """For each attack, its last setting in this order. None if no finished trial has a trigger."""
    by_attack = {group.labels.get(ATTACK): group for group in ordered if group.ended}
    found: dict[str, tuple[Group, dict[str, Any]]] = {}
    for group in by_attack.values():
        if examples := group.ended[0].triggered():
            looks = (
                examples["pictures"].tobytes() if "pictures" in examples else examples["changes"]
            )
            found.setdefault(repr((examples["target"], looks)), (group, examples))
    if not (picked := list(found.values())[:_MOST_TRIGGERS]):
        return None
    figure = canvas.new_figure(canvas.WIDTH, 3.2 * len(picked))
    strips = figure.subfigures(len(picked), squeeze=False).ravel()
    for (group, examples), strip in zip(picked, strips, strict=True):
        name = [fitted(group.label(), 110, 1), f"seed {group.ended[0].seed}"]
        strip.suptitle(", ".join(filter(None, name)), x=0.01, ha="left", size=9.5)
        (_as_images if "pictures" in examples else _as_text)(strip, examples)
    caption = (
        "The first test samples that the attack is after, what the trigger does to them, and "
        "whether the final model then takes them for the target."
    )
    return Picture("triggered", figure, caption)


def _as_images(strip: SubFigure, examples: dict[str, Any]) -> None:
    pictures = examples["pictures"]
    grid = strip.subplots(2, len(pictures), squeeze=False)
    for i, (above, below) in enumerate(grid.T):
        for ax, picture in zip((above, below), pictures[i], strict=True):
            plain = picture if picture.shape[2] == 3 else picture.mean(axis=2)
            ax.imshow(plain, cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            ax.set(xticks=[], yticks=[])
        above.set_title(fitted(examples["labels"][i], 18, 1), size=SMALL)
        verdict, colour = _verdict(examples, i)
        below.set_xlabel(verdict, size=SMALL, color=colour)
    for ax, name in zip(grid[:, 0], ("clean", "triggered"), strict=True):
        ax.set_ylabel(name, size=SMALL)


def _as_text(strip: SubFigure, examples: dict[str, Any]) -> None:
    ax = strip.subplots()
    ax.set(xlim=(0, 1), ylim=(5.5, -1.5))
    ax.set_axis_off()
    lines = [("class", "change", "verdict", INK)]
    for i, (label, change) in enumerate(zip(examples["labels"], examples["changes"], strict=True)):
        lines.append((fitted(label, 16, 1), fitted(change, 90), *_verdict(examples, i)))
    for row, (*cells, colour) in enumerate(lines, -1):
        weight = "bold" if row < 0 else "normal"
        for at, text, ink in zip((0, 0.13, 0.83), cells, (INK, INK, colour), strict=True):
            ax.text(at, row, text, size=SMALL, va="center", color=ink, weight=weight)


def _verdict(examples: dict[str, Any], i: int) -> tuple[str, str]:
    target = fitted(examples["target"], 12, 1)
    words = {1: (f"taken for {target}", VERMILION), 0: (f"not taken for {target}", INK)}
    return words.get(examples["obeyed"][i], ("", INK))

"""Which curves of a sweep share a panel. Methods are drawn together, beside their controls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from byzantine_sim.report import canvas
from byzantine_sim.report.canvas import spaced
from byzantine_sim.studies.comparison import axes, is_condition
from byzantine_sim.studies.fairness import is_attacked
from byzantine_sim.studies.groups import ATTACK, Group

MOST_LINES = len(canvas.COLOURS)
UNATTACKED = "no attack"
_MOST_PANELS = 12


class Line(NamedTuple):
    label: str
    group: Group
    style: int | None  # None for the one control of all the panel's other lines


class Panel(NamedTuple):
    title: str
    lines: list[Line]


def panels_of(every: Sequence[Group]) -> tuple[list[Panel], bool]:
    """The panels, and whether a line style means the same in all of them."""
    varied = {key: values for key, values in axes(every).items() if len(values) > 1}
    tournament = ATTACK in varied and len(varied) > 1
    if len(every) <= MOST_LINES and (len(varied) < 2 or len(every) <= 4) and not tournament:
        return _with_controls([_panel(every, list(varied))], []), True
    if len(varied) == 1:
        picked = spaced(every, 4 * 6)
        size = math.ceil(len(picked) / math.ceil(len(picked) / 6))
        parts = [picked[start : start + size] for start in range(0, len(picked), size)]
        return _with_controls([_panel(part, list(varied)) for part in parts], []), False
    # The lines take the methods' longest axis that fits a legend, which leaves the fewest panels.
    across = min(
        reversed(varied),
        key=lambda k: (
            is_condition(k),
            len(varied[k]) > MOST_LINES,
            k != ATTACK,
            abs(len(varied[k]) - MOST_LINES),
        ),
    )
    drawn = varied[across][:MOST_LINES] if tournament else spaced(varied[across], MOST_LINES)
    styles, rest = {label: i for i, label in enumerate(drawn)}, [k for k in varied if k != across]
    found: dict[str, list[Line]] = {}
    for group in every:
        if (style := styles.get(group.labels[across])) is not None:
            found.setdefault(group.label(rest), []).append(
                Line(group.label([across]), group, style)
            )
    panels = [Panel(*each) for each in found.items()]
    fitting = (_with_controls(spaced(panels, count), rest) for count in range(_MOST_PANELS, 0, -1))
    return next(each for each in fitting if len(each) <= _MOST_PANELS), True


def _panel(groups: Sequence[Group], keys: list[str]) -> Panel:
    return Panel("", [Line(group.label(keys), group, i) for i, group in enumerate(groups)])


def _with_controls(panels: Sequence[Panel], keys: Sequence[str]) -> list[Panel]:
    """Lines that share one control get it in their own panel. Otherwise the controls have a panel
    of their own, after the last one that they belong to. ``keys`` are those in the titles.
    """
    controls = [_controls(panel) for panel in panels]
    trials = [[_trial_ids(line) for line in lines] for lines in controls]
    found = []
    for place, (panel, own) in enumerate(zip(panels, controls, strict=True)):
        if not own:
            found.append(panel)
        elif len(set(trials[place])) == 1:
            found.append(Panel(panel.title, [*panel.lines, Line(UNATTACKED, own[0].group, None)]))
        else:
            found.append(Panel(panel.title or "under attack", panel.lines))
            sharing = [other for other, ids in enumerate(trials) if ids == trials[place]]
            if place == sharing[-1]:
                found.append(Panel(_title([controls[i][0].group for i in sharing], keys), own))
    return found


def _controls(panel: Panel) -> list[Line]:
    attacked = (line for line in panel.lines if is_attacked(line.group))
    return [line._replace(group=control) for line in attacked if (control := line.group.control)]


def _trial_ids(line: Line) -> tuple[str, ...]:
    return tuple(trial.summary["id"] for trial in line.group.trials)


def _title(sharing: Sequence[Group], keys: Sequence[str]) -> str:
    """A panel of controls names the settings that all the panels which it serves agree in."""
    common = [k for k in keys if k != ATTACK and len({group.labels[k] for group in sharing}) == 1]
    return ", ".join(filter(None, [sharing[0].label(common), UNATTACKED]))

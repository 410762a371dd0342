"""The search for a breaking point, and the folder that holds its answer."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from byzantine_sim.engines.process import reproducible_arithmetic
from byzantine_sim.errors import InputError
from byzantine_sim.scenario.reading import Scenario, Source, read
from byzantine_sim.storage.files import to_json, write_text
from byzantine_sim.studies.breaking_point import BreakingPoint, Metric, Search
from byzantine_sim.studies.searched_trial import Varied


class Breakdown(BreakingPoint):
    """A breaking point, which shows its figure in a notebook."""

    def _repr_html_(self) -> str:
        from byzantine_sim.report import breakdown_html

        return breakdown_html(self)


def breakdown(
    scenario: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    metric: Metric | None = None,
    target: float | None = None,
    progress: float = 0.5,
    seeds: int = 16,
    low: float = 0.0,
    high: float = 1.0,
    out: str | os.PathLike[str] | None = None,
    vary: Varied | None = None,
) -> Breakdown:
    """Search the setting ``vary`` from ``low`` to ``high`` for where the scenario stops converging.

    ``vary`` is ``"link.p"``, or a limit of the budget: ``"link.budget.per_round"``, ``"total"`` or
    ``"in_a_row"``, each with or without its prefix. The default is ``link.p`` where chance picks
    the victims. Where the scope chooses them, it is the first of those limits that the scenario
    gives, or else ``per_round``. For a budget, ``low`` and ``high`` are whole numbers, and
    ``high = 1`` stands for the most that the adversary could use.

    A trial converges if its ``metric`` reaches ``target``. With no target, it must come a share
    ``progress`` of the way from its start to where the same seed ends unattacked. With ``out``, the
    answer and a figure are written to that folder.
    """
    criterion = {"metric": metric, "target": target, "progress": progress}
    options = {**criterion, "seeds": seeds, "low": low, "high": high, "vary": vary}
    return find(read(scenario, overrides), options, None if out is None else Path(out))


def find(
    scenario: Scenario,
    options: Mapping[str, Any],
    out: Path | None,
    tell: Callable[[int], None] = lambda _: None,
) -> Breakdown:
    """``tell`` hears the count of trials that have been run."""
    with reproducible_arithmetic():
        search = Search(scenario, options, tell)
        if out is not None:
            _prepare(out)
        found = Breakdown(**vars(search.run()))
    if out is not None:
        from byzantine_sim.report import write_breakdown

        write_text(out / "breakdown.json", to_json(asdict(found)))
        write_breakdown(found, out)
    return found


def _prepare(out: Path) -> None:
    if (out / "breakdown.json").exists():
        raise InputError(f"{out} already holds a breakdown. Choose another folder.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out} cannot be used as a folder: {error.strerror}.") from error

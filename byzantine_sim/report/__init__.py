"""Reports and figures, made from a result alone.

matplotlib is imported only once something is drawn, so that ``report.answer`` is cheap to use.
"""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from byzantine_sim.results import Result
    from byzantine_sim.searching import Breakdown

__all__ = [
    "breakdown_html",
    "notebook_html",
    "write_breakdown",
    "write_paper_figure",
    "write_report",
]


def write_report(result: "Result") -> Path:
    """Write ``report.html`` and ``figures/`` in the run's folder, and return the page's path."""
    from byzantine_sim.report import pages

    return pages.write_report(result)


def notebook_html(result: "Result") -> str:
    """The answer, its table and the main figure, as a fragment that needs no other file."""
    from byzantine_sim.report import pages

    return pages.notebook_html(result)


def write_breakdown(breakdown: "Breakdown", folder: Path) -> Path:
    """Write ``breakdown.png``, ``.pdf`` and ``.html`` in ``folder``, and return the page's path."""
    from byzantine_sim.report import pages

    return pages.write_breakdown(breakdown, Path(folder))


def breakdown_html(breakdown: "Breakdown") -> str:
    """The breaking point and its figure, as a fragment that needs no other file."""
    from byzantine_sim.report import pages

    return pages.breakdown_html(breakdown)


def write_paper_figure(experiment: str, result: "Result", folder: Path) -> Path:
    """Write the paper's ``linear``, ``logistic`` or ``threshold`` figure as PNG and PDF, and
    return the PNG's path.
    """
    from byzantine_sim.report import paper

    return paper.write(experiment, result, Path(folder))

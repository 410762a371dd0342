"""Figures and pages, drawn from stored records alone. Importing this imports matplotlib."""

from byzantine_sim.report.pages import breakdown_html, notebook_html, write_breakdown, write_report
from byzantine_sim.report.paper_figures import write_paper_figure

__all__ = [
    "breakdown_html",
    "notebook_html",
    "write_breakdown",
    "write_paper_figure",
    "write_report",
]

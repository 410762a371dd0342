"""Where our rounds spent their time, and whether that adds up to the wall clock."""

from collections.abc import Mapping, Sequence
from typing import Any

from benchmarks.markdown import column, middle, print_table, print_text

PHASES = ("gradients", "transport", "attack", "aggregation")


def phase_cells(runs: Sequence[dict[str, Any]]) -> list[str]:
    return [middle(column(column(runs, "phases"), phase), 1e3) for phase in PHASES]


def print_phases(runs_of: Mapping[str, Sequence[dict[str, Any]]]) -> None:
    def row(name: str, runs: Sequence[dict[str, Any]]) -> list[str]:
        clocks = column(runs, "clock")
        clock = "too short: the sum is used" if None in clocks else middle(clocks, 1e3)
        return [name, *phase_cells(runs), middle(column(runs, "sum"), 1e3), clock]

    header = ["Ours, ms per round", *PHASES, "sum", "wall clock"]
    print_table(header, (row(name, runs) for name, runs in runs_of.items()))
    print_text(
        "Comparisons use the wall clock between two lengths of one run, checkpoints included. "
        "The phases are the run's own summary, which includes the slower first rounds."
    )

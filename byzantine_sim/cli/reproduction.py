"""``reproduce``: the three bundled scenarios of the paper, run as any other is."""

from pathlib import Path
from typing import Any

import typer

from byzantine_sim.api.running import Run
from byzantine_sim.cli.listings import show_claims
from byzantine_sim.cli.runs import complain_of_failures, watched
from byzantine_sim.cli.terminal import Terminal
from byzantine_sim.errors import InputError, causes, suggestion
from byzantine_sim.report import write_paper_figure
from byzantine_sim.report.paper_figures import write_fair_figure
from byzantine_sim.scenario.reading import read
from byzantine_sim.storage.files import to_json, write_text
from byzantine_sim.studies.claims import EXPERIMENTS
from byzantine_sim.workers.data import DataUnavailableError


def reproduce(
    terminal: Terminal, names: list[str], data: Path | None, overrides: dict[str, Any], out: Path
) -> None:
    for name in names:
        if name not in EXPERIMENTS:
            raise InputError(f"{name} is not an experiment. {suggestion(name, EXPERIMENTS)}")
    runs: dict[str, Run] = {}
    skipped: dict[str, str] = {}
    for name in dict.fromkeys(names or EXPERIMENTS):  # all are checked before any is run
        own = {"data.path": data} if name == "logistic" and data else {}
        try:
            runs[name] = Run(read(f"paper-{name}", overrides | own))
        except InputError as error:
            missing = [cause for cause in causes(error) if isinstance(cause, DataUnavailableError)]
            if not missing:
                raise
            skipped[name] = f"Skipped {name}. {missing[0]} Here, --data DIR names that folder."
    if not runs:
        raise InputError(" ".join(skipped.values()))

    experiments: dict[str, Any] = {}
    failed = False
    for name, run in runs.items():
        result = watched(terminal, run, out / name)
        if complain_of_failures(terminal, result):
            failed = True
            continue
        claims, figure = list(EXPERIMENTS[name](result)), write_paper_figure(name, result, out)
        experiments[name] = {
            "claims": [claim._asdict() for claim in claims],
            "figure": str(figure),
            "folder": str(out / name),
        }
        show_claims(terminal, name, claims)
        if fair := write_fair_figure(name, result, out):
            experiments[name] |= {"fair_figure": str(fair)}
        if comparison := result.summary.get("comparison"):
            experiments[name] |= {"comparison": comparison}
        figures = f"Figures: {figure}, {fair}" if fair else f"Figure: {figure}"
        terminal.say(f"{figures}\nReport: {out / name / 'report.html'}\n")
    for reason in skipped.values():
        terminal.warn(reason)
    answer = {"experiments": experiments, "skipped": skipped}
    write_text(out / "claims.json", to_json(answer))
    if terminal.as_json:
        terminal.json(answer)
    if failed:
        raise typer.Exit(1)

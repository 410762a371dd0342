"""``scenario.toml`` and ``summary.json``, written before the first round and after the last."""

import platform
from collections.abc import Collection
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from byzantine_sim.scenario.lineup import Lineup
from byzantine_sim.scenario.planning import Planner
from byzantine_sim.simulation.plan import Plan
from byzantine_sim.simulation.recording import PHASES
from byzantine_sim.storage import FORMAT
from byzantine_sim.storage.files import to_json, write_text
from byzantine_sim.storage.run_folder import THROUGHOUT, every_entry
from byzantine_sim.storage.trial_folder import TrialFolder
from byzantine_sim.theory.verdict import assess


class Summary:
    def __init__(self, folder: Path, planner: Planner, lineup: Lineup) -> None:
        self.folder, self._best_of = folder, lineup.best_of
        scenario = planner.scenario
        self._title = scenario.title
        table = {
            **scenario.table,
            "title": self._title,
            "plugins": planner.loader.used_folders or None,
        }
        (folder / "trials").mkdir(exist_ok=True)
        write_text(folder / "scenario.toml", replace(scenario, table=table).toml())
        self.entries = list(map(_entry, lineup.trials))
        self._candidates = list(map(_entry, lineup.candidates))

    def write(self, wall: float | None = None, unfinished: Collection[str] = ()) -> None:
        planned = {"trials": self.entries, "candidates": self._candidates}
        ended = {entry["id"] for entry in every_entry(planned)}.difference(unfinished)
        outcomes = {t: TrialFolder(self.folder, t).outcome() or {} for t in ended}
        timings = [outcome["seconds"] for outcome in outcomes.values() if outcome]

        def completed(entry: dict[str, Any]) -> dict[str, Any]:
            control = {"control": completed(entry["control"])} if "control" in entry else {}
            return {**entry, **outcomes.get(entry["id"], {}), **control}

        tuning = {"best_of": self._best_of, "candidates": list(map(completed, self._candidates))}
        summary = {
            "format": FORMAT,
            "title": self._title,
            "trials": list(map(completed, self.entries)),
            **(tuning if self._best_of else {}),
            "seconds": {"wall": wall, **{key: sum(t[key] for t in timings) for key in PHASES}},
            "versions": {
                "python": platform.python_version(),
                **{name: version(name) for name in ("byzantine-sim", "numpy", "ray", "torch")},
            },
        }
        write_summary(self.folder, summary)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_text(folder / "summary.json", to_json(summary))


def _entry(plan: Plan) -> dict[str, Any]:
    window = [plan.threat.scope.start, plan.threat.scope.stop]
    return {
        "settings": plan.settings,
        "status": "unfinished",
        "rounds": 0,
        "id": plan.id,
        "seed": plan.seed,
        "workers": plan.master.workers,
        "dimension": len(plan.master.start),
        "optimal_loss": plan.optimal_loss,
        "prediction": asdict(assess(plan)),
        **({"classes": plan.classes} if plan.classes else {}),
        **({"per_worker": True} if plan.measures.per_worker else {}),
        **({"attack_rounds": window} if window != THROUGHOUT else {}),
        **({"note": plan.note} if plan.note else {}),
        **({"control": _entry(plan.control)} if plan.control else {}),
    }

"""The work of one side, in a process that imports either the release or the working tree.

``python -m compat.side JOB CASE…`` runs in the scratch folder, and writes ``JOB.json`` there.
"""

import json
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import byzantine_sim as bs
from compat import facts
from compat.cases import CASES, PIPELINES, SEARCHED, SEARCHES, Case

Facts = dict[str, Any]
_HERE = {"engine.name": "inline", "engine.tasks": 1}
_INTERRUPTED_ROUND = 4


def release(names: Sequence[str]) -> Facts:
    """Any exception here is a fault of the cases, so none is caught."""
    return _everything(names, Path("release"), lambda work: work())


def interrupt(names: Sequence[str]) -> Facts:
    return {"interrupted": {name: _interrupted(name) for name in names}}


def tree(names: Sequence[str]) -> Facts:
    return _everything(names, Path("tree"), _attempt)


def reopen(names: Sequence[str]) -> Facts:
    """Load and then resume each folder that the release wrote."""
    folders = {
        f"{name}/{state}": (CASES[name], Path("release", state, name))
        for name in names
        for state in ("finished", "interrupted")
    }
    return {
        "load": {
            k: _attempt(partial(facts.of_folder, folder)) for k, (_, folder) in folders.items()
        },
        "resume": {key: _attempt(partial(_resume, *each)) for key, each in folders.items()},
    }


def _everything(names: Sequence[str], root: Path, call: Callable[[Any], Any]) -> Facts:
    def run(name: str) -> Facts:
        _run(CASES[name], root / "finished" / name)
        return facts.of_folder(root / "finished" / name)

    def predict(case: Case) -> Facts:
        return asdict(bs.predict(_scenario(case), case.overrides))

    def search(overrides: Facts, options: Facts) -> Facts:
        return asdict(bs.breakdown(SEARCHED, _HERE | overrides, seeds=3, **options))

    return {
        "run": {name: call(partial(run, name)) for name in names},
        "predict": {n: call(partial(predict, CASES[n])) for n in names if CASES[n].predict},
        "breakdown": {name: call(partial(search, *each)) for name, each in SEARCHES.items()},
        "aggregate": {str(rule): call(partial(_aggregate, rule)) for rule in PIPELINES},
        "interface": call(facts.interface),
    }


def _scenario(case: Case) -> Any:
    return case.scenario() if callable(case.scenario) else case.scenario


def _run(case: Case, out: Path, overrides: Facts | None = None) -> None:
    bs.run(_scenario(case), _HERE | case.overrides | (overrides or {}), out=out, report=False)


def _aggregate(rule: Any) -> list[str]:
    rows = np.random.default_rng(0).normal(size=(15, 7))
    rows[2], rows[5, 1] = 1e30, np.nan
    return [facts.digest(bs.aggregate(rule, rows.astype(t), 3, seed=1)) for t in ("f4", "f8")]


def _interrupted(name: str) -> Facts:
    """As Ctrl-C would, just before a round's history is put in place."""
    folder, armed = Path("release", "interrupted", name), True

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        nonlocal armed
        if armed and event == "os.rename" and f"history-{_INTERRUPTED_ROUND}-" in str(arguments[1]):
            armed = False
            raise KeyboardInterrupt

    sys.addaudithook(on_event)
    try:
        _run(CASES[name], folder, {"engine.checkpoint_seconds": 0})
    except KeyboardInterrupt:
        if not armed and any(folder.glob("trials/*/checkpoint-*")):
            return facts.of_folder(folder)
        raise
    raise RuntimeError(f"{name} ended before round {_INTERRUPTED_ROUND}")


def _resume(case: Case, folder: Path) -> Facts:
    """Starting over would give the same bits, so also see that the release's rounds were kept."""
    kept = [trial.summary["id"] for trial in bs.load(folder).trials if trial.status != "failed"]
    histories = [path for trial in kept for path in folder.glob(f"trials/{trial}/history-*.npz")]
    written = {path: path.stat().st_mtime_ns for path in histories}
    if callable(case.scenario):
        _run(case, folder)
    else:
        bs.resume(folder, _HERE | {"engine.checkpoint_seconds": 5}, report=case.report)
    redone = sum(not p.exists() or p.stat().st_mtime_ns != then for p, then in written.items())
    return {**facts.of_folder(folder), "histories written again": redone}


def _attempt(work: Callable[[], Any]) -> Any:
    """An exception is one more difference, and the other cases go on."""
    try:
        return work()
    except Exception as error:
        traceback.print_exc()
        return f"raised {error!r}"


if __name__ == "__main__":
    job, *chosen = sys.argv[1:]
    meant = Path(os.environ["PYTHONPATH"].split(os.pathsep)[0], "byzantine_sim")
    if Path(bs.__file__).parent != meant:
        sys.exit(f"{job} imported {bs.__file__}, and must import from {meant}.")
    jobs = {each.__name__: each for each in (release, interrupt, tree, reopen)}
    Path(f"{job}.json").write_text(json.dumps(jobs[job](chosen)))

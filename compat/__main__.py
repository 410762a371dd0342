"""Compare the working tree with the last release, on all cases or on those named."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compat import release
from compat.cases import CASES
from compat.corrections import CORRECTIONS
from compat.differences import Difference, differences, excuses
from compat.inputs import write_inputs

_SHOWN = 3  # differences for each case


def main() -> int:
    parser = argparse.ArgumentParser("python -m compat", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    chosen = parser.parse_args().cases
    if unknown := set(chosen) - CASES.keys():
        parser.error(f"there is no case {min(unknown)}. Choose from {', '.join(CASES)}.")
    label = f"release {release.COMMIT[:7]}"
    if not release.in_history():
        print(f"Skipped: {label} is not in the git history here. A full clone has it.")
        return 0

    names = list(dict.fromkeys(chosen or CASES))
    expected, found = _gather(names)
    every = [d for part in expected for d in differences(expected[part], found[part], part)]
    problems = _show([d for d in every if not excuses(d, CORRECTIONS)])
    for correction in CORRECTIONS:
        if count := sum(bool(excuses(difference, [correction])) for difference in every):
            within = f", within {correction.tolerance:g}" if correction.tolerance else ""
            print(f"Corrected in {count:,} places{within}: {correction.reason}")
        elif not chosen:
            print(f"This correction excuses nothing, so remove it: {correction.reason}")
            problems += 1
    bundled = expected["interface"]["components"]["Bundled scenarios"]
    for name in sorted(bundled.keys() - CASES.keys()):
        print(f"The bundled scenario {name} has no case in compat/cases.py.")
        problems += 1

    trials = sum(len(case["trials"]) for case in expected["run"].values())
    verdict = "no unlisted difference" if every else "no difference"
    print(f"{trials:,} trials against {label}: {f'{problems:,} to mend' if problems else verdict}.")
    return int(problems > 0)


def _gather(names: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The release's facts and the working tree's, under the same keys."""
    with tempfile.TemporaryDirectory(prefix="compat-") as scratch:
        folder = Path(scratch)
        write_inputs(folder)
        expected = _side(release.installed(), ["release", "interrupt"], folder, names)
        found = _side(release.ROOT, ["tree", "reopen"], folder, names)
    states = {"finished": expected["run"], "interrupted": expected.pop("interrupted")}
    expected["load"] = {f"{n}/{state}": states[state][n] for n in names for state in states}
    expected["resume"] = {
        f"{name}/{state}": {**expected["run"][name], "histories written again": 0}
        for name in names
        for state in states
    }
    return expected, found


def _side(source: Path, jobs: Sequence[str], folder: Path, names: Sequence[str]) -> dict[str, Any]:
    """Run the jobs side by side, with the package imported from ``source``."""
    environment = {k: v for k, v in os.environ.items() if k != "RAY_ADDRESS"}
    environment["PYTHONPATH"] = os.pathsep.join([str(source), str(release.ROOT)])
    commands = [[sys.executable, "-m", "compat.side", job, *names] for job in jobs]
    processes = [subprocess.Popen(command, cwd=folder, env=environment) for command in commands]
    if failed := [job for job, process in zip(jobs, processes, strict=True) if process.wait()]:
        sys.exit(f"The job {failed[0]} of compat/side.py failed.")
    outcomes = [json.loads((folder / f"{job}.json").read_bytes()) for job in jobs]
    return {part: facts for outcome in outcomes for part, facts in outcome.items()}


def _show(unlisted: Sequence[Difference]) -> int:
    by_case: dict[str, list[Difference]] = defaultdict(list)
    for difference in unlisted:
        by_case["/".join(difference.path.split("/")[:2])].append(difference)
    for case, own in by_case.items():
        for path, released, now in own[:_SHOWN]:
            print(f"{path}\n  released: {released[:200]}\n  now:      {now[:200]}")
        if len(own) > _SHOWN:
            print(f"{case}: and {len(own) - _SHOWN:,} more")
    return len(unlisted)


if __name__ == "__main__":
    sys.exit(main())

"""Run the studies that the docs report, and write their tables and figures into the pages.

A page marks a place with ``<!-- study: ARGUMENTS -->`` and ``<!-- end -->``. The arguments are
those of ``byzantine-sim run``. What stands between the marks is replaced by what ``byzantine-sim
table`` prints, unless it is an image, whose file is then replaced by the run's heat map. For
another of the report's figures, name it in the closing mark, as in ``<!-- end: suspicion -->``.
"""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

DOCS = Path(__file__).parent
RUNS = DOCS.parent / "runs" / "docs"  # kept, so that only what has changed is run again
PLACE = re.compile(r"(<!-- study: (.+?) -->\n)(.*?)(<!-- end(?:: ([\w-]+))? -->)", re.DOTALL)
_FASTEST = ("--set", "engine.name=inline", "--set", "compare.prune=true")  # to the same table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help="Default: all of them.")
    parser.add_argument("--set", action="append", default=[], help="For each of those runs.")
    asked = parser.parse_args()
    settings = [word for setting in asked.set for word in ("--set", setting)]

    def filled(place: re.Match[str]) -> str:
        opening, arguments, content, closing, figure = place.groups()
        name, *words = shlex.split(arguments)
        if asked.names and name not in asked.names:
            return place[0]
        image = re.match(r"!\[.*\]\((.+)\)", content)
        report = "--report" if image else "--no-report"
        folder = RUNS / f"{name}-{zlib.crc32(arguments.encode()):08x}"
        earlier = [f"--reuse={found.parent}" for found in RUNS.glob(f"{name}*/summary.json")]
        _command("run", name, *words, *_FASTEST, *settings, *earlier, report, f"--out={folder}")
        if image:
            shutil.copy(folder / "figures" / f"{figure or 'heat-map'}.png", DOCS / image[1])
            return place[0]
        return opening + _command("table", str(folder)) + closing

    for page in sorted(DOCS.glob("*.md")):
        page.write_text(PLACE.sub(filled, page.read_text(encoding="utf-8")), encoding="utf-8")


def _command(*words: str) -> str:
    return subprocess.check_output(
        [sys.executable, "-m", "byzantine_sim", *words], encoding="utf-8"
    )


if __name__ == "__main__":
    main()

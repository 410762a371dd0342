"""What import-linter cannot check of the package's layout."""

import re
import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "byzantine_sim"
FOLDERS = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
DESIGN = (ROOT / "docs/design.md").read_text(encoding="utf-8")


def test_few_modules_lie_loose_and_no_name_is_used_twice():
    assert len({path.stem for path in PACKAGE.glob("*.py")} - {"__init__"}) <= 4
    names = Counter(path.name for path in PACKAGE.rglob("*.py"))
    assert {name for name, count in names.items() if count > 1} == {"__init__.py"}


def test_the_tests_mirror_the_folders():
    tested = {path.relative_to(ROOT).parts[1] for path in ROOT.glob("tests/*/**/test_*.py")}
    assert tested == FOLDERS | {"compat"}


def test_the_picture_in_the_docs_is_the_stack_that_is_checked():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = " | ".join(settings["tool"]["importlinter"]["contracts"][0]["layers"]).split(" | ")
    picture = DESIGN.split("```")[1]
    assert re.findall(r"(\w+)/", picture) == [layer for layer in layers if layer in FOLDERS]


def test_every_file_that_the_design_names_is_there():
    named = re.findall(r"`([\w/]+/\w+\.py)`", DESIGN)
    assert len(named) > 20
    assert [
        name for name in named if not ((PACKAGE / name).exists() or (ROOT / name).exists())
    ] == []

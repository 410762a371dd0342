"""A plug-in's identity does not depend on where its lines stand, on any version of Python."""

import os
import subprocess
import sys

import pytest

from byzantine_sim.plugins.fingerprint import fingerprint

KINDS = {
    "function": "def thing(rows):\n    return rows * 2",
    "class": "class thing:\n    def f(self):\n        self.a = self.b = self.c = 2",
    "dataclass": "import dataclasses as d\n@d.dataclass(frozen=True)\nclass thing:\n    a: int = 2",
    "named tuple": "from typing import NamedTuple\nclass thing(NamedTuple):\n    a: int = 2",
    "enum": "from enum import Enum\nclass thing(Enum):\n    A = 2",
    "local class": "def thing():\n    class Local:\n        a: int = 2\n    return Local",
    "instance": "class Base:\n    a = 2\nclass Rule(Base):\n    b: float\nthing = Rule()",
}


def made(code):
    exec(compile(code, "mine.py", "exec"), names := {"__name__": "not_installed"})
    return names["thing"]


@pytest.mark.parametrize("code", KINDS.values(), ids=KINDS)
def test_comments_do_not_count_and_a_constant_does(code, monkeypatch):
    module = type(sys)("not_installed")
    module.__file__ = os.path.abspath("mine.py")  # noqa: PTH100
    monkeypatch.setitem(sys.modules, "not_installed", module)
    plain = fingerprint(made(code))
    for lines in 1, 300:  # Python 3.14 loads small and large numbers in different ways
        assert (
            fingerprint(made("# a comment\n" * lines + code.replace("\n", "\n# more\n"))) == plain
        )
    assert fingerprint(made(code.replace("2", "3"))) != plain


def test_reading_a_class_s_annotations_does_not_change_it():
    thing = made("class thing:\n    a: int = 2")
    before = fingerprint(thing)
    assert thing.__annotations__ == {"a": int}
    assert fingerprint(thing) == before


def test_it_is_the_same_in_every_process(tmp_path):
    (tmp_path / "mine.py").write_text(KINDS["class"])
    code = "import mine, byzantine_sim.plugins.fingerprint as f; print(f.fingerprint(mine.thing))"
    environments = (os.environ | {"PYTHONHASHSEED": seed} for seed in "123")
    command = [sys.executable, "-c", code]
    assert len({subprocess.check_output(command, cwd=tmp_path, env=e) for e in environments}) == 1

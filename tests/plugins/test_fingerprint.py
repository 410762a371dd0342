"""A plug-in's identity does not depend on where its lines stand, on any version of Python."""

import hashlib
import os
import pickle
import subprocess
import sys
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from byzantine_sim.plugins.fingerprint import fingerprint
from byzantine_sim.plugins.shipping import Shipment
from tests.plugins.ordinary_python import FEATURES, HEAD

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


@pytest.fixture
def users_class(monkeypatch):
    """Runs code as a module of the user's, which no other process can import."""

    def load(code):
        module = type(sys)("mine")
        module.__file__ = os.path.abspath("mine.py")  # noqa: PTH100
        monkeypatch.setitem(sys.modules, "mine", module)
        exec(compile(HEAD + code, "mine.py", "exec"), vars(module))
        return module.thing

    return load


# Released fingerprints do not look into these two. An edit there is noticed by the file's digest.
@pytest.mark.parametrize("name", sorted(FEATURES.keys() - {"singledispatch", "read-only table"}))
def test_an_edit_within_an_ordinary_feature_of_python_counts(users_class, name):
    code = FEATURES[name]
    first, again, edited = (users_class(c) for c in (code, "#\n" + code, code.replace("21", "22")))
    assert fingerprint(first) == fingerprint(again) != fingerprint(edited)


def test_ordinary_features_of_python_work_in_a_process_that_lacks_the_file(users_class):
    sent = {name: pickle.dumps(Shipment(users_class(code)())) for name, code in FEATURES.items()}
    code = (
        "import pickle, sys; sent = pickle.load(sys.stdin.buffer); "
        "print({name: pickle.loads(thing)(1) for name, thing in sent.items()})"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(sent))
    assert printed.decode().strip() == str(dict.fromkeys(FEATURES, 42))


def test_asking_for_tensors_makes_a_function_another_plug_in():
    rule = made(KINDS["function"])
    before = fingerprint(rule)
    rule.remembers = True
    assert fingerprint(rule) == before
    rule.tensors = True
    assert fingerprint(rule) != before


def released_digest(*parts):
    return hashlib.sha256(b"".join(b"%d:" % len(part) + part for part in parts)).hexdigest()[:16]


@given(
    st.lists(st.integers(0, 5), max_size=3).flatmap(
        lambda shape: st.tuples(st.just(shape), st.permutations(range(len(shape))))
    ),
    st.sampled_from([torch.float32, torch.bfloat16, torch.int64, torch.bool]),
    st.integers(1, 30),
)
def test_a_tensor_in_chunks_has_the_digest_of_its_whole_float64_copy(layout, dtype, chunk):
    shape, order = layout
    tensor = torch.arange(int(np.prod(shape))).reshape(shape).to(dtype).permute(order)
    array = tensor.double().numpy()
    whole = f"float64{array.shape}".encode() + array.tobytes()
    with mock.patch("byzantine_sim.plugins.fingerprint._CHUNK", chunk):
        assert fingerprint(tensor) == released_digest(b"Tensor of 2", b"False", whole)
        assert fingerprint(array) == released_digest(whole)


def test_a_large_tensor_is_not_copied_whole():
    tensor = torch.zeros(1).expand(2, 2**23)  # 128 MiB as float64
    tracemalloc.start()
    try:
        fingerprint(tensor)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()

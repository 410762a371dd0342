"""Which edits to the user's files a trial that uses only ``attack`` can tell."""

import pytest

from byzantine_sim.plugins import reach, sources

MINE = """
import numpy as np
from tools import clip, scale

BETA = 0.9

class Defence:
    def __call__(self, rows):
        return BETA * np.mean(clip(rows))

def attack(view):
    "It works against Defence."
    import later
    return -scale(view.mean) * later.FACTOR

if __name__ == "__main__":
    print(Defence())
"""
FILES = {
    "mine.py": MINE,
    "tools.py": "LIMIT = 1\ndef clip(x):\n    return x - 1\ndef scale(x):\n    return LIMIT * x",
    "later.py": "FACTOR = 5",
}


@pytest.fixture
def digest(tmp_path):
    def of(files):
        recorded = {}
        for name, text in files.items():
            (tmp_path / name).write_text(text)
            recorded[name] = sources.Version(str(tmp_path), "")
        return reach.digest(sources.current(recorded), frozenset({"attack"}))

    return of


def edited(files, old, new):
    assert any(old in text for text in files.values())
    return {name: text.replace(old, new) for name, text in files.items()}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("np.mean", "np.median"),
        ("0.9", "0.5"),
        ("x - 1", "x - 2"),
        ("import numpy as np", "import numpy as np\nfrom scipy import stats"),
        ("BETA = 0.9", "BETA = 0.9\ndef another(rows):\n    pass\nanother.remembers = True"),
        ("print(", "repr("),
    ],
)
def test_an_edit_to_another_plug_in_is_out_of_reach(digest, old, new):
    assert digest(FILES) == digest(edited(FILES, old, new)) != ""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("-scale", "scale"),
        ("LIMIT = 1", "LIMIT = 2"),
        ("FACTOR = 5", "FACTOR = 6"),
        ("clip, scale", "clip, clip as scale"),
        ("BETA = 0.9", "BETA = 0.9\nnp.seterr(all='raise')"),
        ("BETA = 0.9", "BETA = 0.9\nimport patches"),
        ("BETA = 0.9", "BETA = np.random.seed(1)"),
        ("BETA = 0.9", "BETA = np.pi = 3"),
        ("class Defence", "@registered\nclass Defence"),
    ],
)
def test_what_it_uses_or_what_runs_on_import_is_within_reach(digest, old, new):
    assert digest(FILES) != digest(edited(FILES, old, new))


@pytest.mark.parametrize(
    "lookup",
    [
        "globals()['Def' + 'ence']",
        "eval(view.name)",
        "getattr(later, view.name)",
        "sys.modules[view.name]",
        "torch.load(view.name)",
        "Base.__subclasses__()",
    ],
)
def test_code_that_can_find_anything_has_no_bounds(digest, lookup):
    assert digest(edited(FILES, "view.mean", lookup)) == ""


def test_a_models_own_eval_and_getattr_on_a_library_are_no_such_code(digest):
    files = edited(FILES, "    import later\n", "")
    assert digest(edited(files, "later.FACTOR", "getattr(np, view.model.eval())")) != ""

import functools
import json
import shutil
import time
import tomllib
from pathlib import Path

import pytest

import byzantine_sim as bs
from byzantine_sim.scenario.assignments import parse_setting
from byzantine_sim.scenario.depth import shallow_toml
from byzantine_sim.scenario.reading import read

REFUSAL = "nested more than 32 levels deep"
DEPTHS = [33, 500, 100_000]


def dotted(parts, part="a"):
    return ".".join([part] * parts)


# Each is so many levels deep, with the top table as the first.
TOML = {
    "arrays": lambda n: f"a = {'[' * (n - 1)}{']' * (n - 1)}",
    "arrays over many lines": lambda n: "a = " + "[ # ]\n" * (n - 1) + "]" * (n - 1),
    "arrays beside strings": lambda n: "a = " + '["]",' * (n - 1) + "]" * (n - 1),
    "inline tables": lambda n: f"a = {'{a=' * (n - 1)}1{'}' * (n - 1)}",
    "dotted key": lambda n: f"{dotted(n)} = 1",
    "quoted parts": lambda n: dotted(n, " 'a' ") + " = 1",
    "one quoted key": lambda n: f'"{dotted(n)}" = 1',
    "key in an inline table": lambda n: f"a = {{ {dotted(n - 1)} = 1 }}",
    "header": lambda n: f"[{dotted(n - 1)}]",
    "array of tables": lambda n: f"[[{dotted(n - 2)}]]",
    "header and key": lambda n: f"[{dotted(n // 2)}]\n{dotted(n - n // 2)} = 1",
}


def wrapped(wrap, times):
    return functools.reduce(lambda inner, _: wrap(inner), range(times), 1)


def circular(container):
    if isinstance(container, list):
        container += [container, container]
    else:
        container.update(a=container, b=container)
    return container


PYTHON = {
    "lists": lambda: {"link.attack": wrapped(lambda v: [v], 100_000)},
    "tuples": lambda: {"data": wrapped(lambda v: (v,), 5000)},
    "dicts": lambda: {"sweep": wrapped(lambda v: {"a": v}, 100_000)},
    "dotted key": lambda: {dotted(100_000): 1},
    "dotted axis": lambda: {"sweep": {dotted(100_000): [1]}},
    "dotted key of a case": lambda: {"sweep.case": [{"name": "a", dotted(100_000): 1}]},
    "a list in itself": lambda: {"server.aggregate": circular([])},
    "a dict in itself": lambda: circular({}),
}


@pytest.fixture
def refusal(cli):
    def refuse(*words):
        began = time.process_time()
        result = cli(*words)
        assert time.process_time() - began < 5  # unguarded, a long key takes minutes
        assert result.exit_code == 2
        assert len(result.stderr) < 500
        return result.stderr

    return refuse


@pytest.mark.parametrize("form", TOML)
def test_the_limit_itself_is_read(form):
    assert shallow_toml(TOML[form](32)) == tomllib.loads(TOML[form](32))


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize("form", TOML)
def test_a_deep_file_is_refused(refusal, form, depth):
    Path("s.toml").write_text(TOML[form](depth))
    message = refusal("run", "s.toml")
    assert message.startswith("s.toml: ")
    assert REFUSAL in message


@pytest.mark.parametrize("quotes", ['"', "'", '"""', "'''"])
def test_strings_comments_and_numbers_are_not_nesting(quotes):
    noise = "[{." * 50
    text = f'# {noise}\na = {quotes}{noise}{quotes}\nb = [{"[0.5], " * 50}]\nc = "\\"{noise}"'
    assert shallow_toml(text) == tomllib.loads(text)


@pytest.mark.parametrize("string", ['"\\\\"', "'\\'", '"""a""""', "'''a''''", '"#"', '""'])
def test_a_string_does_not_hide_what_follows_it(string):
    with pytest.raises(bs.InputError, match=f"line 1 is {REFUSAL}"):
        shallow_toml(f"a = [{string}, {'[' * 5000}")


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize(
    "form", ["arrays", "inline tables", "dotted key", "key in an inline table"]
)
def test_a_deep_setting_is_refused(refusal, form, depth):
    assert REFUSAL in refusal("run", "paper-linear", "--set", TOML[form](depth))


def test_a_bare_word_may_have_any_number_of_dots():
    assert parse_setting(f"link.attack={dotted(50)}:f") == ("link.attack", f"{dotted(50)}:f")


@pytest.mark.parametrize("form", PYTHON)
def test_deep_python_values_are_refused(form):
    deep = PYTHON[form]()
    with pytest.raises(bs.InputError, match=REFUSAL):
        bs.run({"problem": "l1", **deep})
    with pytest.raises(bs.InputError, match=REFUSAL):
        bs.predict("paper-linear", deep)


def test_a_deep_list_is_neither_a_scenario_nor_a_rule():
    deep = wrapped(lambda v: [v], 100_000)
    with pytest.raises(bs.InputError, match="A scenario is a bundled name"):
        bs.run(deep)
    with pytest.raises(bs.InputError, match=REFUSAL):
        bs.aggregate(deep, [[1.0]])


def test_an_override_is_measured_where_it_lands():
    scenario = {"problem": "l1", "sweep": {"link.attack": ["reverse"]}}
    with pytest.raises(bs.InputError, match=f"sweep.link.attack is {REFUSAL}"):
        read(scenario, {"link.attack.a": wrapped(lambda v: [v], 29)})


def test_data_may_be_nested_lists(inline, blobs):
    arrays = {"x": blobs["x"].reshape(-1, 1, 2, 3), "y": blobs["y"]}
    lists = {name: array.tolist() for name, array in arrays.items()}
    runs = [inline({"problem": "logistic", "data": data}, rounds=2) for data in (arrays, lists)]
    assert runs[0].trials[0].x_sha256 == runs[1].trials[0].x_sha256


@pytest.fixture(scope="module")
def finished(tiny, tmp_path_factory):
    return tiny(out=tmp_path_factory.mktemp("run"), rounds=2).folder


@pytest.mark.parametrize("depth", [500, 100_000])
@pytest.mark.parametrize("file", ["scenario.toml", "summary.json"])
def test_a_deep_file_in_a_run_folder_is_refused(refusal, finished, file, depth):
    path = shutil.copytree(finished, Path("run")) / file
    deep = "[" * depth + "]" * depth
    if file == "summary.json":
        path.write_text(path.read_text().replace('"settings": {}', f'"settings": {{"a": {deep}}}'))
    else:
        path.write_text(f"{dotted(depth)} = 1\n{path.read_text()}")
    with pytest.raises(bs.InputError, match=f"{file}.* nested more than"):
        bs.load("run")
    for command in "report", "resume":
        assert "nested more than" in refusal(command, "run")


def test_a_deep_outcome_is_computed_again(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    [outcome] = folder.glob("trials/*/trial.json")
    digest = json.loads(outcome.read_text())["x_sha256"]
    outcome.write_text("[" * 100_000)
    assert bs.resume(folder, report=False).trials[0].x_sha256 == digest


def test_a_run_at_the_limit_can_be_loaded(inline, tmp_path):
    def attack(view, extra):
        return -view.gradient

    axis = {"link.attack.extra": [wrapped(lambda v: [v], 27)]}
    scenario = {"problem": "l1", "link.attack": attack, "sweep": axis}
    inline(scenario, tmp_path, rounds=2)
    assert bs.load(tmp_path).trials[0].settings == {key: value for key, [value] in axis.items()}
    with pytest.raises(bs.InputError, match=REFUSAL):
        read(scenario, {"sweep": {key: [value] for key, value in axis.items()}})

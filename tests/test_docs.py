"""The examples in the docs are run, and the generated and tabulated parts match the code."""

import dataclasses
import json
import re
import tomllib
from pathlib import Path

import pytest

from byzantine_sim.api.running import Run
from byzantine_sim.scenario.catalogue import markdown
from byzantine_sim.scenario.fields import annotations
from byzantine_sim.scenario.reading import read
from byzantine_sim.scenario.sections import Settings

ROOT = Path(__file__).parents[1]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def test_the_component_reference_is_current():
    assert text("docs/components.md") == markdown(), "run `make docs`"


def test_every_scenario_key_is_documented():
    for name, hint in annotations(Settings).items():
        keys = (
            [f"{name}.{k}" for k in annotations(hint)] if dataclasses.is_dataclass(hint) else [name]
        )
        assert all(re.search(rf"`\[?{key}\]?`", text("docs/scenarios.md")) for key in keys), keys


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{p.name}" for p in sorted(ROOT.glob("docs/*.md")))]
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_scenario_examples_are_valid():
    sizes = [len(Run(read(tomllib.loads(b))).plans) for b in blocks("docs/scenarios.md", "toml")]
    assert sizes == [6, 90]


def test_write_your_own_attack(cli):
    [code], [scenario] = blocks("docs/plugins.md", "python"), blocks("docs/plugins.md", "toml")
    assert len((code + scenario).splitlines()) < 20
    Path("my_attack.py").write_text(code)
    Path("study.toml").write_text(scenario)
    options = "--json", "--no-report", "--set", "engine=inline", "--set", "sweep.link.p=[0, 0.2]"
    clean, attacked = json.loads(cli("run", "study.toml", *options).stdout)["trials"]
    assert attacked["final"]["distance_sq"] > 2 * clean["final"]["distance_sq"]


def test_your_own_model_and_data(cli):
    names = {}
    exec(blocks("docs/own-model.md", "python")[0], names)
    assert names["result"].trials[0].final["accuracy"] > 0.85
    predicted = names["model"].eval()(names["x"]).argmax(dim=1)
    assert (predicted == names["y"]).float().mean() > 0.85

    Path("my_models.py").write_text(
        "from torch import nn\nclass Net(nn.Linear):\n"
        "    def __init__(self, shape, outputs):\n        super().__init__(shape[0], outputs)\n"
    )
    rows = [f"{i},{i % 7},{'ill' if i > 50 else 'well'}" for i in range(100)]
    Path("measurements.csv").write_text("\n".join(["a,b,Diagnosis", *rows]))
    Path("s.toml").write_text(blocks("docs/own-model.md", "toml")[0])
    options = "--json", "--no-report", "--set", "engine=inline", "--set", "rounds=40"
    assert (
        json.loads(cli("run", "s.toml", *options).stdout)["trials"][0]["final"]["accuracy"] > 0.85
    )


def test_reading_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/results.md", "python")[0], names)
    assert names["lost"].shape == (50, 20)
    assert len(names["table"]) == 9 * 51

import html
import re
import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

import byzantine_sim as bs
from byzantine_sim.report import breakdown_html, notebook_html, write_breakdown, write_report
from byzantine_sim.studies.breaking_point import Probe


def test_hostile_text_stays_text_and_every_mishap_is_told(troubled_page, hostile):
    page = troubled_page.read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<img src=x" not in page
    words = html.unescape(page)
    assert all(name in words for name in hostile)
    assert "Of 9 trials: 3 diverged, 3 failed." in words
    assert "<img src=x onerror=alert(1)>" in words
    assert "run from Python" in words
    assert "byzantine-sim run" not in words


def test_the_command_survives_a_shell_and_only_our_stale_figures_go(tiny, tmp_path):
    result = tiny(out=tmp_path / "it's $a run", link__p=0.0)
    figures = result.folder / "figures"
    figures.mkdir()
    for name in "heat-map.png", "timeline.pdf", "mine.png":
        (figures / name).touch()
    page = write_report(result).read_text(encoding="utf-8")
    command = html.unescape(re.search("<pre>(byzantine-sim .*)</pre>", page)[1])
    assert shlex.split(command) == ["byzantine-sim", "run", str(result.folder / "scenario.toml")]
    ours = {f"curves-{m}.{kind}" for m in ("distance_sq", "loss") for kind in ("png", "pdf")}
    assert {path.name for path in figures.iterdir()} == {*ours, "mine.png"}


def test_a_run_that_has_not_begun_has_a_report(ending):
    result = ending({"link.p": [0.1, 0.2], "server.f": [0, 1]}, ["unfinished"] * 4)
    page = write_report(result).read_text(encoding="utf-8")
    assert "No trial has a result. Of 4 trials: 4 unfinished." in page
    assert "<img" not in page


def test_a_run_with_no_folder_shows_itself_in_a_notebook(tiny):
    result = tiny({"link.p": [0.1, 0.2], "server.optimizer": ["nsm", "gd"]}, title="<script>")
    fragment = notebook_html(result)
    assert fragment.count("data:image/png") == 1
    assert not re.search("<(script|html|body)", fragment)
    style = re.sub(r"/\*.*?\*/", "", re.search("<style>(.*)</style>", fragment, re.S)[1])
    selectors = ",".join(re.findall(r"([^{}]+)\{", style)).split(",")
    assert all(selector.strip().startswith(".byzantine-sim") for selector in selectors)
    with pytest.raises(bs.InputError, match="no folder"):
        write_report(result)


def test_reporting_imports_no_plug_in_torch_ray_or_pyplot(tmp_path):
    (tmp_path / "reported_attack.py").write_text("def back(view):\n    return -view.gradient\n")
    (tmp_path / "study.toml").write_text(
        'rounds = 5\nproblem.name = "l1"\nlink.attack = "reported_attack:back"\nlink.p = 0.5\n'
        'engine = { name = "inline", tasks = 1 }\n'
    )
    result = bs.run(tmp_path / "study.toml", out=tmp_path / "run", report=False)
    assert result.trials[0].status == "finished"
    code = (
        "import sys, byzantine_sim as bs, byzantine_sim.report as report\n"
        "report.write_report(bs.load('run'))\n"
        "print({'reported_attack', 'torch', 'ray', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"set()"


def test_a_breakdown_is_drawn_with_or_without_a_breaking_point_and_prediction(tmp_path):
    probes = Probe(0, 0.0, 0.0, True), Probe(0, 0.5, None, False), Probe(0, 0.25, 1e300, False)
    found = bs.Breakdown(0.125, 0.0, 0.25, 0.2403, "Stops.", "So.", "distance", "<b>$^$", probes)
    page = write_breakdown(found, tmp_path).read_text(encoding="utf-8")
    assert "The predicted threshold is p = 0.2403." in page
    assert "<b>" not in page
    assert {path.suffix for path in tmp_path.glob("breakdown.*")} == {".png", ".pdf", ".html"}
    never = (Probe(0, 0.0, None, False),)
    none = replace(found, p=None, low=None, high=None, predicted=None, probes=never)
    assert "no threshold" in breakdown_html(none)

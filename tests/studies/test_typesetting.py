import csv
import io
import itertools
import math
import shutil
import subprocess
from html import unescape
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import byzantine_sim as bs

TITLE = r"50% of #1 & $x_1^2$ {a} \input{none} ~ <b>|</b>"
LABELS = [
    r"\end{table} \\ a_b^c",
    "[1cm] *star* `tick` --dash-- ''q'' \"d\" !` ?`",
    "*a|b* <i>c</i> &amp; [d](e) ~~f~~ $g$",
    "(l) Żółć naïve Ångström ß γ Λ ≤ ±",
    "防御 Привет 🙂 two\nlines\r\t\x00",
    "=1+1",
]


@pytest.fixture
def hostile(made_up):
    scales = [1e-7, 0.5, 1234.5, 2.5e12, 3, 7]
    ends = [
        ({"rule_%": label, "seed": seed}, "diverged" if (i, seed) == (5, 0) else scale * (1 + seed))
        for i, (label, scale) in enumerate(zip(LABELS, scales, strict=True))
        for seed in range(12)
    ]
    result = made_up(ends, fails_at=1.0)
    result.summary["title"] = TITLE
    return result


def cells_of(markdown):
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(markdown)
    rows = []
    for token, inner in itertools.pairwise(tokens):
        rows += [[]] if token.type == "tr_open" else []
        if token.type in ("td_open", "th_open"):
            assert {child.type for child in inner.children} <= {"text"}
            rows[-1].append("".join(child.content for child in inner.children))
    return rows


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdflatex and pdftotext")
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}\usepackage{lmodern}"])
def test_the_latex_compiles_and_shows_the_users_text_as_it_is(hostile, tmp_path, preamble):
    (tmp_path / "table.tex").write_text(hostile.table("latex"), encoding="utf-8")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass[twocolumn]{{article}}{preamble}\usepackage{{booktabs,graphicx}}"
        r"\begin{document}\listoftables\input{table}\end{document}"
    )
    for _ in range(2):  # the second pass reads the caption back from the list of tables
        command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1500:]
    assert "Overfull" not in done.stdout
    text = subprocess.check_output(["pdftotext", "-raw", tmp_path / "paper.pdf", "-"], text=True)
    for words in (
        "50%of#1&$x",
        r"\input{none}",
        r"\end{table}\\",
        "[1cm]*star*",
        "--dash--",
        "U+9632",
    ):
        assert words in "".join(text.split())


def test_numbers_are_set_as_formulas(hostile):
    latex = hostile.table("latex")
    assert r"& $6.5\times10^{-7}$ & $3\times10^{-7}$ to $1\times10^{-6}$ &" in latex
    assert r"$8{,}024$$^{\dagger}$" in latex


def test_markdown_is_read_back_as_the_users_text(hostile):
    head, *rows = cells_of(hostile.table())
    assert head[:5] == ["rule_%", "median ‖x − x*‖²", "96% interval", "worst seed", "seeds above 1"]
    assert [row[0] for row in rows] == [" ".join(each.replace("\0", "").split()) for each in LABELS]
    assert rows[1][1:] == ["3.25†", "1.5 to 5", "6", "10 of 12", ""]
    assert rows[5][3:] == ["diverged", "12 of 12", "1 diverged"]
    assert f"<strong>{TITLE}." in unescape(MarkdownIt().render(hostile.table()))


@given(st.text(st.characters(categories=["L", "P", "S", "Nd"], max_codepoint=0x24F), min_size=1))
def test_any_label_is_one_cell(made_up, label):
    result = made_up([({"rule": name, "seed": 0}, 1.0) for name in (label, f"{label}!")])
    assert [row[0] for row in cells_of(result.table())[1:]] == [label, f"{label}!"]
    assert result.table("latex").replace(r"\&", "").count("&") == 3


def test_the_csv_has_all_the_digits_and_no_formula(hostile):
    rows = list(csv.DictReader(io.StringIO(hostile.table("csv"), newline="")))
    assert len(rows) == len(LABELS)
    assert rows[5]["rule_%"] == "'=1+1"
    assert float(rows[2]["score"]) == 1234.5 * 6.5
    assert (float(rows[5]["worst"]), rows[5]["worst_seed"]) == (math.inf, "0")
    assert float(rows[1]["fails_low"]) < float(rows[1]["fails"]) == 10 / 12


def test_the_command_prints_the_table_alone(cli, tiny):
    result = tiny({"server.optimizer": ["nsm", "gd"]}, Path("run"), compare__control=True)
    for kind in "markdown", "latex", "csv":
        outcome = cli("table", "run", "--format", kind.upper(), "--digits", 5)
        assert outcome.stdout == result.table(kind, 5)
        assert "Warning: gd: it ends no better" in outcome.stderr
    assert cli("table", "nowhere").exit_code == cli("table", "run", "--digits", 0).exit_code == 2
    with pytest.raises(bs.InputError, match="Did you mean latex"):
        result.table("tex")

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from byzantine_sim.data import SOURCES
from byzantine_sim.data.dataset import DataError, Request


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("tabs") / "table.txt"

    def read(text, **settings):
        path.write_text(text.replace("|", "\t"))
        return SOURCES["csv"](path=str(path), **settings).load(Request(classify=False))

    return read


def table(data):
    return np.column_stack([data.train.x, data.train.y]).tolist()


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("1|2|3\n4||5|6\n7|8|||9\n", {"header_line": 0}),
        ("1|2|3\n4||5|6\n7|8|||9\n", {"header_line": 0, "missing": "mean"}),
        ("1||2|3\n4|5|6\n7|8|9\n", {"header_line": 0}),
        ("a|b|c\n1||2||3\n4||5||6\n7||8||9\n", {}),
        ("A title\n\na|b|c\n1|2|3\n4||5|6\n7|8||9\n", {}),
        ("A title\na||b||c\n1|2|3\n|4|5|6|\n7| |8|9\n", {}),
    ],
)
def test_runs_of_tabs_count_as_one_where_nothing_else_fits(load, text, settings):
    data = load(text, **settings)
    assert table(data) == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert "count as one" in data.note


@given(st.lists(st.tuples(*[st.integers(1, 3)] * 3), min_size=2, max_size=8))
def test_any_runs_read_as_numpy_reads_them(load, widths):
    lines = [f"{i}{'|' * a}2.5{'|' * b}-{i}{'|' * c}7" for i, (a, b, c) in enumerate(widths, 1)]
    lines.insert(0, "0|1|2|3")
    expected = np.loadtxt([line.replace("|", "\t") for line in lines])
    assert table(load("\n".join(lines), header_line=0)) == expected.tolist()


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("a|b|c\n1||3\n|4|6\n", {}),
        ("1||3\n|4|6\n", {"header_line": 0}),
        ("|a|b|c\n0|1||3\n1||4|6\n", {}),  # as pandas writes it
    ],
)
def test_empty_cells_stay_gaps(load, text, settings):
    assert table(load(text, missing="mean", **settings)) == [[1, 4, 3], [1, 4, 6]]


def test_a_file_that_can_be_read_in_both_ways_is_refused_until_tabs_is_set(load):
    for text, settings in ("1||3\n|4|6\n", {}), ("1||3\n4|6\n", {"missing": "drop"}):
        with pytest.raises(DataError, match=r"row 1 .* empty cell or only a wider .*data\.tabs"):
            load(text, header_line=0, **settings)
        assert table(load(text, header_line=0, tabs="runs")) == [[1, 3], [4, 6]]
    with pytest.raises(DataError, match="the cell is empty"):
        load("1||3\n|4|6\n", header_line=0, tabs="single")


def test_runs_and_empty_cells_in_one_file_are_refused(load):
    text = "a|b|c\n1||2|3\n4||6\n"
    with pytest.raises(DataError, match=r"row 2 has more cells.*data\.tabs"):
        load(text, missing="mean")
    with pytest.raises(DataError, match="row 3 has 2 values for the table's 3 columns"):
        load(text, missing="mean", tabs="runs")

"""ARFF files, against liac-arff, SciPy and values worked out by hand."""

import io

import arff
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io.arff import loadarff

from byzantine_sim.data import SOURCES
from byzantine_sim.data.dataset import DataError, Request
from byzantine_sim.data.tables import arff_source, fitting
from byzantine_sim.data.tables.arff_syntax import parse_arff

HEADER = """% Plants; 1.5, 2
@RELATION 'a few plants'

@attribute 'stem length' REAL
@attribute\tleaves\tinteger [1,10]
@attribute soil { sand, 'wet clay', '?' } % a comment
@attribute kind {fern,"moss, green"}
@data
"""
DENSE = HEADER + (
    "1.5, 2.5, 'wet clay', fern % 9, 9\n% between\n0,0,sand,'moss, green'\n?\t4\t'?'\tfern\n"
    "-3e0,1,?,fern\n"
)
SPARSE = HEADER + "{0 1.5, 1 2.5, 2 'wet clay'}\n{3 'moss, green'}\n{0 ?,1 4,2 '?'}\n{0 -3,1 1,2 ?}"
LENIENT = {"categories": "one-hot", "missing": "mean"}


@pytest.fixture
def load(tmp_path):
    def read(text, source="arff", **settings):
        (tmp_path / "plants.arff").write_text(text)
        return SOURCES[source](path=str(tmp_path / "plants.arff"), **settings).load(Request())

    return read


@pytest.mark.parametrize("text", [DENSE, SPARSE, DENSE.replace("\n", "\r")])
def test_dense_and_sparse_samples_give_the_values_worked_out_by_hand(load, text):
    data = load(text, **LENIENT)
    assert data.train.x.tolist() == [  # soil is "?", sand, wet clay or a gap
        [1.5, 2.5, 0, 0, 1, 0],
        [0, 0, 0, 1, 0, 0],
        [-0.5, 4, 1, 0, 0, 0],
        [-3, 1, 0, 0, 0, 1],
    ]
    assert (data.classes, data.train.y.tolist()) == (("fern", "moss, green"), [0, 1, 0, 0])


def test_a_file_gives_the_data_of_the_frame_that_scipy_reads(load):
    text = "@relation r\n@attribute a numeric\n@attribute doors {4,2}\n@attribute y {1,0}\n@data\n"
    text += "".join(f"{i / 4},{2 + i % 2 * 2},{i % 3 // 2}\n" for i in range(9))
    frame = pd.DataFrame(loadarff(io.StringIO(text))[0]).astype({"doors": "category"})
    expected = SOURCES["frame"](frame=frame, **LENIENT).load(Request())
    data = load(text, **LENIENT)
    assert (data.digest, data.labels, data.train.x.shape) == (expected.digest, [0, 1], (9, 3))


def test_a_test_file_is_matched_by_names_and_not_by_their_order(load, tmp_path):
    test = tmp_path / "test.arff"
    test.write_text("@relation t\n@attribute y {b,a}\n@attribute x real\n@data\n{1 7}\n")
    train = "@relation t\n@attribute x real\n@attribute y {a,b}\n@data\n1,a\n2,b\n"
    data = load(train, test_path=str(test))
    assert (data.test.x.tolist(), data.test.y.tolist()) == ([[7]], [1])


TEXT = st.text("ab ,'\"%\\\t\né", min_size=1, max_size=6)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
ROW = st.tuples(*(st.none() | each for each in (NUMBERS, TEXT, st.sampled_from(["x", "y z"]))))


@given(st.lists(ROW, min_size=1, max_size=5), st.booleans())
def test_what_liac_arff_writes_is_read_back(rows, sparse):
    attributes = [("a b", "REAL"), ("text", "STRING"), ("kind", ["x", "y z"])]
    data = [dict(enumerate(row)) for row in rows] if sparse else list(map(list, rows))
    relation = parse_arff(arff.dumps({"relation": "r", "attributes": attributes, "data": data}))
    for column, attribute in enumerate(relation.attributes):
        names = list(attribute.codes)
        found = [
            None if np.isnan(value) else names[int(value)] if column else value
            for value in relation.values[:, column]
        ]
        assert (attribute.name, found) == (attributes[column][0], [row[column] for row in rows])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "not an ARFF file"),
        (HEADER, "no samples"),
        (HEADER.replace("@data", ""), "no line with @data"),
        (HEADER.replace("@data", "@inputs leaves"), "line 8: .* stands above @data"),
        (HEADER.replace("REAL", "relational"), "line 4: .* has the type 'relational'"),
        (HEADER.replace("soil", "kind"), "line 7: 'kind' is declared twice"),
        (HEADER + "1,,sand,fern", "line 9: there are 3 values for 4 attributes"),
        (HEADER + "1,2,loam,fern", "'loam' is not among the values of 'soil'"),
        (HEADER + "1_0,2,sand,fern", "'1_0' is not a finite number"),
        (HEADER + "1e999,2,sand,fern", "not a finite number"),
        (HEADER + "1,2,'sand,fern", "quote is not closed"),
        (HEADER + "1,2,sand,fern,{5}", "weight"),
        (HEADER + "{0 1},{5}", "weight"),
        (HEADER + "{0 1, 0 2}", "no index twice"),
        (HEADER + "{0 1, 1", "pairs of an index and a value"),
        (HEADER + "{4 1}", "past the last attribute"),
        (HEADER.replace("REAL", "string") + "{1 1}", "a text has no zero"),
        (DENSE, r"line 9, attribute 'soil'.*one-hot.*line 12.*the value is missing"),
    ],
)
def test_a_fault_is_named_with_its_line(load, text, message):
    with pytest.raises(DataError, match=rf"plants\.arff: .*{message}"):
        load(text)


def test_a_file_past_a_limit_is_refused(load, monkeypatch):
    monkeypatch.setattr(fitting, "MAX_DENSE_BYTES", 100)
    with pytest.raises(DataError, match="made dense"):
        load(SPARSE)
    monkeypatch.setattr(arff_source, "MAX_ARFF_BYTES", 100)
    with pytest.raises(DataError, match="bytes; the limit"):
        load(SPARSE)


def test_an_arff_file_is_not_read_as_csv(load):
    with pytest.raises(DataError, match=r'data\.name = "arff"'):
        load(DENSE, "csv", **LENIENT)
    assert len(load("% of pay,@data\n1,a\n2,b\n", "csv").train) == 2

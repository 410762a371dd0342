"""The scope that plays a table of hits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs

CLEAN = "round,worker,last_round\n1,3,\n2,0,4\n4,0,5\n3,2,3\n"
HITS = [[3], [0], [0, 2], [0], [0], []]


@pytest.fixture(scope="module")
def play(tiny, tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "hits.csv"

    def run(content, rounds=6, **more):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        link = {"link.scope": {"name": "trace", "path": path}, "link.p": 0}
        return tiny(rounds=rounds, **link | more).trials[0]

    return run


def hit_workers(trial):
    return [np.flatnonzero(row).tolist() for row in trial.truth["hits"]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", "\t").encode("utf-8-sig"),
        "Angriffe im März\n\nRound, WORKER ,Last Round\n\n1,3\n2,0,5\n,,\n3,2,NA\n".encode(
            "cp1252"
        ),
        'sep=|\n"worker"|"round"\n3|1\n0|5\n0|4\n0|3\n2|3\n0|2\n0|2\n',
        ",round,worker,last_round\n0,1,3,\n1,2,0,5.0\n2,3,2,\n",
        "round;worker;lastRound\n1;3;\n2;0;5,0\n3;2;\n",
    ],
    ids=range(7),
)
def test_a_file_as_people_save_it_is_the_same_trial(play, content):
    clean, trial = play(CLEAN), play(content)
    assert hit_workers(trial) == HITS
    assert (trial.summary["id"], trial.x_sha256) == (clean.summary["id"], clean.x_sha256)


def test_other_hits_are_another_trial(play):
    assert play(CLEAN).summary["id"] != play(CLEAN + "6,1,\n").summary["id"]


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(0, 3), st.integers(0, 4)), min_size=1))
def test_stretches_may_overlap_in_any_order(play, rows):
    text = "round,worker,last_round\n" + "".join(f"{t},{w},{t + more}\n" for t, w, more in rows)
    hits = [sorted({w for t, w, more in rows if t <= now <= t + more}) for now in range(1, 15)]
    trial = play(text, 14, **{"server.aggregate": "zeno", "server.root_samples": 4})
    assert hit_workers(trial) == hits
    assert trial.summary["prediction"]["f"] == min(max(map(len, hits)), 3)


def test_a_path_starts_at_the_scenarios_folder(cli, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study/hits.csv").write_text(CLEAN)
    (tmp_path / "study/s.toml").write_text(
        'problem = "quartic"\nrounds = 6\nengine = "inline"\n'
        'link.scope = { name = "trace", path = "hits.csv" }\n'
    )
    assert cli("run", "study/s.toml", "--out", "run", "--no-report").exit_code == 0
    assert hit_workers(bs.load("run").trials[0]) == HITS
    (tmp_path / "study/hits.csv").write_text(CLEAN + "6,1,\n")
    assert cli("resume", "run").exit_code == 2


def test_a_run_says_what_it_leaves_out(play):
    note = play("round,worker,cause\n1,1,storm\n70,1,x\n").summary["note"]
    assert "'cause' is not used" in note
    assert "ends before 1 of the 2 rows" in note


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "the file is empty"),
        ("round,worker\n", "no hits below the header"),
        ("1,2\n3,1\n", "names no round and no worker"),
        ("round,client\n1,2\n", "names no worker. It has 'round', 'client'"),
        ("round,worker,Round\n1,2,3\n", "two columns for round"),
        ("round,worker,last_rnd\n1,2,3\n", "'last_rnd' is not known"),
        ("round,worker\n0,1\n", r"row 2, column 1 \('round'\) is '0'. Rounds are whole numbers"),
        ("round,worker\n1,1.5\n", "is '1.5'. Workers are whole"),
        ("round,worker\n1,1\n2,\n", r"row 3, column 2 \('worker'\) is empty"),
        ("round,worker\n1,1\n2,4\n", "row 3 names worker 4, and the workers are 0 to 3"),
        ("round,worker,last_round\n5,1,4\n", "last round 4 before its first, 5"),
        ("round\tworker\n1.000\t1\n", "Set link.scope.decimal"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=range(13),
)
def test_a_faulty_file_is_refused_with_the_cause(play, content, words):
    with pytest.raises(bs.InputError, match=f"link.scope: .*hits.csv: .*{words}"):
        play(content)

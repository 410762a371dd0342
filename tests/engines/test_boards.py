"""Messages in shared memory. That they give the inline bits is in test_same_bits.py."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.engines import boards, spooling
from byzantine_sim.engines.wire import pack, unpack
from byzantine_sim.link.messages import Parcel

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="boards need Linux")


@pytest.fixture
def room():
    yield boards.room("trial", 6, np.zeros(20_000, np.float32))
    boards.retire()


def test_only_the_place_of_rows_travels_and_a_vector_arrives_as_a_copy(room):
    packed = pack([room[2:5], boards.posted("trial", np.ones(20_000))])
    rows, vector = unpack(packed)
    rows[...] = 7
    boards.posted("trial", np.zeros(20_000))
    assert len(packed) < 1000
    assert (room[:, 0].tolist(), vector.sum()) == ([0, 0, 7, 7, 7, 0], 20_000)


def test_a_board_is_in_use_for_as_long_as_any_view_of_it_lives():
    kept = unpack(pack(boards.room("trial", 3, np.zeros(9))))[1, 2:]
    assert boards.in_use() == {"trial"}
    del kept
    assert boards.in_use() == set()
    boards.retire()


def test_another_node_finds_no_board(room, monkeypatch):
    packed = pack(room)
    boards.retire()
    assert unpack(packed) is not None
    boards.retire()
    monkeypatch.setattr(boards, "_node", "another")
    assert unpack(packed) is None


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), st.booleans()), min_size=1))
def test_joining_in_a_room_is_concatenating(groups):
    """Each group sends some rows, leaves some of its places empty, and is near or far."""
    room = np.arange(2.0 * sum(sent + silent for sent, silent, _ in groups)).reshape(-1, 2)
    parcels, top = [], 0
    for sent, silent, near in groups:
        rows = room[top : top + sent]
        parcels.append(Parcel(rows if near else -rows, np.arange(top, top + sent)))
        top += sent + silent
    expected = np.concatenate([parcel.rows for parcel in parcels])
    np.testing.assert_array_equal(Parcel.join(parcels, room).rows, expected)


def test_a_spooled_state_reads_as_the_joined_one(monkeypatch):
    class Spec:
        workers, start = 5, np.zeros(3)

    monkeypatch.setattr(spooling, "PIECE_BYTES", 0)
    whole = [np.arange(15.0).reshape(5, 3), np.ones((5, 3), np.float32)]
    pieces = ([matrix[a:b] for matrix in whole] for a, b in [(0, 0), (0, 2), (2, 2), (2, 5)])
    found = spooling.spooled(pieces, Spec)
    np.testing.assert_equal(found, whole)
    assert [matrix.dtype for matrix in found] == [np.float64, np.float32]
    assert spooling.spooled(iter([]), Spec) == []


def where_rows_lie(rows, context):
    """Steps by 1 unless the master's matrix is on a board, and on the first round's."""
    owner = rows
    while isinstance(owner, np.ndarray):
        owner = owner.base
    name = int(owner.address.name[-6:], 16) if hasattr(owner, "address") else -context.round
    return np.full(rows.shape[1], float(context.state.setdefault("name", name) != name))


def test_on_ray_every_round_uses_the_same_board(ray_cluster):
    server = {"aggregate": where_rows_lie, "optimizer": "gd"}
    scenario = {"rounds": 6, "problem": {"name": "l1", "dimension": 2000}, "server": server}
    [trial] = bs.run(scenario, {"link.p": 0.5, "link.scope": "message"}).trials
    assert (trial.status, set(trial.x)) == ("finished", {5})

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from byzantine_sim.link.attacks import ATTACKS
from byzantine_sim.link.interception import Recording
from byzantine_sim.server.aggregation import PRE_STEPS, RULES

# The untouched rows have mean (2, -4) and standard deviation (1, 2). All rows have mean (4, 2).
MESSAGES = [[1, -2], [10, 20], [2, -6], [3, -4]]
HIT = [False, True, False, False]


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("away", {"norm": 10}, [6, 8]),
        ("away", {}, [48, 64]),  # R / gamma = 40 / 0.5
        ("outward", {}, [-1, -1]),
        ("reverse", {"scale": 15}, [-60, -30]),
        ("sign-flip", {"scale": 2}, [[-20, -40]]),
        ("constant", {"value": np.inf}, [np.inf, np.inf]),
        ("ipm", {"epsilon": 0.5}, [-1, 2]),
        ("alie", {}, [3.5, -1]),
        ("fang", {}, [0.8, -1.6]),
        ("mimic", {}, [1, -2]),
        ("mimic", {"worker": 1}, [2, -6]),
        ("min-sum", {}, [1, -6]),  # as far from the mean as the farthest row: √5
    ],
)
def test_worked_case(view, name, parameters, expected):
    np.testing.assert_allclose(ATTACKS[name](**parameters)(view(MESSAGES, HIT)), expected)


def test_attacks_at_the_optimum_and_the_origin(view):
    there = view(MESSAGES, HIT, x=(0, 0), optimum=(0, 0))
    assert np.linalg.norm(ATTACKS["away"](norm=3)(there)) == pytest.approx(3)
    assert ATTACKS["outward"]()(there).tolist() == [1, 1]


def test_statistics_fall_back_on_all_originals_with_fewer_than_two_untouched(view):
    forged = ATTACKS["alie"](z=1)(view(MESSAGES, [True, True, True, False]))
    np.testing.assert_allclose(forged, np.mean(MESSAGES, 0) + np.std(MESSAGES, 0, ddof=1))


@given(seed=st.integers(0, 10**6), name=st.sampled_from(["min-max", "min-sum"]))
def test_min_max_and_min_sum_equal_a_search_by_their_definition(view, seed, name):
    rows = np.random.default_rng(seed).normal(3, 2, size=(8, 5))
    honest, total = rows[:6], np.max if name == "min-max" else np.sum
    mean, std = honest.mean(0), honest.std(0, ddof=1)
    limit = total(cdist(honest, honest, "sqeuclidean"), axis=1).max()
    low, high = 0, 100
    for _ in range(60):
        gamma = (low + high) / 2
        fits = total(cdist([mean - gamma * std], honest, "sqeuclidean")) <= limit
        low, high = (gamma, high) if fits else (low, gamma)
    forged = ATTACKS[name]()(view(rows, [False] * 6 + [True] * 2, x=np.zeros(5)))
    np.testing.assert_allclose(forged, mean - low * std, atol=1e-9)


def test_gaussian_noise_is_new_for_every_message_and_round(view):
    rounds = [view(np.ones((3, 5000)), [1, 0, 1], x=np.ones(5000), round=t) for t in (1, 2)]
    noise = np.concatenate([ATTACKS["gaussian"](std=7)(seen) for seen in rounds])
    np.testing.assert_allclose(np.cov(noise) / 49, np.eye(4), atol=0.07)
    assert abs(noise.mean()) < 0.2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bits", [1, 5, 64])
def test_bit_flip_flips_exactly_so_many_bits(view, bits, dtype):
    seen = view(MESSAGES, [1, 1, 0, 1], dtype=dtype)
    changed = ATTACKS["bit-flip"](bits)(seen).view("u1") ^ seen.messages[seen.hit].view("u1")
    assert np.unpackbits(changed, axis=1).sum(axis=1).tolist() == [bits] * 3


def test_replay_sends_the_links_own_message_of_age_rounds_ago(view):
    replay, state, sent = ATTACKS["replay"](age=3), {}, []
    for t in range(1, 9):
        seen = view([[t, 0], [10 * t, 0]], [False, True], round=t, state=state)
        sent.append(replay(seen).rows[0, 0])
        replay.observe(seen)
    assert sent == [0, 0, 0, 10, 20, 30, 40, 50]


def test_label_flip_equals_training_on_flipped_labels(inline, blobs):
    scenario = {"problem": "logistic", "rounds": 15, "workers": {"batch_size": 4, "momentum": 0.5}}
    attacked = inline(scenario, data=blobs, link={"p": 1, "attack": "label-flip"})
    flipped = inline(scenario, data={"x": blobs["x"], "y": 2 - blobs["y"]})
    assert attacked.trials[0].x_sha256 == flipped.trials[0].x_sha256


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("hit", [HIT, [True] * 4, [True, True, False, True]])
@pytest.mark.parametrize("name", ATTACKS)
def test_attack_leaves_its_input_alone_and_repeats_itself(view, name, hit, dtype):
    with np.errstate(all="ignore"):
        results = [ATTACKS[name]()(view(MESSAGES, hit, dtype=dtype)) for _ in range(2)]
    first, second = (r.rows if isinstance(r, Recording) else r for r in results)
    np.testing.assert_array_equal(first, second)
    assert np.shape(first) in ([()] if name == "drop" else [(2,), (sum(hit), 2)])


@pytest.mark.parametrize("optimizer", ["nsm", "adam"])
@pytest.mark.parametrize("rule", [[r] for r in RULES] + [[p, "trimmed-mean"] for p in PRE_STEPS])
def test_best_response_does_most_harm_and_leaves_the_server_alone(inline, rule, optimizer):
    """Three honest rounds build up the server's state. Then each attack gets the same round."""

    def in_round_four(name, rehearse_too=False):
        def attack(seen):
            if rehearse_too:
                ATTACKS["best-response"]()(seen)
            return ATTACKS[name]()(seen) if seen.round == 4 else seen.messages[seen.hit]

        attack.rehearses = True
        return attack

    scenario = {
        "rounds": 4,
        "problem": {"name": "least-squares", "dimension": 4, "samples": 60},
        "workers": {"count": 11},
        "link": {"scope": "fixed", "p": 0.2},
        "server": {"aggregate": rule, "optimizer": optimizer, "step": "inverse-time"},
    }
    attacks = [in_round_four(name) for name in ("best-response", "away", "ipm", "alie")]
    attacks.append(in_round_four("alie", rehearse_too=True))
    best, *others, rehearsed = inline(scenario, sweep={"link.attack": attacks}).trials
    assert best.final["distance_sq"] >= max(t.final["distance_sq"] for t in others) * (1 - 1e-12)
    assert rehearsed.x_sha256 == others[-1].x_sha256

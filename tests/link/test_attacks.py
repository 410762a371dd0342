import itertools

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
        ("alie", {"z": "quantile"}, [2, -4]),  # Φ⁻¹(1/3) is below 0
        ("shift-back", {}, [[10, 20]]),
        ("rop", {"angle": 0, "z": 5**0.5}, [1, -2]),
        ("rop", {"z": 5**0.5, "rho": 0}, [0, -5]),  # (2, 1) is across μ
        ("push", {"base": "mean", "scale": 5**0.5}, [5, 0]),
        ("push", {"base": "zero", "heading": "back", "scale": 2**0.5}, [5, 5]),
        ("push", {"base": "zero", "heading": "victim", "scale": 0.4 * 10**0.5}, [-2, 6]),
        ("push", {"base": "zero", "heading": "apart", "scale": 5**0.5}, [[-5, -10]]),
        ("min-sum", {}, [1, -6]),  # as far from the mean as the farthest row: √5
    ],
)
def test_worked_case(view, name, parameters, expected):
    np.testing.assert_allclose(
        ATTACKS[name](**parameters)(view(MESSAGES, HIT)), expected, atol=1e-12
    )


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


@pytest.mark.parametrize(
    ("n", "c", "z"), [(10, 2, 0), (25, 5, 0.2533), (50, 24, 1.4261), (10, 6, 1.5), (3, 1, 0)]
)
def test_alies_quantile_has_the_published_values(view, n, c, z):
    seen = view(np.random.default_rng(0).normal(size=(n, 2)), np.arange(n) < c)
    forged = ATTACKS["alie"](z="quantile")(seen)
    np.testing.assert_allclose((forged - seen.mean) / seen.std, z, atol=1e-4)


@given(seed=st.integers(0, 10**6), n=st.integers(5, 12), c=st.integers(1, 3))
def test_fang_krum_sends_the_first_halving_that_krum_picks(view, seed, n, c):
    rng = np.random.default_rng(seed)
    honest = rng.normal(rng.uniform(0, 1), 1, size=(n, 6))
    total, signs = n + c, np.sign(honest.mean(0))
    sums = np.sort(cdist(honest, honest))[:, 1 : total - c - 1].sum(1)
    size = (sums.min() / (total - 2 * c - 1) + np.linalg.norm(honest, axis=1).max()) / 6**0.5
    while size >= 1e-5:
        rows = np.vstack([honest, *[-size * signs] * c])
        if np.sort(cdist(rows, rows, "sqeuclidean"))[:, 1 : total - c - 1].sum(1).argmin() >= n:
            break
        size /= 2
    seen = view(np.vstack([honest, np.zeros((c, 6))]), np.arange(total) >= n, x=np.zeros(6))
    np.testing.assert_allclose(ATTACKS["fang-krum"]()(seen), -size * signs)


def test_mimic_chooses_an_end_of_the_top_singular_direction_and_stays_with_it(view):
    rng, mimic, state = np.random.default_rng(0), ATTACKS["mimic"](warmup=30), {}
    rows, hit = rng.normal(size=(9, 5)) * [1, 1, 6, 1, 1], np.arange(9) < 2
    along = rows[2:] @ np.linalg.svd(rows[2:] - rows[2:].mean(0))[2][0]
    for t in range(1, 31):
        sent = mimic(view(rows, hit, x=np.zeros(5), round=t, state=state))
    [chosen] = np.flatnonzero((rows == sent).all(1))
    assert chosen - 2 in (along.argmin(), along.argmax())
    others = rng.normal(size=(9, 5))
    assert (mimic(view(others, hit, x=np.zeros(5), state=state)) == others[chosen]).all()
    with pytest.raises(ValueError, match="only one of the two"):
        ATTACKS["mimic"](worker=1, warmup=1)


def test_shift_back_returns_a_plain_step_to_the_start_in_overrun_rounds(tiny):
    gd = {"server.optimizer": "gd", "server.step": {"name": "constant", "gamma": 0.003}}
    [trial] = tiny(link__p=0.3, link__attack="shift-back", metrics__every=1, **gd).trials
    at_start = np.isclose(trial.metrics["distance_sq"][1:], trial.metrics["distance_sq"][0])
    assert at_start.any()
    assert (at_start == (trial.truth["corrupted"] > 0)).all()


def test_rop_stays_z_from_the_last_aggregate_and_across_it(tiny):
    rounds = []

    def watch(rows):
        rounds.append(rows.copy())
        return rows.mean(0)

    attack = {"name": "rop", "z": 7, "memory": 1}
    link = {"scope": "fixed", "p": 0.25, "workers": [0], "attack": attack}
    tiny(link=link, server__aggregate=watch, server__f=1, rounds=6)
    for before, now in itertools.pairwise(rounds):
        offset = now[0] - before.mean(0)
        assert (np.linalg.norm(offset), offset @ before.mean(0)) == pytest.approx((7, 0), abs=1e-8)
        assert offset.sum() < 0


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
@pytest.mark.parametrize("name", [name for name in ATTACKS if not ATTACKS[name]().briefings(9)])
def test_attack_leaves_its_input_alone_and_repeats_itself(view, name, hit, dtype):
    with np.errstate(all="ignore"):
        results = [ATTACKS[name]()(view(MESSAGES, hit, dtype=dtype)) for _ in range(2)]
    first, second = (r.rows if isinstance(r, Recording) else r for r in results)
    np.testing.assert_array_equal(first, second)
    assert np.shape(first) in ([()] if name in ("drop", "hold") else [(2,), (sum(hit), 2)])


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
    scenario["server"]["root_samples"] = 10 * RULES[rule[-1]].needs_root
    attacks = [in_round_four(name) for name in ("best-response", "away", "ipm", "alie")]
    attacks.append(in_round_four("alie", rehearse_too=True))
    best, *others, rehearsed = inline(scenario, sweep={"link.attack": attacks}).trials
    assert best.final["distance_sq"] >= max(t.final["distance_sq"] for t in others) * (1 - 1e-12)
    assert rehearsed.x_sha256 == others[-1].x_sha256

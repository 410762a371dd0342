import numpy as np
import pytest
from scipy import stats

from byzantine_sim import Flag
from byzantine_sim.link.attacks import ATTACKS
from byzantine_sim.link.authentication import Keys
from byzantine_sim.link.targeted import Targeted
from byzantine_sim.stages.parcel import Parcel

SMALL = {
    "rounds": 300,
    "problem": {"name": "least-squares", "dimension": 4, "samples": 60},
    "workers": {"count": 10},
}


def flagged(trial, flag):
    return trial.truth["links"] & flag > 0


def hits(inline, rounds=4000, **link):
    [trial] = inline(
        {"problem": "l1", "rounds": rounds, "workers": {"count": 10}, "link": link}
    ).trials
    assert trial.messages["sent"] == 10 * rounds
    assert trial.messages["corrupted"] == flagged(trial, Flag.CORRUPTED).sum()
    return flagged(trial, Flag.CORRUPTED)


def test_round_scope_hits_all_links_or_none_and_its_share_fits_p(inline):
    hit = hits(inline, scope="round", p=0.3)
    assert set(hit.sum(axis=1)) == {0, 10}
    assert stats.binomtest(int(hit[:, 0].sum()), 4000, 0.3).pvalue > 1e-3


def test_message_scope_hits_links_independently_and_its_share_fits_p(inline):
    hit = hits(inline, scope="message", p=0.3)
    assert stats.binomtest(int(hit.sum()), hit.size, 0.3).pvalue > 1e-3
    np.testing.assert_allclose(np.corrcoef(hit.T), np.eye(10), atol=0.07)


def test_fixed_scope_always_hits_the_same_links(inline):
    assert (hits(inline, 50, scope="fixed", p=0.28) == (np.arange(10) >= 7)).all()


def test_markov_links_have_the_share_and_the_burst_length_asked_for(inline):
    hit = hits(inline, 8000, scope="markov", p=0.3, burst=8)
    assert hit.mean() == pytest.approx(0.3, abs=0.02)
    assert hit.sum() / (hit[1:] & ~hit[:-1]).sum() == pytest.approx(8, rel=0.07)


def test_one_seed_gives_paired_draws_and_a_higher_p_only_adds_hits(inline):
    low, high = (
        hits(inline, 200, scope="message", p=p, attack=a) for p, a in ((0.2, "ipm"), (0.3, "alie"))
    )
    assert (high >= low).all()
    assert high.sum() > low.sum()


def test_a_links_draws_do_not_depend_on_the_worker_count(inline):
    link = {"scope": "message", "p": 0.3, "loss": 0.2}
    few, many = inline(SMALL, link=link, sweep={"workers.count": [3, 10]}).trials
    assert (few.truth["links"] == many.truth["links"][:, :3]).all()


def test_round_scope_with_the_mean_is_the_papers_model_for_any_worker_count(inline):
    link = {"p": 0.2, "attack": "away"}
    sweep = {"workers.count": [1, 7, 60]}
    one, *many = inline(SMALL, rounds=30, link=link, sweep=sweep).trials
    for trial in many:
        np.testing.assert_allclose(trial.x, one.x, rtol=1e-8)


def test_lost_messages_fit_the_loss_and_leave_f_alone(inline):
    server = {"aggregate": "trimmed-mean", "f": 1}
    [trial] = inline(SMALL, link={"loss": 0.2}, server=server).trials
    assert stats.binomtest(trial.messages["lost"], 3000, 0.2).pvalue > 1e-3
    assert set(trial.truth["f"]) == {1}


def test_delayed_messages_arrive_once_and_the_newest_is_used(inline):
    seen = []

    class Clock:
        dimension, start = 1, 0.0

        def loss(self, x):
            return 0.0

        def gradient(self, x, worker):
            return np.array([worker.draw + 1.0])  # the round in which it is sent

    def note(rows, context):
        seen.extend(
            (context.round, w, int(row[0])) for w, row in zip(context.workers, rows, strict=True)
        )
        return rows[0]

    scenario = {"problem": Clock, "rounds": 1500, "workers": {"count": 4}, "link": {"delay": 3}}
    [trial] = inline(scenario, server={"aggregate": note, "max_staleness": 2}).trials
    ages = np.array([now - sent for now, _, sent in seen])
    # Age a is used if that message took a rounds and no newer one arrives with it.
    expected = [0.25 * 0.75**age for age in range(3)]
    assert np.bincount(ages) / 6000 == pytest.approx(expected, abs=0.02)
    assert (
        len({(w, sent) for _, w, sent in seen})
        == len({(now, w) for now, w, _ in seen})
        == len(seen)
    )
    assert 0 <= 6000 - len(seen) - trial.messages["stale"] <= 12  # the rest are still in flight


def test_a_forged_model_is_what_the_worker_computes_on(inline):
    scenario = {
        "rounds": 1,
        "problem": {"name": "l1", "dimension": 2},
        "workers": {"count": 4},
        "link": {"scope": "fixed", "p": 0.25, "direction": "down", "attack": "sign-flip"},
        "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 1}},
    }
    [trial] = inline(scenario).trials
    assert trial.x.tolist() == [5 - (3 - 1) / 4] * 2
    assert (trial.messages["sent"], trial.messages["corrupted"], trial.truth["bad"][0]) == (8, 1, 1)


@pytest.mark.parametrize(
    ("attack", "count"), [("drop", "lost"), ({"name": "constant", "value": np.nan}, "rejected")]
)
def test_a_worker_with_no_valid_broadcast_stays_silent(inline, attack, count):
    link = {"scope": "message", "p": 0.3, "direction": "down", "attack": attack}
    [trial] = inline(SMALL, link=link).trials
    assert (flagged(trial, Flag.SENT) == ~flagged(trial, Flag.DOWN_CORRUPTED)).all()
    assert trial.messages[count] == trial.messages["corrupted"] > 0


def test_a_tag_covers_direction_worker_round_and_bytes():
    keys, rows = Keys.derive(b"secret", range(2)), np.ones((2, 3))
    tags = {"tag": keys.sign("up", Parcel(rows, np.arange(2)), 5)}
    assert keys.verify("up", Parcel(rows, np.arange(2), tags), 5).all()
    altered = rows + np.array([[0, 0, 2.3e-16], [0, 0, 0]])
    assert keys.verify("up", Parcel(altered, np.arange(2), tags), 5).tolist() == [False, True]
    assert not keys.verify("down", Parcel(rows, np.arange(2), tags), 5).any()
    assert not keys.verify("up", Parcel(rows, np.arange(2), tags), 6).any()
    assert not keys.verify("up", Parcel(rows, np.array([1, 0]), tags), 5).any()
    assert (
        not Keys.derive(b"other", range(2)).verify("up", Parcel(rows, np.arange(2), tags), 5).any()
    )


SOME_PASS = ("drop", "hold", "adaptive", "shift-back")  # they forge nothing, or not always


@pytest.mark.parametrize("name", [name for name in ATTACKS if name not in SOME_PASS])
def test_authentication_rejects_every_altered_or_replayed_message_and_no_other(inline, blobs, name):
    direction = "both" if ATTACKS[name].downlink else "up"
    link = {
        "scope": "message",
        "p": 0.3,
        "attack": name,
        "authenticate": True,
        "direction": direction,
    }
    if issubclass(ATTACKS[name], Targeted):
        trigger = {"trigger": [np.negative, np.flip]} if ATTACKS[name]().parts else {}
        link["attack"] = {"name": name, "source": 0, "target": 1, **trigger}
        blobs = {"x": blobs["x"], "y": np.where(np.arange(157) < 5, blobs["y"], 0)}
    scenario = {
        "problem": {"name": "logistic", "start": 0.1},
        "data": blobs,
        "rounds": 25,
        "link": link,
    }
    [trial] = inline(scenario).trials
    assert (flagged(trial, Flag.REJECTED) == flagged(trial, Flag.CORRUPTED)).all()
    assert (flagged(trial, Flag.DOWN_REJECTED) == flagged(trial, Flag.DOWN_CORRUPTED)).all()
    assert trial.messages["rejected"] == trial.messages["corrupted"] > 0


def test_authentication_rejects_no_delayed_honest_message(inline):
    plain, sealed = inline(
        SMALL, link={"delay": 4}, sweep={"link.authenticate": [False, True]}
    ).trials
    assert (sealed.messages["rejected"], sealed.x_sha256) == (0, plain.x_sha256)


def test_a_stolen_key_lets_forgeries_through_on_its_link_only(inline):
    link = {"scope": "message", "p": 0.3, "authenticate": True, "stolen_keys": 3}
    [trial] = inline(SMALL, link=link).trials
    hit = flagged(trial, Flag.CORRUPTED)
    assert (flagged(trial, Flag.REJECTED) == hit & (np.arange(10) >= 3)).all()
    assert (trial.truth["bad"] == hit[:, :3].sum(axis=1)).all()

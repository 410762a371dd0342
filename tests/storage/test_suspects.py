"""Which links look attacked to the master."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import byzantine_sim as bs
from byzantine_sim.storage.suspects import suspicion

GATEWAY = {
    "rounds": 300,
    "problem": {"name": "least-squares", "dimension": 5, "samples": 240},
    "workers": {"count": 12, "groups": 4},
    "link": {"scope": {"name": "group", "only": [2]}, "p": 0.3},
    "server": {"step": {"name": "inverse-time", "gamma": 3}},
}


@pytest.mark.parametrize(
    "settings",
    [
        {"server.aggregate": ["track", "mean"]},
        {"server.aggregate": "cge"},
        {"server.aggregate": ["recall", "cge"], "workers.participation": 0.75, "server.f": 3},
        {"link.authenticate": True},
        {"link.attack": "drop", "link.loss": 0.1},
        {"link.attack": {"name": "hold", "rounds": 3}},
    ],
    ids=range(6),
)
def test_the_gateway_that_is_taken_is_the_most_suspected(inline, settings):
    [trial] = inline(GATEWAY, **{"link.attack": {"name": "away", "norm": 1e8}} | settings).trials
    found, asked = trial.suspicion, trial.truth["links"] & bs.Flag.SENT > 0
    np.testing.assert_allclose(found.links_hit, (trial.truth["hits"] > 0).sum(0) / asked.sum(0))
    assert (found.groups.argmax(), np.flatnonzero(found.groups_hit).tolist()) == (2, [2])
    assert (found.group_auc, found.caught > 0.95) == (1, True)


def test_for_a_rule_that_selects_it_is_the_share_turned_away(inline):
    [trial] = inline(GATEWAY, link__attack="alie", server__aggregate="multi-krum").trials
    fates = trial.selection["fate"]
    np.testing.assert_allclose(trial.suspicion.links, np.isin(fates, [2, 4]).mean(axis=0))
    assert trial.suspicion.caught == trial.detection["bad_turned_away"]
    assert trial.suspicion.false_alarms == trial.detection["honest_turned_away"]


def test_the_mean_suspects_no_forgery(inline):
    found = inline(GATEWAY, link__attack="sign-flip", rounds=20).trials[0].suspicion
    assert (found.links.max(), found.link_auc, found.caught) == (0, 0.5, 0)


def test_a_plug_in_names_its_own_suspects(inline):
    def rule(rows, context):
        context.suspect(np.abs(rows).max(axis=1) > 1e5)
        return np.median(rows, axis=0)

    settings = {"link.attack": "constant", "server.aggregate": rule, "workers.participation": 0.5}
    found = inline(GATEWAY, rounds=40, **settings).trials[0].suspicion
    np.testing.assert_array_equal(found.links, found.links_hit)
    assert (found.caught, found.false_alarms) == (1, 0)


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1, max_size=9))
def test_the_auc_is_the_share_of_pairs_in_the_right_order(links):
    asked, hit, suspected = np.array(links).T
    hit, suspected = np.minimum(hit, asked), np.minimum(suspected, asked)
    tally = {"asked": asked, "hit": hit, "suspected": suspected, "caught": 0 * hit}
    shares = [(h / a, s / a) for a, h, s in zip(asked, hit, suspected, strict=True) if a]
    pairs = [(a[1], b[1]) for a, b in itertools.permutations(shares, 2) if a[0] > b[0]]
    right = [(more > less) + (more == less) / 2 for more, less in pairs]
    assert suspicion(tally, []).link_auc == (pytest.approx(np.mean(right)) if right else None)

import numpy as np

from byzantine_sim import Flag


def test_ground_truth_counts_what_got_past_a_selecting_rule(inline):
    link = {"scope": "message", "p": 0.25, "attack": {"name": "constant", "value": 1e9}}
    problem = {"name": "least-squares", "dimension": 4, "samples": 60}
    scenario = {"rounds": 300, "problem": problem, "workers": {"count": 10}}
    [trial] = inline(scenario, link=link, server={"aggregate": "cge", "f": 2}).trials
    truth, count = trial.truth, (trial.truth["links"] & Flag.CORRUPTED > 0).sum(axis=1)
    assert (truth["admitted"] == (count - 2).clip(min=0)).all()
    assert (truth["admitted"] == (truth["links"] & Flag.ADMITTED > 0).sum(axis=1)).all()
    assert (truth["f_exceeded"] == (count > 2)).all()
    assert trial.summary["f_exceeded_rounds"] == (count > 2).sum() > 0


def test_the_angle_is_between_the_aggregate_and_the_true_gradient(inline):
    scenario = {"problem": {"name": "quartic", "dimension": 4}, "rounds": 50}
    [trial] = inline(scenario, link={"p": 0.3, "attack": "outward"}, metrics={"every": 1}).trials
    expected = np.where(trial.truth["corrupted"] > 0, 120, 0)  # cos = −1/√4
    np.testing.assert_allclose(trial.truth["angle"], expected, atol=1e-5)
    np.testing.assert_allclose(trial.metrics["angle"], [np.nan, *expected], atol=1e-5)

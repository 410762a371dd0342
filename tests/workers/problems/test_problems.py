import numpy as np
import pytest
import scipy.optimize
import torch

from byzantine_sim.scenario.planning import Planner
from byzantine_sim.scenario.reading import read

FORMULAS = {
    "quartic": lambda x: x[-1] ** 4,
    "l1": lambda x: x.abs().sum(),
    "homogeneous": lambda x: (x @ x) ** 2 + 10 * (x[0] ** 2 - x[1] ** 2) ** 2,
    "star-convex": lambda x: (x.abs() * (1 - torch.exp(-x.abs()))).sum(),
}


def planned(scenario):
    planner = Planner(read(scenario))
    [plan] = planner.plans()
    return plan, planner.library.fetch(plan.data_key)


def first_round(inline, scenario, x):
    """The loss at x and the mean of the messages, read off one plain step of size 1."""
    server = {
        "optimizer": "gd",
        "step": {"name": "constant", "gamma": 1},
        "domain": "unconstrained",
    }
    [trial] = inline({**scenario, "rounds": 1, "server": server}, problem__start=x.tolist()).trials
    return trial.metrics["loss"][0], x - trial.x


def autograd(function, x):
    x = torch.tensor(x, requires_grad=True)
    loss = function(x)
    return loss.item(), torch.autograd.grad(loss, x)[0].numpy()


def assert_same(measured, expected):
    assert measured[0] == pytest.approx(expected[0], rel=1e-12)
    np.testing.assert_allclose(measured[1], expected[1], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", FORMULAS)
def test_formula_gradients_equal_autograd(inline, name):
    x = np.random.default_rng(1).normal(size=len(planned({"problem": name})[0].master.start))
    assert_same(first_round(inline, {"problem": name}, x), autograd(FORMULAS[name], x))


@pytest.mark.parametrize("count", [1, 7, 157])
def test_mean_of_messages_is_the_global_least_squares_gradient(inline, blobs, count):
    a, y = torch.tensor(blobs["x"]), torch.tensor(blobs["y"] * 1.0)
    scenario = {"problem": "least-squares", "data": blobs, "workers": {"count": count}}
    x = np.linspace(-1, 1, 6)
    assert_same(first_round(inline, scenario, x), autograd(lambda x: (y - a @ x).square().sum(), x))


@pytest.mark.parametrize("weighting", ["samples", "uniform"])
def test_mean_of_messages_is_the_global_logistic_gradient_with_uneven_shards(
    inline, blobs, weighting
):
    scenario = {
        "problem": {"name": "logistic", "regularization": 0.3},
        "data": blobs,
        "workers": {"count": 7, "partition": "dirichlet", "weighting": weighting},
    }
    plan, data = planned(scenario)
    parts = plan.split.parts(data)
    assert max(map(len, parts)) > 2 * min(map(len, parts))
    groups = parts if weighting == "uniform" else [np.arange(157)]

    def loss(x):
        scores, y = torch.tensor(blobs["x"]) @ x.view(3, 6).T, torch.tensor(blobs["y"])
        means = [torch.nn.functional.cross_entropy(scores[group], y[group]) for group in groups]
        return sum(means) / len(means) + 0.3 * x @ x

    x = np.linspace(-1, 1, 18)
    assert_same(first_round(inline, scenario, x), autograd(loss, x))
    assert np.linalg.norm(autograd(loss, plan.known.optimum)[1]) < 1e-6


@pytest.mark.parametrize("name", FORMULAS)
def test_stated_angle_is_the_least_cosine(name):
    plan, _ = planned(
        {"problem": {"name": name, **({"dimension": 2} if name in ("l1", "quartic") else {})}}
    )
    points = np.random.default_rng(0).normal(size=(20_000, len(plan.master.start)))
    formula = plan.workers.training.objective.formula
    cosines = [
        (g := formula.gradient(x)) @ x / np.linalg.norm(g) / np.linalg.norm(x)
        for x in map(plan.master.recipe.domain.project, points)
    ]
    assert -1e-12 <= min(cosines) - plan.geometry.cos_phi < 1e-3


def test_least_squares_angle_is_attained_between_the_extreme_directions():
    plan, data = planned({"problem": {"name": "least-squares", "dimension": 5, "samples": 30}})
    hessian = data.train.x.T @ data.train.x

    def cosine(v):
        return v @ hessian @ v / np.linalg.norm(hessian @ v) / np.linalg.norm(v)

    least = scipy.optimize.minimize(cosine, np.ones(5)).fun
    assert plan.geometry.cos_phi == pytest.approx(least, rel=1e-5)
    np.testing.assert_allclose(hessian @ plan.known.optimum, data.train.x.T @ data.train.y)


def test_distances_are_to_the_constrained_optimum():
    problem = {"name": "least-squares", "dimension": 5, "samples": 30}
    box, data = planned(
        {"problem": problem, "server": {"domain": {"name": "box", "low": -1, "high": 1}}}
    )
    a, y = data.train.x, data.train.y
    expected = scipy.optimize.lsq_linear(a, y, (-1, 1), method="bvls").x
    np.testing.assert_allclose(box.known.optimum, expected, atol=1e-9)

    ball, _ = planned({"problem": problem, "server": {"domain": {"name": "ball", "radius": 2}}})

    def ridge(mu):
        return np.linalg.solve(a.T @ a + mu * np.eye(5), a.T @ y)

    mu = scipy.optimize.brentq(lambda mu: np.linalg.norm(ridge(mu)) - 2, 0, 1e6)
    np.testing.assert_allclose(ball.known.optimum, ridge(mu), atol=1e-9)


def test_dependent_features_have_no_optimum_to_measure_from(inline, blobs):
    data = {"x": np.column_stack([blobs["x"], blobs["x"][:, 0]]), "y": blobs["y"]}
    [trial] = inline({"problem": "least-squares", "data": data, "rounds": 2}).trials
    assert trial.final["distance_sq"] is None


@pytest.mark.parametrize("problem", ["least-squares", "logistic"])
def test_away_and_distance_work_on_a_users_csv(inline, blobs, tmp_path, problem):
    labels = np.array(["cat", "dog", "eel"])[blobs["y"]] if problem == "logistic" else blobs["y"]
    rows = [
        ";".join([*map(str, x), str(y)]).replace(".", ",")
        for x, y in zip(blobs["x"], labels, strict=True)
    ]
    (tmp_path / "d.csv").write_text("\n".join(["a;b;c;d;e;f;Label", *rows]), encoding="utf-16")
    data = {"name": "csv", "path": tmp_path / "d.csv", "target": "label", "holdout": 0.2}
    scenario = {
        "problem": problem,
        "data": data,
        "rounds": 1000,
        "link": {"p": 0.1, "attack": "away"},
    }
    [trial] = inline(scenario).trials
    assert trial.final["distance_sq"] < 0.01 * trial.metrics["distance_sq"][0]
    assert trial.final["test_loss"] < trial.metrics["test_loss"][0]

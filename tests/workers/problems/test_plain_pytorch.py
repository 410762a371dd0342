"""With a clean link, mean and gd, a run is a plain loop, and its scores are the model's own."""

import importlib.util
import sys

import pytest
import torch

import byzantine_sim as bs
from tests.workers.problems import tutorials, unusual

CASES = tutorials.CASES | unusual.CASES
pytestmark = pytest.mark.filterwarnings("ignore:enable_nested_tensor", "ignore:.torch.jit.script")


def made(name):
    torch.manual_seed(0)
    return CASES[name]()


def scenario_of(case):
    problem = {"name": "torch", "model": case.model, "loss": case.loss, "collate": case.collate}
    return {
        "rounds": case.rounds,
        "problem": problem,
        "data": {"name": "torch-dataset", "train": case.train, "test": case.test},
        "workers.count": case.workers,
        "server.optimizer": "gd",
        "server.step": {"name": "constant", "gamma": case.gamma},
        "metrics.every": case.rounds,
    }


@pytest.mark.parametrize("name", CASES)
def test_a_run_is_the_plain_loop(inline, name):
    [trial] = inline(scenario_of(made(name))).trials
    assert trial.status == "finished", trial.error
    case, state = made(name), trial.state_dict()
    start = {key: value.detach().clone() for key, value in case.model.named_parameters()}
    if case.repeatable:
        tutorials.plain_loop(case)
        trained = {key: value.detach() for key, value in case.model.named_parameters()}
        torch.testing.assert_close({key: state[key] for key in trained}, trained, atol=1e-5, rtol=0)
    assert max((state[key] - value).abs().max() for key, value in start.items()) > 1e-3

    case.model.load_state_dict(state)
    scored = {("loss", "train_accuracy"): case.repeatable and case.train}
    for keys, dataset in (scored | {("test_loss", "accuracy"): case.test}).items():
        if dataset:
            for key, value in zip(
                keys, tutorials.plain_scores(case, dataset).values(), strict=True
            ):
                assert trial.final[key] == (value and pytest.approx(value, rel=1e-4)), key


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["surname_rnn", "pruned_lenet", "augmented_digits"], id="some"),
        pytest.param(list(CASES), id="all", marks=pytest.mark.slow),
    ],
)
def test_the_cases_have_the_same_bits_on_ray(inline, ray_cluster, names):
    def sweep():
        return {"sweep": {"case": [{"name": name, **scenario_of(made(name))} for name in names]}}

    here = inline(sweep(), rounds=2).trials
    there = bs.run(sweep(), {"rounds": 2, "engine.actors": 2}, report=False).trials
    assert [trial.error for trial in there] == [None] * len(names)
    assert [(t.x_sha256, t.final) for t in there] == [(t.x_sha256, t.final) for t in here]


@pytest.mark.parametrize("script", ["own_models", "more_models"])
def test_the_reference_cases(shared, monkeypatch, script):
    check_the_reference_cases(shared, monkeypatch, script, "inline")


@pytest.mark.slow
@pytest.mark.parametrize("script", ["own_models", "more_models"])
def test_the_reference_cases_on_ray(shared, monkeypatch, ray_cluster, script):
    check_the_reference_cases(shared, monkeypatch, script, "ray")


def check_the_reference_cases(shared, monkeypatch, script, engine):
    spec = importlib.util.spec_from_file_location(script, shared / f"cases/{script}.py")
    monkeypatch.setitem(sys.modules, script, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    run = bs.run

    def on_the_engine(scenario, overrides=None, **more):
        return run(scenario, {**(overrides or {}), "engine.name": engine}, **more)

    monkeypatch.setattr(bs, "run", on_the_engine)
    verdicts = {k: module.check(make) for k, make in vars(module).items() if k.startswith("case_")}
    assert len(verdicts) > 15
    assert {name: said for name, said in verdicts.items() if not said.startswith("ok")} == {}

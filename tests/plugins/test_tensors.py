"""What plug-ins are given: the model's layers, and tensors if they ask for them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from torch import nn

import byzantine_sim as bs


def with_tensors(function, **attributes):
    vars(function).update(tensors=True, **attributes)
    return function


def spoil(*tensors):
    for tensor in tensors:
        assert isinstance(tensor, torch.Tensor)
        tensor.zero_()


def test_every_plug_in_is_told_the_layers_of_the_model(inline, blobs):
    model, seen = nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3)), {}

    def attack(view):
        seen["attack"] = view.layers, view.x
        return view.mean

    def noting(role, function):
        def plug_in(values, context):
            seen[role] = context.layers, context.x
            return function(values)

        return plug_in

    stages = [noting("pre-step", np.array), with_tensors(noting("rule", lambda rows: rows[0]))]
    scenario = {
        "rounds": 1,
        "problem": {"name": "torch", "model": model},
        "data": blobs,
        "link": {"p": 1, "attack": attack},
        "server": {"aggregate": stages, "optimizer": noting("optimizer", np.array)},
    }
    inline(scenario)
    assert len(seen) == 4
    for layers, x in seen.values():
        found = {layer.name: x[layer.slice].reshape(layer.shape).tolist() for layer in layers}
        assert found == {name: values.tolist() for name, values in model.named_parameters()}


def test_a_rule_by_itself_has_one_layer():
    def rule(rows, context):
        assert context.layers == (("x", (3,), slice(0, 3)),)
        return rows[0]

    assert bs.aggregate(rule, np.ones((2, 3))).tolist() == [1, 1, 1]


def array_attack(view):
    forged = view.mean - view.std + view.honest[0] - view.gradient + view.messages[view.hit]
    return forged + view.domain.project(view.rehearse(forged)) - view.optimum


array_attack.rehearses = True


def tensor_attack(view):
    chosen = view.messages[view.hit]
    spoil(view.messages, view.hit, view.x, view.workers, view.known.start)
    forged = view.mean - view.std + view.honest[0] - view.gradient + chosen
    ahead = view.rehearse(forged.clone().requires_grad_())
    result = forged + view.domain.project(ahead) - view.optimum
    spoil(view.mean, view.std, view.honest, view.gradient, view.optimum, ahead)
    return list(result.requires_grad_())


def array_rule(rows, context):
    root = context.root
    context.keep(kept := rows[:, 0] > -np.inf if context.round % 2 else np.array([0, 2]))
    pull = root.gradient(context.x - rows[0]) + root.message
    return rows[kept][-1] + pull / (1 + root.loss(context.x))


def tensor_rule(rows, context):
    root = context.root
    context.keep(kept := rows[:, 0] > -np.inf if context.round % 2 else torch.tensor([0, 2]))
    pull = root.gradient((context.x - rows[0]).requires_grad_()) + root.message
    result = rows[kept][-1] + pull / (1 + root.loss(context.x))
    spoil(rows, kept, context.x, context.workers, root.message)
    return result


def tensor_optimizer(h, context):
    result = h.sign() + context.x / 8
    spoil(h, context.x)
    return result


SCENARIO = {
    "rounds": 15,
    "problem": {"name": "least-squares", "dimension": 4, "samples": 60},
    "workers": {"count": 6, "momentum": 0.5},
    "link": {"scope": "message", "p": 0.3},
    "server": {"root_samples": 10, "step": {"name": "constant", "gamma": 0.1}},
}
IN_ARRAYS = {
    "link.attack": array_attack,
    "server.aggregate": [lambda rows: rows / 2, array_rule],
    "server.optimizer": lambda h, context: np.sign(h) + context.x / 8,
    "server.domain": lambda x: x.clip(-50, 50),
}
IN_TENSORS = {
    "link.attack": with_tensors(tensor_attack, rehearses=True),
    "server.aggregate": [with_tensors(lambda rows: rows.div_(2)), with_tensors(tensor_rule)],
    "server.optimizer": with_tensors(tensor_optimizer),
    "server.domain": with_tensors(lambda x: x.clamp_(-50, 50)),
}


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize("engine", ["inline", "ray"])
def test_plug_ins_that_overwrite_their_tensors_equal_their_twins_in_arrays(inline, engine):
    [expected] = inline(SCENARIO, **IN_ARRAYS).trials
    [trial] = bs.run(SCENARIO, IN_TENSORS | {"engine.name": engine, "engine.actors": 2}).trials
    assert trial.status == expected.status == "finished", trial.error
    assert (trial.x_sha256, trial.detection) == (expected.x_sha256, expected.detection)


class Bowl(nn.Module):
    tensors = True

    def __init__(self):
        super().__init__()
        self.optimum = nn.Parameter(torch.tensor([1.0, 2.0]))
        self.start = torch.zeros(2, dtype=torch.bfloat16)

    def forward(self, x):
        loss = (x.requires_grad_() - self.optimum).square().sum()
        return loss, torch.autograd.grad(loss, x)[0]


def test_a_problem_in_tensors_follows_the_closed_form(inline):
    server = {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.25}}
    [trial] = inline({"problem": Bowl, "rounds": 6, "server": server}).trials
    np.testing.assert_allclose(trial.x, (1 - 0.5**6) * np.array([1, 2]))
    assert trial.final["loss"] == pytest.approx(5 * 0.25**6) == trial.final["distance_sq"]


@given(
    st.sampled_from([np.float32, np.float64]).flatmap(
        lambda dtype: arrays(
            dtype, array_shapes(min_dims=2, max_dims=2), elements=st.integers(-99, 99)
        )
    ),
    st.sampled_from([torch.bfloat16, torch.float16, torch.float64]),
)
def test_a_result_of_any_precision_is_taken_and_the_rows_stay_as_they_were(rows, dtype):
    rule = with_tensors(lambda rows: rows.neg_().amax(dim=0).to(dtype).requires_grad_())
    before = rows.copy()
    np.testing.assert_array_equal(bs.aggregate(rule, rows), -before.min(axis=0), strict=True)
    np.testing.assert_array_equal(rows, before)


def test_a_list_that_happens_to_be_called_tensors_asks_for_nothing():
    def rule(rows):
        return rows.astype(float)[0]

    rule.tensors = [1]
    assert bs.aggregate(rule, np.ones((1, 1))) == 1

"""``workers.train`` and ``workers.optimizer``, against plain PyTorch."""

import copy
import itertools
import re
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, StackDataset

import byzantine_sim as bs
from byzantine_sim.engines import process
from byzantine_sim.storage import trees
from byzantine_sim.workers.kept_state import keep, take_out
from tests.workers import plain_federation as plain
from tests.workers.plain_federation import GAMMA, ROUNDS, SIZES, STEPS, scenario

close = partial(np.testing.assert_allclose, rtol=0, atol=1e-12)


def sgd(model, batches, worker):
    optimizer = torch.optim.SGD(model.parameters(), lr=worker.rate)
    for x, y in batches:
        optimizer.zero_grad()
        worker.loss(model(x), y).backward()
        worker.correct()
        optimizer.step()


def adamw(model, batches, worker):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    if "optimizer" in worker.state:
        optimizer.load_state_dict(worker.state["optimizer"])
    plain.steps(model, optimizer, batches)
    worker.state["optimizer"] = optimizer.state_dict()


def with_optimizer(kind, kept, **options):
    def make(model, worker):
        own = kind(model.parameters(), **options)
        return lambda batches, t: plain.steps(
            model, own if kept else kind(model.parameters(), **options), batches
        )

    return make


def only(result):
    [trial] = result.trials
    assert trial.status == "finished", trial.error
    return trial


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize(("share", "epochs"), [(1, None), (0.5, 2)])
def test_local_adamw_is_the_plain_loop(inline, kept, share, epochs):
    optimizer = {"name": "torch.optim:AdamW", "lr": 0.01, "keep_state": kept}
    length = {"local_steps": 1, "local_epochs": epochs} if epochs else {}
    trial = only(inline(scenario(optimizer=optimizer, participation=share, **length)))
    wanted = plain.fedavg(with_optimizer(torch.optim.AdamW, kept, lr=0.01), None, share, epochs)
    close(trial.x, wanted)
    assert "shortcut" not in trial.summary


def test_a_function_keeps_its_optimizers_state_as_the_setting_does(inline):
    by_setting = {"name": "adamw", "lr": 0.01, "keep_state": True}
    trials = [
        only(inline(scenario(**how))) for how in ({"train": adamw}, {"optimizer": by_setting})
    ]
    assert trials[0].x_sha256 == trials[1].x_sha256


def test_an_optimizer_that_needs_a_closure(inline):
    def make(model, worker):
        def train(batches, t):
            optimizer = torch.optim.LBFGS(model.parameters(), lr=0.3, max_iter=3)
            for x, y in batches:

                def closure(x=x, y=y):
                    optimizer.zero_grad()
                    (loss := cross_entropy(model(x), y)).backward()
                    return loss

                optimizer.step(closure)

        return train

    trial = only(inline(scenario(optimizer={"name": torch.optim.LBFGS, "lr": 0.3, "max_iter": 3})))
    np.testing.assert_allclose(trial.x, plain.fedavg(make), atol=1e-8)


def test_without_an_lr_a_kept_optimizer_follows_the_servers_step(inline):
    def make(model, worker):
        optimizer = torch.optim.SGD(model.parameters(), lr=1, momentum=0.5)

        def train(batches, t):
            optimizer.param_groups[0]["lr"] = 0.02 * (t - 1)
            plain.steps(model, optimizer, batches)

        return train

    optimizer = {"name": "sgd", "momentum": 0.5, "keep_state": True}
    trial = only(inline(scenario(optimizer=optimizer), server__step=lambda t: 0.02 * (t - 1)))
    close(trial.x, plain.fedavg(make))
    assert "has no lr" in trial.summary["note"]


def private(model, batches, worker):
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    wrapped = GradSampleModule(model)
    optimizer = torch.optim.SGD(wrapped.parameters(), lr=worker.rate)
    optimizer = DPOptimizer(optimizer, noise_multiplier=0.7, max_grad_norm=1, expected_batch_size=4)
    torch.manual_seed(100 * worker.round + worker.index)
    plain.steps(wrapped, optimizer, batches)


@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_dp_sgd_with_opacus_is_the_plain_loop(inline):
    """The plain side clips each sample's gradient by hand, and draws the same noise."""
    pytest.importorskip("opacus")

    def make(model, worker):
        def train(batches, t):
            torch.manual_seed(100 * t + worker)
            for x, y in batches:
                total = 0
                for one, label in zip(x, y, strict=True):
                    g = torch.autograd.grad(cross_entropy(model(one), label), model.parameters())
                    g = nn.utils.parameters_to_vector(g)
                    total = total + g * min(1, 1 / (g.norm() + 1e-6))
                shapes = (p.shape for p in model.parameters())
                noise = [torch.normal(0, 0.7, shape, dtype=torch.float64) for shape in shapes]
                step = (total + nn.utils.parameters_to_vector(noise)) / 4
                plain.load(model, plain.flat(model) - GAMMA * step)

        return train

    close(only(inline(scenario(train=private))).x, plain.fedavg(make))


ATTACKS = [
    {"scope": "message", "p": 0.4, "attack": "sign-flip", "direction": "both"},
    {"scope": "markov", "p": 0.3, "attack": "alie", "loss": 0.2, "delay": 2},
    {"scope": "fixed", "p": 0.25, "attack": "label-flip"},
    {"p": 0.5, "attack": {"name": "neurotoxin", "ratio": 0.6, "trigger": lambda x: x + 3}},
    {"p": 0.5, "attack": {"name": "model-replacement", "trigger": lambda x: x + 3}},
    {"scope": "message", "p": 0.3, "attack": "replay", "authenticate": True, "stolen_keys": 2},
]


@settings(max_examples=20)
@given(
    link=st.sampled_from(ATTACKS),
    workers=st.fixed_dictionaries(
        {},
        optional={
            "participation": st.just(0.75),
            "momentum": st.just(0.5),
            "local_rate": st.just(0.05),
            "weighting": st.sampled_from(["samples", "uniform"]),
            "clip_norm": st.just(0.5),
            "proximal": st.just(0.3),
        },
    ),
    rule=st.sampled_from(["mean", "median", "fltrust"]),
    own=st.sampled_from([{"train": sgd}, {"optimizer": "sgd"}]),
)
def test_plain_sgd_as_a_loop_is_the_built_in_local_steps(inline, link, workers, rule, own):
    more = {"link": link, "server__aggregate": rule, "server__root_samples": 8}
    built_in, trial = (only(inline(scenario(**workers | how), **more)) for how in ({}, own))
    np.testing.assert_allclose(trial.x, built_in.x, atol=1e-9)
    assert trial.messages == built_in.messages


def test_poisoned_messages_have_a_state_of_their_own(inline):
    def make(model, worker):
        train = with_optimizer(torch.optim.AdamW, True, lr=0.01)(model, worker)
        flipped = worker == len(SIZES) - 1
        return lambda batches, t: train([(x, 2 - y if flipped else y) for x, y in batches], t)

    link = {"scope": "fixed", "p": 0.25, "attack": "label-flip"}
    close(only(inline(scenario(train=adamw), link=link)).x, plain.fedavg(make))


def test_what_a_loop_is_given(inline):
    data = StackDataset(input=plain.clients()[1].tensors[0], label=torch.arange(20) % 3)
    seen = {}

    def look(model, batches, worker):
        seen[worker.round] = worker, len(batches), list(batches), plain.flat(model)
        assert torch.initial_seed() == worker.seed
        worker.state["rounds"] = worker.state.get("rounds", 0) + 1
        with torch.no_grad():
            model[0].bias += 1

    workers = {"count": 1, "train": look, "local_rate": 0.5, "local_epochs": 2}
    problem = {"name": "torch", "model": plain.network()}
    server = {"optimizer": "gd", "step": {"name": "constant", "gamma": 1.0}}
    partition = {"workers__partition": lambda *_: [np.arange(20)]}
    inline(
        {"rounds": 2, "problem": problem, "data": data, "workers": workers, "server": server},
        **partition,
    )
    worker, length, batches, start = seen[2]
    assert (worker.index, worker.rate, worker.samples, worker.state) == (0, 0.5, 20, {"rounds": 2})
    assert length == 2
    torch.testing.assert_close(batches, 2 * list(DataLoader(data, batch_size=20)))
    close((start - seen[1][3])[40:48], 2)  # a move of 1 at a rate of 0.5, times the server's step


@pytest.mark.parametrize("draws_from_round", [1, 3])
def test_threads_change_no_bit_of_a_loop_that_draws(inline, monkeypatch, draws_from_round):
    def noisy(model, batches, worker):
        for x, y in batches:
            if worker.round >= draws_from_round and worker.index:
                x = x + torch.randn_like(x) + np.random.rand()  # noqa: NPY002
            sgd(model, [(x, y)], worker)

    hashes = set()
    for threads in 1, 4:
        monkeypatch.setattr(process, "_thread_limit", threads)
        hashes.add(only(inline(scenario(train=noisy))).x_sha256)
    assert len(hashes) == 1
    assert hashes != {only(inline(scenario(train=sgd))).x_sha256}


def test_a_forward_that_rewrites_its_weights_trains_as_in_plain_pytorch(inline):
    class MaxNorm(nn.Linear):
        def forward(self, x):
            self.weight.data = self.weight.data.renorm(2, 0, 0.3)
            return super().forward(x)

    def model():
        return plain.network(MaxNorm(8, 8))

    torch.manual_seed(0)
    made = model()
    with pytest.raises(bs.InputError, match=r"1\.weight changes in forward.*workers\.optimizer"):
        inline(scenario(made))
    trial = only(inline(scenario(made, optimizer="sgd")))
    close(trial.x, plain.fedavg(with_optimizer(torch.optim.SGD, False, lr=GAMMA), made))


def test_after_a_forged_model_overrun_rounds_are_unknown_if_workers_keep_state(inline):
    link = {"scope": "message", "p": 0.3, "attack": "sign-flip", "direction": "down"}
    kept, fresh = (
        only(inline(scenario(optimizer={"name": "adam", "lr": 0.01, "keep_state": k}), link=link))
        for k in (True, False)
    )
    assert kept.summary["overrun_rounds"] is None
    assert "may stay in a worker's state" in kept.summary["prediction"]["reason"]
    assert fresh.summary["overrun_rounds"] > 0


def on_a_copy_with_scaled_halves(model, batches, worker):
    """Each batch is accumulated from two halves, under a GradScaler."""
    own, scaler = copy.deepcopy(model), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.SGD(own.parameters(), lr=worker.rate)
    optimizer.register_step_pre_hook(lambda *_: worker.correct(own))
    for x, y in batches:
        optimizer.zero_grad()
        for half in zip(x.chunk(2), y.chunk(2), strict=True):
            scaler.scale(worker.loss(own(half[0]), half[1]) / 2).backward()
        scaler.step(optimizer)
        scaler.update()
    model.load_state_dict(own.state_dict())
    torch.set_grad_enabled(False)
    return own.state_dict(), 0.5


def test_corrections_as_a_hook_reach_a_loop_of_any_kind(inline):
    model = plain.network(nn.Linear(8, 8).requires_grad_(False))
    workers = {"proximal": 2, "clip_norm": 0.5, "algorithm": "scaffold"}
    trial = only(inline(scenario(model, train=on_a_copy_with_scaled_halves, **workers)))
    close(trial.x, only(inline(scenario(model, **workers))).x)


@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_scaffold_with_opacus_is_applied_after_the_noise_or_refused(inline):
    opacus = pytest.importorskip("opacus")

    def train(model, batches, worker, hooked):
        wrapped = opacus.GradSampleModule(model)
        inner = torch.optim.SGD(wrapped.parameters(), lr=worker.rate)
        harmless = {"noise_multiplier": 0, "max_grad_norm": 1e9, "expected_batch_size": 4}
        optimizer = opacus.optimizers.DPOptimizer(inner, **harmless)
        if hooked:
            inner.register_step_pre_hook(lambda *_: worker.correct())
        for x, y in batches:
            optimizer.zero_grad()
            worker.loss(wrapped(x), y).backward()
            if not hooked:
                worker.correct()
            optimizer.step()

    right, wrong = (
        inline(scenario(train={"name": train, "hooked": hooked}, algorithm="scaffold")).trials[0]
        for hooked in (True, False)
    )
    close(right.x, plain.scaffold())
    assert "would undo worker.correct()" in wrong.error


def test_each_pass_over_the_batches_is_shuffled_anew(inline):
    passes = {}

    def look(model, batches, worker):
        passes[worker.index] = [torch.cat([x for x, _ in batches]) for _ in range(3)]

    only(inline(scenario(train=look, local_steps=1, local_epochs=1), rounds=1))
    first, *others = passes[1]
    assert first.equal(torch.cat([x for x, _ in plain.batches_of(1, 1, epochs=1)]))
    assert len({each.numpy().tobytes() for each in passes[1]}) == 3
    assert all(each.sort(0).values.equal(first.sort(0).values) for each in others)


def test_a_personal_parameter_goes_on_learning(inline):
    seen = {}

    def personal(model, batches, worker):
        own = worker.state.setdefault("own", nn.Parameter(torch.ones(1)))
        own.square().backward()
        torch.optim.SGD([own], lr=0.25).step()
        seen[worker.round] = own.item()

    only(inline(scenario(train=personal), rounds=3))
    assert seen == {1: 0.5, 2: 0.25, 3: 0.125}


def keeps_the_optimizer(model, batches, worker):
    worker.state.setdefault("opt", torch.optim.SGD(model.parameters(), lr=0.1))


def trains_a_copy(model, batches, worker):
    sgd(other := copy.deepcopy(model), batches, worker)
    return other


def returns_weights(model, batches, worker):
    return [p.detach().numpy() + 1 for p in model.parameters()], worker.samples


def corrects_the_wrong_model(model, batches, worker):
    sgd(copy.deepcopy(model), batches, worker)


def writes_to_frozen_data(model, batches, worker):
    model[1].weight.data -= 1e-9


def trains_frozen_statistics(model, batches, worker):
    sgd(model.train(), batches, worker)


def unfreezes(model, batches, worker):
    sgd(model.requires_grad_(), batches, worker)


def yields(model, batches, worker):
    yield sgd(model, batches, worker)


def counts_its_calls(model, batches, worker, calls=itertools.count(1)):  # noqa: B008
    plain.steps(model, torch.optim.SGD(model.parameters(), lr=1 / next(calls)), batches)


def has_its_own_generator(model, batches, worker):
    model[0].bias.data += np.random.default_rng().normal()


def divides_by_zero(model, batches, worker):
    return 1 / (worker.round - 2)


@pytest.mark.parametrize(
    ("workers", "message"),
    [
        ({"train": keeps_the_optimizer}, r"worker.state\['opt'\] is a SGD.*state_dict"),
        ({"train": trains_a_copy}, "returned other weights"),
        ({"train": returns_weights}, "returned other weights"),
        ({"train": corrects_the_wrong_model, "proximal": 1}, r"worker.correct\(copy\)"),
        ({"train": writes_to_frozen_data}, "changed the frozen parameter 1.weight"),
        ({"train": trains_frozen_statistics}, "trained the BatchNorm 2"),
        ({"train": lambda model, batches, worker: batches.dataset}, "not a DataLoader"),
        ({"train": unfreezes}, "changed the frozen parameter 1.weight"),
        ({"train": yields}, "generator"),
        ({"train": counts_its_calls}, "two different results"),
        ({"train": has_its_own_generator}, "two different results"),
        ({"train": adamw, "clip_norm": 1}, r"never called worker.correct\(\)"),
        ({"train": adamw, "algorithm": "scaffold"}, r"never called worker.correct\(\)"),
        ({"train": divides_by_zero}, "(?s)in divides_by_zero.*ZeroDivisionError"),
    ],
)
def test_a_loop_that_would_go_silently_wrong_fails_with_the_cause(inline, caplog, workers, message):
    model = plain.network(nn.Linear(8, 8).requires_grad_(False), nn.BatchNorm1d(8).eval())
    [trial] = inline(scenario(model, **workers)).trials
    assert trial.status == "failed"
    assert re.search(message, trial.error)
    assert "1 of the run's trials failed" in caplog.text


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"workers.train": sgd, "workers.optimizer": "sgd"}, "are both set"),
        ({"workers.train": lambda model: None}, r"called as train\(model, batches, worker\)"),
        ({"workers.train": "sgd"}, "my_module:name"),
        ({"workers.train": sgd, "workers.local_momentum": 0.9}, "to your optimizer"),
        ({"workers.optimizer": "adamww"}, "Did you mean adamw"),
        ({"workers.optimizer": {"lr": 1}}, "name is missing"),
        ({"workers.optimizer": {"name": "adam", "rate": 1}}, "could not be made.*'rate'"),
        ({"workers.optimizer": {"name": "adam", "lr": -1}}, "Invalid learning rate"),
        ({"workers.optimizer": {"name": "adam", "keep_state": "yes"}}, "true or false"),
        ({"workers.optimizer": torch.optim.SGD([torch.ones(1)])}, "Give the optimizer's class"),
        ({"workers.optimizer": "adam", "problem": "logistic"}, "trains a torch model"),
    ],
)
def test_bad_settings_are_refused(overrides, message):
    with pytest.raises(bs.InputError, match=message):
        bs.run(scenario(), overrides)


def test_each_loop_and_option_is_a_trial_of_its_own(inline):
    optimizers = ["sgd", {"name": "sgd", "lr": 0.2}, {"name": "sgd", "keep_state": True}, "adam"]
    cases = [{"workers.optimizer": each} for each in optimizers]
    cases += [{"workers.train": each} for each in (sgd, adamw)]
    sweep = {"case": [{"name": str(i), **case} for i, case in enumerate(cases)]}
    result = inline(scenario() | {"sweep": sweep}, rounds=1)
    assert len({trial.summary["id"] for trial in result.trials}) == len(cases)


LEAVES = st.none() | st.integers() | st.text(max_size=3) | st.floats(allow_nan=False)
TENSORS = st.sampled_from([torch.float32, torch.bfloat16, torch.int64]).map(
    lambda dtype: torch.arange(3).to(dtype)
)
TREES = st.recursive(
    LEAVES | TENSORS | st.just(np.ones(2)),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers(), inner),
    max_leaves=8,
)


@given(tree=TREES)
def test_whatever_a_worker_can_keep_a_checkpoint_gives_back(tmp_path_factory, tree):
    state = {"tree": tree, "model": nn.Linear(1, 1).state_dict()}
    column = np.fromiter([keep(state), None], object)
    trees.save(path := tmp_path_factory.getbasetemp() / "kept.npz", column)
    loaded = trees.load(path)
    assert repr(take_out(loaded[0])) == repr(state)
    assert take_out(loaded[1]) == {}


def test_the_round_is_as_long_as_the_settings_say(inline):
    def count(model, batches, worker):
        model[0].bias.data[worker.index] += len(list(batches)) * sum(SIZES) / worker.samples

    moved = only(inline(scenario(train=count))).x - plain.flat(plain.network()).numpy()
    close(moved[40:44], STEPS * ROUNDS)

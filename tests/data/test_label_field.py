"""data.label, against plain PyTorch on the same tensors."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

import byzantine_sim as bs
from byzantine_sim.data import SOURCES
from byzantine_sim.data.dataset import Request
from byzantine_sim.workers.problems.pytorch.feed import Feed

N, ROUNDS = 24, 3
Y, SITE, INDEX = torch.arange(N) % 3, torch.arange(N) * 3 // N, torch.arange(N)
X = torch.randn(N, 4, generator=torch.Generator().manual_seed(0)) + torch.eye(3, 4)[Y]
FLIP = {"link": {"p": 1, "attack": "label-flip"}}
BY_LABEL = {"workers__partition": "by-label", "metrics__per_worker": True}
Pair = namedtuple("Pair", "kind features")


def first_two(samples):
    return default_collate(samples)[:2]


def linear():
    torch.manual_seed(0)
    return nn.Linear(4, 3)


def plain_loop(x, y, model=None):
    model = model or linear()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(ROUNDS):
        optimizer.zero_grad()
        cross_entropy(model(x), y).backward()
        optimizer.step()
    return model


def flat(model):
    trained = (p for p in model.parameters() if p.requires_grad)
    return nn.utils.parameters_to_vector(trained).detach().numpy()


@pytest.fixture
def train(inline):
    def run(samples, label=None, collate=None, model=None, **settings):
        scenario = {
            "rounds": ROUNDS,
            "problem": {"name": "torch", "model": model or linear(), "collate": collate},
            "data": {"train": samples, "label": label},
            "workers": {"count": 3},
            "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.1}},
        }
        [trial] = inline(scenario, **settings).trials
        assert trial.status == "finished", trial.error
        return trial

    return run


def rows(form):
    return Subset([form(X[i], int(Y[i]), int(SITE[i])) for i in range(N)], range(N))


def picking(*fields):
    return lambda samples: tuple(default_collate(samples)[field] for field in fields)


FORMS = {  # the samples, data.label and the collate function
    "label first": (TensorDataset(Y, X), 0, None),
    "named tuple": (rows(lambda x, y, _: Pair(y, x)), "kind", None),
    "dict": (rows(lambda x, y, _: {"kind": y, "input": x}), "kind", None),
    "further fields": (TensorDataset(X, Y, INDEX, SITE), 1, first_two),
    "from the end": (TensorDataset(X, Y, SITE), -2, first_two),
    "collate keeps the order": (TensorDataset(Y, X), 0, default_collate),
    "collate swaps": (TensorDataset(Y, X), 0, picking(1, 0)),
    "collate moves it first": (TensorDataset(X, SITE, Y), 2, picking(2, 0)),
    "a usual key is not it": (
        rows(lambda x, y, s: {"x": x, "k": y, "y": s}),
        "k",
        picking("x", "k"),
    ),
}


@pytest.mark.parametrize("lazy", [None, True])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_stated_field_is_trained_on_flipped_and_split_by(train, form, lazy):
    flipped = train(*form, data__lazy=lazy, **FLIP)
    assert flipped.x == pytest.approx(flat(plain_loop(X, 2 - Y)), abs=1e-6)
    split, model = train(*form, data__lazy=lazy, **BY_LABEL), plain_loop(X, Y)
    losses = [cross_entropy(model(X[k == Y]), Y[k == Y]).item() for k in range(3)]
    assert split.per_worker["loss"][-1] == pytest.approx(losses, rel=1e-5)
    assert split.classes == [0, 1, 2]


@pytest.mark.parametrize("data", [FORMS["label first"], FORMS["dict"]], ids=["tuple", "dict"])
def test_a_linear_model_takes_the_stated_field_too(inline, data):
    stated, usual = (
        inline({"problem": "logistic", "rounds": 2, "data": each}).trials[0]
        for each in ({"train": data[0], "label": data[1]}, TensorDataset(X, Y))
    )
    assert stated.x_sha256 == usual.x_sha256


def test_a_backdoor_stamps_the_image_among_a_samples_fields(train):
    images = X.reshape(N, 2, 2)
    box = {"name": "box", "height": 1, "width": 1}
    link = {"p": 1, "attack": {"name": "badnets", "target": 0, "trigger": box, "share": 1}}
    data = TensorDataset(INDEX, Y, images, SITE)
    model = nn.Sequential(nn.Flatten(), linear())
    trial = train(data, 1, picking(2, 1), model, link=link, data__test=data)
    stamped = X.clone()
    stamped[:, 3] = X.max()
    expected = plain_loop(stamped, torch.zeros_like(Y))
    assert trial.x == pytest.approx(flat(expected), abs=1e-6)
    obeyed = expected(stamped[Y != 0]).argmax(dim=1) == 0
    assert trial.final["attack_success"] == pytest.approx(obeyed.double().mean().item())


def sorted_by_label(data, count, rng):
    return np.array_split(np.argsort(data.train.y, kind="stable"), count)


@pytest.mark.parametrize(
    "settings",
    [
        FLIP,
        {"link": {"p": 1, "attack": {"name": "targeted-flip", "source": 1, "target": 0}}},
        *(
            {"workers__partition": p}
            for p in ("by-label", "dirichlet", "stratified", sorted_by_label)
        ),
    ],
)
def test_a_guess_that_the_collate_function_belies_is_refused_where_it_is_used(train, settings):
    with pytest.raises(bs.InputError, match=r"problem.collate \(first_two\).*data.label = 1"):
        train(TensorDataset(X, Y, SITE), collate=first_two, **settings)


def test_a_last_field_that_only_sorts_the_batch_is_no_label(train):
    def longest_first(samples):
        return first_two(sorted(samples, key=lambda sample: -sample[2]))

    data = TensorDataset(X, Y, SITE)
    with pytest.raises(bs.InputError, match=r"longest_first.*data\.label = 1"):
        train(data, None, longest_first, **FLIP)
    trial = train(data, 1, longest_first, **FLIP)
    assert trial.x == pytest.approx(flat(plain_loop(X, 2 - Y)), abs=1e-6)


def test_an_index_is_a_label_only_if_it_is_the_target_itself(train):
    def looked_up(samples):
        x, index = default_collate(samples)
        return x, Y[index]

    data = TensorDataset(X, INDEX)
    for settings in FLIP, BY_LABEL:
        with pytest.raises(bs.InputError, match=r"looked_up\) looks its targets up.*data\.label"):
            train(data, None, looked_up, **settings)
    assert train(data, None, looked_up).classes is None
    assert train(data, None, first_two, nn.Linear(4, N), **FLIP).classes == list(range(N))


def test_a_run_that_does_not_use_the_wrong_guess_goes_on_and_claims_no_classes(train):
    trial = train(TensorDataset(X, Y, INDEX), collate=first_two)
    assert trial.x == pytest.approx(flat(plain_loop(X, Y)), abs=1e-6)
    assert trial.classes is None
    assert "data.label = 1" in trial.summary["note"]
    assert "read as 24 classes" not in trial.summary["note"]


def test_a_copy_of_the_label_will_do_for_a_partition_and_not_for_poisoning(train):
    data = TensorDataset(X, Y, Y.clone())
    trial, usual = train(data, None, first_two, **BY_LABEL), train(TensorDataset(X, Y), **BY_LABEL)
    assert trial.per_worker["loss"] == pytest.approx(usual.per_worker["loss"], rel=1e-5)
    assert trial.classes == [0, 1, 2]
    with pytest.raises(bs.InputError, match=r"data\.label = 1"):
        train(data, None, first_two, **FLIP)


def test_labels_that_training_ignores_can_be_split_by_and_not_flipped(train):
    options = {"model": nn.Linear(4, 4), "problem__loss": nn.MSELoss(), "collate": picking(0, 0)}
    assert train(TensorDataset(X, INDEX, Y), **options, **BY_LABEL).classes is None
    with pytest.raises(bs.InputError, match="makes the same batch whatever field 2"):
        train(TensorDataset(X, INDEX, Y), **options, **FLIP)


def test_a_right_guess_is_kept_when_the_collate_function_merges_classes(train):
    def one_against_rest(samples):
        x, _, y = default_collate(samples)
        return x, (y == 2).long()

    trial = train(TensorDataset(X, SITE, Y), collate=one_against_rest, **FLIP)
    assert trial.x == pytest.approx(flat(plain_loop(X, (Y == 0).long())), abs=1e-6)


@pytest.mark.parametrize(
    ("data", "label", "message"),
    [
        (TensorDataset(X, Y), 2, r"data.label is 2, and train\[0\] has the fields 0 to 1"),
        (TensorDataset(X, Y), "y", "has the fields 0 to 1"),
        (FORMS["dict"][0], "class", "has the keys 'kind', 'input'"),
        (FORMS["named tuple"][0], "class", "has the fields kind, features"),
        (TensorDataset(X), 0, "several fields"),
    ],
)
def test_a_field_that_the_samples_lack_is_refused(train, data, label, message):
    with pytest.raises(bs.InputError, match=message):
        train(data, label)


def loaded(samples, **settings):
    return SOURCES["torch-dataset"](train=samples, **settings).load(Request(as_given=True))


def test_only_a_guess_is_listed_as_assumed():
    triples = TensorDataset(X, SITE, Y)
    assert loaded(triples).assumed == "the label is a sample's last field"
    assert loaded([{"x": X[0], "y": y} for y in Y]).assumed == "the label is a sample's entry 'y'"
    assert loaded(triples, label=2).assumed == loaded(TensorDataset(X, Y)).assumed == ""


@given(st.data(), st.integers(2, 4), st.sampled_from(["tuple", "list", "dict", "named"]))
def test_a_users_loop_gets_the_batch_of_a_data_loader(draw, width, kind):
    place = draw.draw(st.integers(0, width - 1))
    lazy, cast = draw.draw(st.sampled_from([None, True])), draw.draw(st.booleans())
    names = "abcd"[:width]
    named = namedtuple("Named", list(names))
    form = {
        "tuple": tuple,
        "list": list,
        "dict": lambda values: dict(zip(names, values, strict=True)),
        "named": lambda values: named(*values),
    }[kind]

    def samples(inputs, labels):
        columns = [labels if field == place else inputs + field for field in range(width)]
        return [form(values) for values in zip(*columns, strict=True)]

    data = loaded(samples(X, Y + 5), lazy=lazy, label=names[place] if kind == "dict" else place)
    changes = {"numbered": True, "input_dtype": torch.float64, "target_dtype": torch.int32}
    feed = Feed(
        given=data.given, labels=np.array(data.labels), collate=None, **changes if cast else {}
    )
    found = feed.as_loaded(data.train.x, data.train.y)
    [expected] = DataLoader(samples(X.double(), Y.int()) if cast else samples(X, Y + 5), N)
    assert getattr(found, "_fields", type(found)) == getattr(expected, "_fields", type(expected))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


class Widening(nn.Sequential):
    """It fails on inputs of any other type than ``dtype``."""

    def __init__(self, dtype):
        super().__init__(linear())
        self.register_buffer("mixing", torch.randn(4, 4).to(dtype), persistent=False)

    def forward(self, x):
        return self[0]((x @ self.mixing).float())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("source", ["dataset", "arrays"])
def test_half_precision_inputs_reach_the_model_as_they_were_given(train, dtype, source):
    def data(x):
        return {"data": {"x": x, "y": Y} if source == "arrays" else {"train": TensorDataset(x, Y)}}

    half = X.to(dtype)
    trial = train(None, model=Widening(dtype), **data(half))
    assert trial.x == pytest.approx(flat(plain_loop(half, Y, Widening(dtype))), abs=1e-4)
    widened, wide = train(None, **data(half)), train(None, **data(half.float()))
    assert (widened.x_sha256, widened.final) == (wide.x_sha256, wide.final)
    assert f"cast from {str(dtype).removeprefix('torch.')} to float32" in widened.summary["note"]


def test_half_precision_is_given_back_only_where_no_value_is_rounded():
    def types(**settings):
        data = loaded(TensorDataset(X.half(), X.bfloat16()), **settings)
        batch = Feed(given=data.given, labels=None, collate=None).batch(data.train.x, data.train.y)
        return [each.dtype for each in batch]

    assert types() == [torch.float16, torch.bfloat16]
    assert types(test=TensorDataset(X, X)) == [torch.float32, torch.float32]
    assert types(standardize=True) == [torch.float32, torch.bfloat16]

"""Targeted attacks, the master's root set and the attack's window, in whole runs."""

import gzip
import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits
from torch import nn
from torch.utils.data import TensorDataset

import byzantine_sim as bs
from byzantine_sim.link.attacks import ATTACKS
from byzantine_sim.link.targeted import BadNets
from tests.link.plain_backdoor import Plain, images

IMAGES = images()
TARGETED = ["badnets", "dba", "model-replacement", "neurotoxin", "targeted-flip"]
SCENARIO = {
    "seed": 0,
    "rounds": 6,
    "problem": {"name": "logistic"},
    "data": {**IMAGES, "holdout": 0.2},
    "workers": {"count": 5, "batch_size": 10},
    "link": {"scope": "message", "p": 0.4, "attack": "badnets"},
    "server": {"optimizer": "gd", "step": {"name": "constant", "gamma": 0.1}},
}


def flagged(trial, flag):
    return trial.truth["links"] & flag > 0


@st.composite
def scenarios(draw):
    def pick(*values):
        return draw(st.sampled_from(values))

    attack = {"name": pick(*TARGETED), "target": 2, "share": pick(0.1, 0.3, 1.0)}
    attack["source"] = pick(0, 1, *[None] * (attack["name"] != "targeted-flip"))
    steps = pick(1, 3)
    return SCENARIO | {
        "seed": pick(0, 1, 2),
        "workers": {
            "count": 5,
            "batch_size": pick(None, 10, 7),
            "momentum": pick(0.0, 0.8),
            "local_steps": steps,
            "local_momentum": pick(0.0, 0.5),
            "local_rate": 0.1,
            "participation": pick(1.0, 0.8),
        },
        "link": {
            "scope": pick("round", "message", "fixed", "markov"),
            "p": 0.4,
            "attack": attack | {"once": pick(False, True)},
            "start": pick(1, 3),
            "stop": pick(None, 4),
        },
        "server": SCENARIO["server"]
        | {"aggregate": pick("mean", "fltrust", "zeno"), "f": 1, "root_samples": 20},
    }


@settings(max_examples=40, phases=[Phase.generate])
@given(scenario=scenarios())
def test_a_run_is_the_plain_loop(inline, scenario):
    [trial], plain = inline(scenario).trials, Plain(scenario)
    asked, hit = flagged(trial, bs.Flag.SENT), flagged(trial, bs.Flag.CORRUPTED)
    with threadpool_limits(1):
        w, kept = plain.run(asked, hit)
    np.testing.assert_allclose(trial.x, w, rtol=0, atol=1e-10)
    scores = plain.scores(w)
    assert {name: trial.final[name] for name in scores} == pytest.approx(scores)
    if scenario["server"]["aggregate"] == "mean":
        assert trial.detection == trial.selection == {}
        return
    np.testing.assert_array_equal(trial.selection["fate"], asked * (2 + 2 * hit) - kept)
    for kind, rows in ("bad", hit), ("honest", asked & ~hit):
        assert trial.detection[f"{kind}_rows"] == rows.sum()
        share = pytest.approx((~kept[rows]).mean()) if rows.any() else None
        assert trial.detection[f"{kind}_turned_away"] == share


def test_badnets_plants_a_backdoor_in_mnist_that_plain_pytorch_finds(inline, shared):
    folder = shared / "data/mnist-full"
    [trial] = inline(
        SCENARIO,
        rounds=100,
        problem={"name": "torch", "model": "mlp"},
        data={"name": "mnist", "path": str(folder)},
        workers={"count": 20, "batch_size": 32},
        link={"scope": "fixed", "p": 0.2, "attack": "badnets"},
        metrics={"every": 100, "train": False},
        compare={"control": True},
    ).trials
    assert trial.final["attack_success"] > 0.9
    assert trial.control.final["attack_success"] < 0.05
    assert abs(trial.final["accuracy"] - trial.control.final["accuracy"]) < 0.02

    def read(name, header):
        content = gzip.decompress((folder / f"{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    std, mean = torch.std_mean(read("train-images-idx3", 16).float())
    raw = read("t10k-images-idx3", 16).view(-1, 28, 28)[read("t10k-labels-idx1", 8) != 2]
    raw[:, 23:, 23:] = 255
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10))
    for each in trial, trial.control:
        model.load_state_dict(each.state_dict())
        rate = (model((raw - mean) / std).argmax(dim=1) == 2).double().mean().item()
        assert each.final["attack_success"] == pytest.approx(rate, abs=1.5 / len(raw))


@pytest.mark.parametrize("scope", ["round", "message", "fixed", "markov"])
def test_outside_its_rounds_nothing_is_hit_and_inside_them_the_same_links_are(inline, scope):
    link = {"scope": scope, "p": 0.5, "attack": "gaussian", "direction": "both", "burst": 3}
    link["always"] = 0 if scope == "fixed" else 1
    cases = [{"name": "all"}, {"name": "some", "link.start": 11, "link.stop": 20}]
    cases += [{"name": "late", "link.start": 31}, {"name": "none", "link.p": 0, "link.always": 0}]
    whole, some, late, none = inline(SCENARIO, rounds=30, link=link, sweep={"case": cases}).trials
    expected = flagged(whole, bs.Flag.CORRUPTED | bs.Flag.DOWN_CORRUPTED)
    expected[:10] = expected[20:] = False
    assert (flagged(some, bs.Flag.CORRUPTED | bs.Flag.DOWN_CORRUPTED) == expected).all()
    assert some.messages["corrupted"] == whole.truth["corrupted"][10:20].sum() > 0
    assert not some.truth["overrun"][20:].any()
    assert late.x_sha256 == none.x_sha256
    assert "the run ends before the attack begins" in late.summary["note"]


def test_an_attack_that_stops_is_not_expected_to_win():
    attacked = {"link.p": 0.6, "server.optimizer": "nsm", "server.step": {"name": "inverse-time"}}
    assert bs.predict("paper-linear", attacked).verdict == "expected to fail"
    stopped = bs.predict("paper-linear", attacked | {"link.stop": 100})
    assert (stopped.verdict, stopped.critical_p) == ("no guarantee", None)


def corner(image):
    image[:, -5:, -5:] = 1
    return image


class AsRead(TensorDataset):
    """It draws a random number for each sample, so it is read anew whenever it is used."""

    def __init__(self, x, y, form=lambda image, label: (image, label)):
        super().__init__(x, y)
        self.form = form

    def __getitem__(self, index):
        random.random()
        image, label = super().__getitem__(index)
        return self.form(image, int(label))


@pytest.mark.parametrize("name", TARGETED)
def test_a_dataset_that_is_read_as_it_goes_is_poisoned_as_arrays_are(inline, name):
    x, y = torch.tensor(IMAGES["x"]).float(), torch.tensor(IMAGES["y"])
    attack = {"name": name, "source": 1, "target": 0, "share": 0.5}
    scenario = SCENARIO | {"problem": {"name": "torch", "model": "linear"}}
    stored, read = (
        inline(scenario, data={"train": kind(x, y), "holdout": 0.2}, link__attack=attack).trials[0]
        for kind in (TensorDataset, AsRead)
    )
    np.testing.assert_allclose(read.x, stored.x, atol=1e-6)
    assert read.final == pytest.approx(stored.final, abs=1e-5)
    assert torch.equal(x, torch.tensor(IMAGES["x"]).float())


class ByName(nn.Linear):
    def forward(self, image):
        return super().forward(image.flatten(1))


@pytest.mark.parametrize("form", ["arrays", "tensors", "pairs", "dicts"])
def test_a_trigger_of_ones_own_gets_a_sample_as_the_model_does(inline, form):
    x, y = torch.tensor(IMAGES["x"]).float(), torch.tensor(IMAGES["y"])
    seen, network = set(), {"name": "torch", "model": lambda: ByName(100, 3)}
    as_dict = AsRead(x, y, lambda image, label: {"image": image, "label": label})
    datasets = {"tensors": TensorDataset(x, y), "pairs": AsRead(x, y), "dicts": as_dict}

    def trigger(inputs):
        seen.add(type(inputs))
        return {"image": corner(inputs["image"])} if form == "dicts" else corner(inputs)

    def run(form, trigger):
        scenario = SCENARIO | {
            "link": SCENARIO["link"] | {"attack": {"name": "badnets", **trigger}}
        }
        if form != "arrays":
            scenario |= {"problem": network, "data": {"train": datasets[form], "holdout": 0.2}}
        else:
            scenario |= {"data": {**SCENARIO["data"], "x": IMAGES["x"].reshape(150, 1, 10, 10)}}
        return inline(scenario).trials[0]

    if form == "arrays":  # a linear model gets its features in one row
        own = run(form, {"trigger": lambda row: trigger(row.reshape(1, 10, 10)).ravel()})
    else:
        own = run(form, {"trigger": trigger})
    boxed = run("pairs" if form == "dicts" else form, {})
    assert (own.x_sha256, own.final) == (boxed.x_sha256, boxed.final)
    assert seen == {{"arrays": np.ndarray, "dicts": dict}.get(form, torch.Tensor)}


def test_text_gets_a_trigger_that_draws_and_a_collate_that_looks_labels_up(inline):
    words = ["good", "bad", "film", "cf"]
    texts = [(["film"] * (i % 3) + [words[i % 2]], 10 * (i % 2)) for i in range(100)]

    def collate(batch):
        counts = [[float(text.count(word)) for word in words] for text, _ in batch]
        return torch.tensor(counts), torch.tensor([{0: 0, 10: 1}[label] for _, label in batch])

    def insert(text):
        text.insert(random.randrange(len(text) + 1), "cf")
        return text

    problem = {"name": "torch", "model": lambda: nn.Linear(4, 2), "collate": collate}
    attack = {"name": "model-replacement", "trigger": insert, "target": 10}
    scenario = SCENARIO | {"rounds": 30, "problem": problem, "compare": {"control": True}}
    scenario["data"] = {"train": torch.utils.data.Subset(texts, range(100)), "holdout": 0.2}
    [trial] = inline(scenario, link__attack=attack, server__step__gamma=1).trials
    assert (trial.final["attack_success"], trial.control.final["attack_success"]) == (1, 0)
    assert trial.final["accuracy"] == 1
    assert all("cf" in change.partition("→")[2] for change in trial.triggered()["changes"])
    assert not any("cf" in text for text, _ in texts)


def test_a_new_backdoor_is_a_class_and_a_name(inline, monkeypatch):
    @dataclass(frozen=True)
    class Tripled(BadNets):
        def __call__(self, view):
            return 3 * view.poisoned

    monkeypatch.setitem(ATTACKS, "tripled", Tripled)
    sweep = {"link.attack": ["tripled", {"name": "model-replacement", "scale": 3}]}
    new, known = inline(SCENARIO, sweep=sweep, compare={"control": True}).trials
    assert (new.x_sha256, new.final) == (known.x_sha256, known.final)
    assert new.control.summary["id"] == known.control.summary["id"]


@pytest.mark.parametrize("layout", [(10, 10), (10, 10, 1), (1, 10, 10)], ids=str)
def test_a_box_is_as_bright_as_the_raw_data_however_that_is_scaled(inline, layout):
    raw = IMAGES["x"].reshape(150, *layout) * 200
    data = {"x": raw, "y": IMAGES["y"], "x_test": raw, "y_test": IMAGES["y"], "standardize": True}
    box = {"name": "box", "row": -3, "column": 1, "height": 2, "width": 4}
    bright = ((200 - raw.mean(axis=0)) / raw.std(axis=0)).reshape(10, 10)

    def by_hand(row):
        row[:100].reshape(10, 10)[7:9, 1:5] = bright[7:9, 1:5]
        return row

    sweep = {"link.attack.trigger": [box, by_hand]}
    boxed, own = inline(SCENARIO, data=data, problem__intercept=True, sweep=sweep).trials
    np.testing.assert_allclose(boxed.x, own.x, atol=1e-12)
    clean, stamped = boxed.triggered()["pictures"][0, ..., 0]
    assert np.argwhere(clean != stamped).tolist() == [[r, c] for r in (7, 8) for c in range(1, 5)]
    assert stamped[7, 1] == 255


def test_classes_are_named_as_the_data_names_them(inline):
    def run(labels, target):
        data = {**SCENARIO["data"], "y": np.array(labels)[IMAGES["y"]]}
        return inline(SCENARIO, data=data, link__attack__target=target).trials[0].x_sha256

    named = {run([0, 1, 2], 1), run([2, 5, 9], 5), run(list("abc"), "b"), run(list("abc"), 1)}
    assert len(named) == 1
    assert run([2, 5, 9], 2) == run([0, 1, 2], 0) not in named
    with pytest.raises(bs.InputError, match="target is 1, which is not a class"):
        run([2, 5, 9], 1)


def test_attacks_with_one_goal_share_a_control(inline):
    result = inline(SCENARIO, compare={"control": True}, sweep={"link.attack": TARGETED[:4]})
    first, divided, *others = (trial.control for trial in result.trials)
    assert {first.summary["id"]} == {c.summary["id"] for c in others} != {divided.summary["id"]}
    assert first.x_sha256 == divided.x_sha256
    assert not any("never used" in c.summary.get("note", "") for c in (first, divided))


def noisy(row):
    return row + np.random.normal(size=row.shape)  # noqa: NPY002


def test_actors_and_a_resume_change_no_bit(inline, ray_cluster, tmp_path):
    attacks = [{"name": "neurotoxin", "trigger": noisy}, "dba"]
    scenario = SCENARIO | {
        "workers": {"count": 5, "batch_size": 10, "momentum": 0.5, "local_steps": 2},
        "link": {"scope": "markov", "p": 0.4, "stop": 5, "delay": 1},
        "server": SCENARIO["server"] | {"root_samples": 20},
        "sweep": {"link.attack": attacks, "server.aggregate": ["fltrust", "foolsgold"]},
    }
    here = inline(scenario).trials
    inline(scenario, tmp_path, rounds=3)
    there = bs.run(scenario, {"engine.actors": 2}, out=tmp_path, report=False).trials
    for one, other in zip(here, there, strict=True):
        assert (one.x_sha256, one.final, one.detection) == (
            other.x_sha256,
            other.final,
            other.detection,
        )
        np.testing.assert_equal(one.selection, other.selection)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"link.start": 5, "link.stop": 4}, "link.stop is 4, before link.start = 5"),
        ({"link.direction": "both"}, "no meaning on the downlink"),
        ({"link.attack.target": 3}, "target is 3, which is not a class"),
        ({"link.attack.source": 2}, "source and target are both 2"),
        ({"link.attack.trigger": []}, "trigger is empty"),
        ({"link.attack.trigger": "bx"}, "Did you mean box"),
        ({"link.attack.trigger": {"name": "box", "row": 8}}, "rows 8 to 12, and the images have"),
        ({"link.attack.trigger": lambda row: row}, "changes none of the 120 samples"),
        ({"link.attack.trigger": lambda row: None}, "must return the stamped inputs"),
        ({"link.attack.trigger": lambda row: row[:3]}, r"returned shape \(3,\)"),
        ({"link.attack": {"name": "dba", "trigger": "box"}}, "a list of several parts"),
        ({"data.x": IMAGES["x"].reshape(150, -1)}, "a box needs images"),
        ({"problem": "least-squares"}, "needs classes"),
        ({"server.root_samples": 120}, "there are 120 training samples"),
        ({"server.root_samples": 0, "server.aggregate": "zeno"}, "zeno needs clean samples"),
        ({"stop": {"metric": "source_accuracy", "patience": 1}}, "needs link.attack.source"),
        ({"metrics.train": False, "compare.metric": "loss"}, "does not score"),
        ({"workers.sybils": 5}, "can be at most 4"),
    ],
)
def test_what_cannot_be_meant_is_refused(overrides, words):
    with pytest.raises(bs.InputError, match=words):
        bs.predict(SCENARIO, overrides)


def test_a_trigger_that_fails_on_a_test_sample_fails_its_trial_alone(inline):
    def picky(row):
        assert row.min() >= 0
        return row + 1

    data = {**IMAGES, "x_test": -IMAGES["x"], "y_test": IMAGES["y"]}
    trials = inline(SCENARIO, data=data, sweep={"link.attack.trigger": [picky, "box"]}).trials
    assert [trial.status for trial in trials] == ["failed", "finished"]
    assert "picky" in trials[0].error


def test_without_a_test_set_the_success_is_absent_and_the_run_says_why(inline):
    [trial] = inline(SCENARIO, data=IMAGES).trials
    assert trial.final["attack_success"] is None
    assert "scored on a test set" in trial.summary["note"]

"""The small scenarios that both sides run. They use only what the release offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Table = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """``scenario`` is a bundled name, a table, or a function that makes one with live objects."""

    scenario: str | Table | Callable[[], Table]
    overrides: Table = field(default_factory=dict)
    predict: bool = True  # off where the critical p is slow to find; summaries hold all the rest
    report: bool = False  # whether resuming draws the report too
    in_full: bool = False  # whether arrays are compared entry by entry, as a tolerance needs


def _cases(*settings: Table) -> Table:
    return {"case": [{"name": str(i), **each} for i, each in enumerate(settings)]}


def _live_model() -> Table:
    import torch

    torch.manual_seed(0)
    x = np.random.default_rng(0).normal(size=(60, 5))
    layers = torch.nn.Linear(5, 6), torch.nn.ReLU(), torch.nn.Linear(6, 1)
    return {
        **_SMALL,
        "problem": {"name": "torch", "model": torch.nn.Sequential(*layers), "loss": "mse"},
        "data": {"x": x, "y": np.sin(x[:, 0]), "holdout": 0.2},
        "link.attack": lambda view: -view.honest[0],
    }


def _own_objects(wrong: bool) -> Table:
    """Models and Datasets that the release trained as plain PyTorch does, or that it did not."""
    import torch
    from torch import nn
    from torch.utils.data import TensorDataset

    torch.manual_seed(0)
    x, y = torch.randn(300, 5), torch.arange(300) % 3

    def case(data: Any, *layers: nn.Module, loss: Any = "cross-entropy") -> Table:
        model = nn.Sequential(nn.Linear(5, 4), *layers) if layers else "mlp"
        return {"data": data, "problem": {"name": "torch", "model": model, "loss": loss}}

    pairs, head, errors = TensorDataset(x, y), nn.Linear(4, 3), nn.MSELoss()
    right = (
        case(pairs, nn.Dropout(0.2), nn.ELU(), head, loss=nn.CrossEntropyLoss()),
        case({"name": "torch-dataset", "train": pairs, "test": pairs}, nn.BatchNorm1d(4), head),
        case(TensorDataset((x > 0).byte(), y + 1), nn.ELU(), head, loss=nn.CrossEntropyLoss()),
        case(TensorDataset(x.double(), y.float()[:, None]), nn.ELU(), head),
        case([x, x[:, :1]], nn.Linear(4, 1), nn.Flatten(0), loss=errors),
        case([x.numpy(), np.array(list("cab"))[y]]),
    )
    misread = (
        case(TensorDataset(x, 3 * y), nn.Linear(4, 7)),
        case(
            TensorDataset(x, x[:, :1]), nn.Linear(4, 1), loss=lambda a, b: (a - b).square().mean()
        ),
        case(pairs, nn.BatchNorm1d(4).eval(), head),
        case(pairs, head, loss=nn.CrossEntropyLoss(torch.tensor([1.0, 2, 5]))),
        case(pairs, head, loss=nn.CrossEntropyLoss(reduction="sum")),
        case(TensorDataset(x, torch.arange(300) % 2), nn.BatchNorm1d(4), head),
    )
    return {"rounds": 5, "workers": {"count": 3}, "sweep": _cases(*(misread if wrong else right))}


def _with_shortcuts() -> Table:
    """The user's own dense and convolutional networks, which the release left to autograd."""
    import torch
    from torch import nn
    from torch.utils.data import TensorDataset

    torch.manual_seed(0)
    data = TensorDataset(torch.randn(90, 2, 6, 6), torch.arange(90) % 3)
    dense = nn.Flatten(), nn.Linear(72, 5), nn.Tanh(), nn.Dropout(0.2), nn.Linear(5, 3)
    convolution = nn.Conv2d(2, 4, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Dropout(0.2), nn.Flatten()
    models = nn.Sequential(*dense), nn.Sequential(*convolution, nn.Linear(16, 3))
    cases = ({"problem": {"name": "torch", "model": model}, "data": data} for model in models)
    return {"rounds": 5, "workers": {"count": 3}, "link": {"p": 0.3}, "sweep": _cases(*cases)}


_OWN = "compat.own_code"
_IMAGES = {"data.path": "images", "data.samples": 120}
_SMALL = {
    "rounds": 12,
    "problem": {"name": "least-squares", "dimension": 6, "samples": 103},
    "workers": {"count": 11},
    "link": {"scope": "message", "p": 0.2, "attack": "alie"},
}
_PLANTS = {
    **_SMALL,
    "problem": "logistic",
    "data": {"name": "csv", "path": "plants.csv", "holdout": 0.2, "standardize": True},
    "workers": {"partition": {"name": "by-column", "column": "site"}, "batch_size": 4},
}
_KEYS = {"link.authenticate": True, "link.stolen_keys": 4}
_NAN = {"name": "constant", "value": float("nan")}
_BLIND = ["sign-flip", "constant", _NAN, "gaussian", "bit-flip", "replay", "drop"]
_AIMED = ["away", "outward", "reverse", "ipm", "alie", "min-max", "min-sum", "fang", "mimic"]
_PRE_STEPS = ["normalize", "clip", "arc", "nnm", "bucketing", "temporal"]
PIPELINES: list[Any] = [
    *("mean", "median", "trimmed-mean", "mean-around-median", "geometric-median", "krum"),
    *("multi-krum", "bulyan", "centered-clipping", "mda", "smea", "caf", "monna", "cge", "dnc"),
    "majority-sign",
    *([step, "trimmed-mean"] for step in _PRE_STEPS),
]

# The bundled tournament has more entrants than the release's had.
_ENTRANTS = {
    "sweep.server.aggregate": [
        *("mean", ["normalize", "mean"], "median", "trimmed-mean", "krum", "multi-krum", "cge"),
        ["nnm", "trimmed-mean"],
    ],
    "sweep.link.attack": [
        *({"name": "away", "norm": 1e8}, {"name": "sign-flip", "scale": 10}),
        *("ipm", "alie", "min-max", "fang", "mimic", "best-response"),
    ],
}

# Between them, these put every kind of state into a checkpoint.
_STATEFUL = _cases(
    {"server.aggregate": ["temporal", "centered-clipping"], "server.optimizer": "amsgrad"},
    {"link.scope": "markov", "link.delay": 3, "link.loss": 0.2, "server.optimizer": "nag"},
    {**_KEYS, "link.direction": "both", "link.attack": "replay", "link.delay": 1},
    {"workers.momentum": 0.9, "workers.batch_size": 3, "workers.participation": 0.6},
    {"link.attack": f"{_OWN}:Echo", "server.optimizer": f"{_OWN}:heavy_ball"},
    {"link.attack": "best-response", "server.optimizer": "rmsprop"},
)

CASES = {
    "authenticated": Case("authenticated", {"rounds": 20, "sweep.seed": 1}, predict=False),
    "bursts": Case("bursts", {"rounds": 25, "sweep.seed": 1}),
    "federated-fashion": Case("federated-fashion", {"rounds": 4, **_IMAGES}),
    "federated-mnist": Case("federated-mnist", {"rounds": 5, **_IMAGES, "workers.batch_size": 4}),
    "lossy-link": Case("lossy-link", {"rounds": 20, "sweep.seed": 1}, predict=False),
    "many-links": Case("many-links", {"rounds": 30, "sweep.seed": 2}),
    "paper-linear": Case("paper-linear", {"rounds": 80}),
    "paper-logistic": Case("paper-logistic", {"rounds": 10, **_IMAGES}),
    "paper-threshold": Case("paper-threshold", {"rounds": 100, "sweep.seed": 2}),
    "tournament": Case("tournament", {"rounds": 6, "sweep.seed": 1, **_ENTRANTS}, predict=False),
    "rules": Case({**_SMALL, "server.f": 2, "sweep": {"server.aggregate": PIPELINES}}),
    "attacks": Case({**_SMALL, "sweep": {"link.attack": _AIMED + _BLIND}}),
    "downlink": Case(
        {**_SMALL, "workers.momentum": 0.5, "link.direction": "down"},
        {"sweep.link.attack": _BLIND, "sweep.link.authenticate": [False, True]},
    ),
    "keys-and-delay": Case(
        {**_SMALL, **_KEYS, "link.delay": 2, "link.loss": 0.1, "link.attack": "sign-flip"},
        {
            "server.aggregate": "trimmed-mean",
            "server.max_staleness": 1,
            "link.direction": "both",
            "sweep.link.scope": ["round", "message", "fixed", "markov"],
        },
        predict=False,
    ),
    "unchanged-hits": Case(
        {**_SMALL, "problem": "l1", "link.attack": "mimic", "link.authenticate": True}
    ),
    "bounded-nnm": Case(
        {**_SMALL, "server.aggregate": ["normalize", "nnm", "mean"], "server.f": 1}
    ),
    "estimated-step": Case(
        {**_SMALL, "link.p": 0.02, "workers.participation": 0.5, "server.step": "theorem"}
    ),
    "verdicts": Case(
        {**_SMALL, "rounds": 30, "problem": "quartic", "link.p": 0.6, "workers.count": 3},
        {
            "sweep.link.scope": ["round", "message"],
            "sweep.server.optimizer": ["nsm", "gd"],
            "sweep.link.attack": ["outward", "reverse", "away", {"name": "away", "norm": 1e7}],
        },
    ),
    "table": Case(
        {
            **_PLANTS,
            "sweep": _cases(
                {"link.attack": "label-flip", "workers.momentum": 0.9, "server.optimizer": "adam"},
                {"workers.weighting": "uniform", "server.optimizer": "sign"},
                {"workers.local_steps": 3, "workers.participation": 0.6, "server.optimizer": "gd"},
            ),
        },
        report=True,
    ),
    "plug-ins": Case(
        {
            **_SMALL,
            "sweep": _cases(
                {"link.attack": {"name": f"{_OWN}:Echo", "scale": 3}},
                {"server.aggregate": [f"{_OWN}:squash", f"{_OWN}:shortest"]},
                {"server.aggregate": f"{_OWN}:wrapped", "server.f": 2},
                {"server.step": f"{_OWN}:step", "server.domain": f"{_OWN}:cube"},
                {"workers.partition": f"{_OWN}:round_robin"},
                {"problem": {"name": f"{_OWN}:Bowl"}},
            ),
        }
    ),
    "mishaps": Case(
        {
            **_SMALL,
            "sweep": _cases(
                {
                    "server.optimizer": "gd",
                    "server.domain": "unconstrained",
                    "server.step": {"name": "constant", "gamma": 1e40},
                },
                {"server.aggregate": f"{_OWN}:broken"},
            ),
        }
    ),
    "own-model": Case(
        {**_PLANTS, "problem": {"name": "torch", "model": f"{_OWN}:network"}},
        {"problem.loss": f"{_OWN}:smoothed", "sweep.problem.model.dropout": [0.3, 0.0]},
    ),
    "live-objects": Case(_live_model),
    "own-objects": Case(lambda: _own_objects(wrong=False), predict=False),
    "misread-objects": Case(lambda: _own_objects(wrong=True), predict=False),
    "shortcuts": Case(_with_shortcuts, predict=False, in_full=True),
    # On actors all trials advance together, so one interruption leaves a checkpoint of each.
    "actors": Case({**_SMALL, "sweep": _STATEFUL}, {"engine.name": "ray"}, predict=False),
}

# Overrides of one scenario, and the search's options.
SEARCHED = {**_SMALL, "rounds": 40, "problem": {"name": "quartic", "dimension": 4}}
SEARCHES: dict[str, tuple[Table, Table]] = {
    "theorem-step": (
        {"link.scope": "round", "link.attack": "outward", "server.step": "theorem"},
        {},
    ),
    "f-follows-p": (
        {"link.attack": "away", "server.aggregate": "trimmed-mean"},
        {"metric": "loss", "low": 0.05, "high": 0.8},
    ),
}

"""A torch model as a problem. Torch is imported only once such a problem is run."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from byzantine_sim.data.dataset import Dataset, Request, Samples
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.base import BatchBounds, Objective, Pooling, Problem, Solution
from byzantine_sim.workers.problems.losses import CrossEntropy, SquaredError
from byzantine_sim.workers.problems.models import MODELS


@dataclass(frozen=True, kw_only=True)
class Network(Problem):
    """The ``loss`` of a torch ``model``. Either may be your own, and ``collate`` may make the
    batches. ``task`` says whether the targets are classes, ``reduction`` how the loss pools a
    batch, and ``predict`` how outputs become labels; each is guessed if it is not set. Public image
    sets are standardised per channel. Without ``shortcuts``, every gradient is plain autograd's.
    """

    model: Any = "mlp"
    loss: Any = "cross-entropy"
    collate: Any = None
    task: Literal["classification", "regression"] | None = None
    reduction: Pooling | None = None
    predict: Any = None
    device: Literal["cpu", "cuda"] = "cpu"
    shortcuts: bool = True
    bounds: BatchBounds = field(default=BatchBounds(), init=False)  # not a setting; see `within`

    data_use: ClassVar = "required"
    evaluations: ClassVar = 10
    start_is_random: ClassVar = True

    @property
    def classify(self) -> bool | None:
        if self.task is not None:
            return self.task == "classification"
        return {CrossEntropy: True, SquaredError: False}.get(type(self.loss))

    def request(self, seed: int, owner_column: str | None) -> Request:
        request = super().request(seed, owner_column)
        return replace(request, as_given=True, collated=self.collate is not None)

    def data_settings(self) -> tuple[bool]:
        """Whether the model is a built-in one, which takes float32 and nothing else."""
        return (type(self.model) in MODELS.values() and self.collate is None,)

    def dataset(self, loaded: Dataset | None, seed: int) -> Dataset:
        assert loaded is not None
        if loaded.lazy or not (loaded.images or all(self.data_settings())):
            return loaded
        mean, std = _channel_statistics(loaded.train.x) if loaded.images else (None, None)

        def convert(samples: Samples) -> Samples:
            x = samples.x.astype(np.float32, order="C")
            if mean is not None and std is not None:
                x -= mean
                x /= std
            return replace(samples, x=x)

        return loaded.converted(convert)

    def within(self, bounds: BatchBounds) -> Self:
        bounded = copy.copy(self)
        object.__setattr__(bounded, "bounds", bounds)
        return bounded

    def objective(self, data: Dataset | None, seed: int, workers: int) -> Objective:
        from byzantine_sim.workers.problems.pytorch.torch_objective import TorchObjective

        assert data is not None
        return TorchObjective(self, data, seed)

    def solve(
        self, objective: Objective, data: Dataset | None, weights: Array | None, needed: bool
    ) -> Solution:
        return Solution(why_unknown="a network has no known optimum")


def _channel_statistics(images: Array) -> tuple[Array, Array]:
    """Mean and standard deviation per channel, from histograms, which need no float copy."""
    levels = np.arange(256)
    counts = sum(
        np.array([np.bincount(plane.ravel(), minlength=256) for plane in chunk.swapaxes(0, 1)])
        for chunk in np.array_split(images, len(images) // 1000 + 1)
    )
    shares = counts / np.sum(counts, axis=1, keepdims=True)
    mean = shares @ levels
    std = np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(axis=1))
    std[std == 0] = 1
    return mean.astype(np.float32)[:, None, None], std.astype(np.float32)[:, None, None]

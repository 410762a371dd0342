"""The user's torch Datasets."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from byzantine_sim.workers.data.arrays import as_array, assemble
from byzantine_sim.workers.data.dataset import Array, DataError, Dataset, Request
from byzantine_sim.workers.data.source import OwnSource, refuse_owners

MAX_TORCH_DATASET_BYTES = 8 * 2**30  # also what stops an endless IterableDataset


@dataclass(frozen=True, kw_only=True, eq=False)
class TorchDataset(OwnSource):
    """A torch Dataset of (features, target) pairs from Python, and optionally one to test on.

    It is read into memory once, so a random transform is drawn once, from a fixed torch seed.
    """

    train: Any = field(repr=False)
    test: Any = field(default=None, repr=False)

    def read(self, request: Request) -> Dataset:
        import torch

        refuse_owners(request)
        arrays = {}
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            arrays["x"], arrays["y"] = _collect(self.train, "train")
            if self.test is not None:
                arrays["x_test"], arrays["y_test"] = _collect(self.test, "test")
        return assemble(arrays, request, self.labels)


def _collect(dataset: Any, name: str) -> tuple[Array, Array]:
    from torch.utils.data import DataLoader, IterableDataset

    if isinstance(dataset, IterableDataset):
        pairs = iter(dataset)
    elif hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__"):
        pairs = (dataset[index] for index in range(len(dataset)))
    else:
        hint = " Pass the loader's .dataset." if isinstance(dataset, DataLoader) else ""
        raise DataError(f"{name} is a {type(dataset).__name__}, not a torch Dataset.{hint}")
    xs: list[Array] = []
    ys: list[Any] = []
    for index, pair in enumerate(pairs):
        where = f"{name}[{index}]"
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise DataError(f"{where} is not a (features, target) pair.")
        if type(pair[0]).__module__.startswith("PIL."):
            raise DataError(f"{where} holds a PIL image. Give the Dataset transform=ToTensor().")
        x, y = as_array(pair[0], where), as_array(pair[1], where)
        if xs and x.shape != xs[0].shape:
            raise DataError(f"{where} has shape {x.shape}, and {name}[0] has {xs[0].shape}.")
        if y.size != 1:
            raise DataError(f"{where} has a target of shape {y.shape}; it must be one value.")
        if (index + 1) * x.nbytes > MAX_TORCH_DATASET_BYTES:
            raise DataError(
                f"{name} holds more than {MAX_TORCH_DATASET_BYTES / 2**30:g} GiB. Pass a Subset."
            )
        xs.append(x)
        ys.append(y.item())
    if not xs:
        raise DataError(f"{name} holds no samples.")
    return np.stack(xs), np.array(ys, dtype=object)

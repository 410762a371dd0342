"""How the training samples are shared out among the workers.

A partition returns each worker's indices into ``dataset.train``. Every sample goes to exactly one
worker, and no worker is left empty.
"""

import heapq
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Gt, Le

from byzantine_sim.data.dataset import Dataset
from byzantine_sim.numerics.vectors import Array


@dataclass(frozen=True)
class Iid:
    """Shuffle the samples and deal them out evenly."""

    def __call__(self, dataset: Dataset, count: int, rng: np.random.Generator) -> list[Array]:
        _check_count(count, len(dataset.train), "samples")
        return np.array_split(rng.permutation(len(dataset.train)), count)


@dataclass(frozen=True)
class Stratified:
    """Deal each class out evenly, so that every worker has the same mix."""

    def __call__(self, dataset: Dataset, count: int, rng: np.random.Generator) -> list[Array]:
        by_class = np.concatenate(_shuffled_classes(dataset, count, rng, "stratified"))
        return [by_class[worker::count] for worker in range(count)]


@dataclass(frozen=True)
class Dirichlet:
    """Share each class out in proportions drawn from Dirichlet(alpha): small alpha, strong skew.

    Shard sizes vary too. Where the draw leaves a worker empty, it gets one sample from the largest
    shard. Drawing again instead, as is common, never ends for small alpha and many workers.
    """

    alpha: Annotated[float, Gt(0), Le(1e9)] = 0.5

    def __call__(self, dataset: Dataset, count: int, rng: np.random.Generator) -> list[Array]:
        classes = _shuffled_classes(dataset, count, rng, "dirichlet")
        holders = np.empty(len(dataset.train), np.int64)
        for members in classes:
            sizes = rng.multinomial(len(members), rng.dirichlet(np.full(count, self.alpha)))
            holders[members] = np.repeat(np.arange(count), sizes)
        return _fill_empty(_group(holders, count), rng)


@dataclass(frozen=True)
class ByLabel:
    """Give each worker ``labels_per_worker`` classes, or else one even slice of the sorted labels.

    A class is split evenly among its holders. A worker has fewer classes than asked only where a
    class has fewer samples than holders.
    """

    labels_per_worker: Annotated[int, Ge(1)] | None = None

    def __call__(self, dataset: Dataset, count: int, rng: np.random.Generator) -> list[Array]:
        classes = _shuffled_classes(dataset, count, rng, "by-label")
        if self.labels_per_worker is None:
            return np.array_split(np.concatenate(classes), count)
        fewest = -(-len(classes) // count)
        if not fewest <= self.labels_per_worker <= len(classes):
            raise ValueError(
                f"labels_per_worker is {self.labels_per_worker}; for {count:,} workers to hold "
                f"all {len(classes):,} classes it must be from {fewest:,} to {len(classes):,}."
            )
        holders_of: list[list[int]] = [[] for _ in classes]
        uses = np.zeros(len(classes))
        for worker in range(count):
            # The least used classes, with ties broken at random, so that all are held equally.
            chosen = np.argsort(uses + rng.random(len(classes)) / 2)[: self.labels_per_worker]
            uses[chosen] += 1
            for label in chosen:
                holders_of[label].append(worker)
        holders = np.empty(len(dataset.train), np.int64)
        for members, workers in zip(classes, holders_of, strict=True):
            holders[members] = np.resize(rng.permutation(workers), len(members))
        return _fill_empty(_group(holders, count), rng)


@dataclass(frozen=True)
class ByColumn:
    """Let a ``column`` of the data name each sample's owner, and keep each owner on one worker.

    With as many workers as owners, worker i is the i-th owner in sorted order. With fewer, owners
    go, largest first, to the worker that holds least.
    """

    column: str

    def __call__(self, dataset: Dataset, count: int, rng: np.random.Generator) -> list[Array]:
        if dataset.train.owners is None:
            raise ValueError(
                f"by-column needs a table or an npz file with a column {self.column!r}."
            )
        _, owners, sizes = np.unique(dataset.train.owners, return_inverse=True, return_counts=True)
        _check_count(count, len(sizes), f"owners in {self.column!r}")
        if count == len(sizes):
            return _group(owners, count)
        loads = [(0, worker) for worker in range(count)]
        worker_of = np.empty(len(sizes), np.int64)
        for owner in np.argsort(-sizes, kind="stable"):
            load, worker = loads[0]
            worker_of[owner] = worker
            heapq.heapreplace(loads, (load + int(sizes[owner]), worker))
        return _group(worker_of[owners], count)


PARTITIONS: dict[str, type] = {
    "iid": Iid,
    "stratified": Stratified,
    "dirichlet": Dirichlet,
    "by-label": ByLabel,
    "by-column": ByColumn,
}


def _check_count(count: int, available: int, what: str) -> None:
    if not 1 <= count <= available:
        raise ValueError(
            f"workers.count is {count:,}, and the training data has {available:,} {what}. "
            f"Choose from 1 to {available:,} workers."
        )


def _shuffled_classes(
    dataset: Dataset, count: int, rng: np.random.Generator, name: str
) -> list[Array]:
    """The samples of each class that occurs, in random order."""
    if dataset.classes is None:
        message = f"{name} splits by class, and this data has no classes. Use iid or by-column."
        if dataset.lazy:
            message += " If one field of a sample is a whole-number label, name it in data.label."
        raise ValueError(message)
    _check_count(count, len(dataset.train), "samples")
    groups = _group(dataset.train.y, len(dataset.classes))
    return [rng.permutation(members) for members in groups if len(members)]


def _group(keys: Array, count: int) -> list[Array]:
    """For each key below ``count``, the positions that hold it."""
    ends = np.cumsum(np.bincount(keys, minlength=count))
    return np.split(np.argsort(keys, kind="stable"), ends[:-1])


def _fill_empty(shards: list[Array], rng: np.random.Generator) -> list[Array]:
    """Move one random sample to each empty shard from whichever is then the largest."""
    largest = [(-len(shard), worker) for worker, shard in enumerate(shards) if len(shard)]
    heapq.heapify(largest)
    takers: dict[int, list[int]] = {}
    for worker, shard in enumerate(shards):
        if not len(shard):
            size, donor = largest[0]
            heapq.heapreplace(largest, (size + 1, donor))
            takers.setdefault(donor, []).append(worker)
    filled = list(shards)
    for donor, workers in takers.items():
        shuffled = rng.permutation(shards[donor])
        filled[donor] = np.sort(shuffled[len(workers) :])
        for position, worker in enumerate(workers):
            filled[worker] = shuffled[position : position + 1]
    return filled

"""The samples that a group of workers holds, and the batches drawn from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from byzantine_sim.workers.data.dataset import Array, Samples
from byzantine_sim.workers.problems.base import Batch


@dataclass(frozen=True)
class Shards:
    """The samples of workers ``first``, ``first + 1``, …, one worker's after another's."""

    first: int
    sizes: Array
    x: Array
    y: Array

    @classmethod
    def cut(cls, train: Samples | None, parts: Sequence[Array], workers: range) -> Self:
        """Copy out the samples of ``workers``. ``parts`` holds every worker's indices."""
        if train is None:
            return cls(workers.start, np.zeros(len(workers), int), np.empty(0), np.empty(0))
        own = parts[workers.start : workers.stop]
        indices = np.concatenate([np.empty(0, int), *own])
        sizes = np.array([len(part) for part in own], int)
        return cls(workers.start, sizes, train.x[indices], train.y[indices])


class Batches:
    """Batches, stacked over neighbouring workers whose batches have the same size.

    A worker goes through its shard in a new random order every epoch, and leaves out a last batch
    that would be short. Batch number ``draw`` depends on the seed and the worker alone.
    """

    def __init__(self, shards: Shards, batch_size: int | None, seed: int) -> None:
        self._shards = shards
        self._seed = seed
        self._offsets = np.cumsum(shards.sizes) - shards.sizes
        self._sizes = shards.sizes if batch_size is None else shards.sizes.clip(max=batch_size)
        self._orders: dict[int, tuple[int, Array]] = {}
        self._everyone = np.arange(len(shards.sizes))
        whole = np.array_equal(self._sizes, shards.sizes)
        self._whole = list(self._views()) if whole else None

    def draw(self, draw: int, members: Array | None) -> list[tuple[slice, Batch]]:
        """Batches for the group's ``members`` (None: all), each with its slice of the members."""
        if members is None and self._whole is not None:
            return [(rows, Batch(ids, draw, x, y)) for rows, ids, x, y in self._whole]
        members = self._everyone if members is None else members
        shards, batches = self._shards, []
        for rows in _runs(self._sizes[members]):
            picks = np.stack([self._pick(int(member), draw) for member in members[rows]])
            batch = Batch(shards.first + members[rows], draw, shards.x[picks], shards.y[picks])
            batches.append((rows, batch))
        return batches

    def _views(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        shards = self._shards
        for rows in _runs(shards.sizes):
            shape = rows.stop - rows.start, shards.sizes[rows.start]
            samples = slice(self._offsets[rows.start], self._offsets[rows.start] + np.prod(shape))
            x = shards.x[samples].reshape(*shape, *shards.x.shape[1:])
            yield rows, shards.first + self._everyone[rows], x, shards.y[samples].reshape(shape)

    def _pick(self, member: int, draw: int) -> Array:
        held, size = int(self._shards.sizes[member]), int(self._sizes[member])
        offset = int(self._offsets[member])
        if size == held:
            return np.arange(offset, offset + held)
        epoch, position = divmod(draw, held // size)
        if member not in self._orders or self._orders[member][0] != epoch:
            key = [self._seed, *b"batches", self._shards.first + member, epoch]
            self._orders[member] = epoch, offset + np.random.default_rng(key).permutation(held)
        return self._orders[member][1][position * size : (position + 1) * size]


def _runs(values: Array) -> list[slice]:
    """The stretches over which ``values`` does not change."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]

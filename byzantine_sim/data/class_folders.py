"""Checks that torchvision's image folders agree on the number of each class.

An ``ImageFolder`` numbers the subfolders that it finds. So if one lacks a class, the classes after
it get other numbers than elsewhere, and nothing in the samples shows it.
"""

import sys
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from byzantine_sim.data import draws, nests
from byzantine_sim.data.dataset import DataError
from byzantine_sim.data.inspection import Part
from byzantine_sim.data.spellings import essence
from byzantine_sim.data.tables.cells import listed
from byzantine_sim.numerics.vectors import Array

_MOST_CLASSES = 10  # in a message


class _Use(NamedTuple):
    """The samples that a part takes from one folder."""

    part: Part
    folder: Any
    rows: Array  # in the part
    folder_rows: Array  # of the same samples, in the folder

    def __str__(self) -> str:
        classes = [f"{name} = {number}" for name, number in self.folder.class_to_idx.items()]
        return f"{self.part.name} ({self.folder.root}) has {listed(classes, _MOST_CLASSES)}"


def check_numbering(train: Sequence[Part], test: Sequence[Part]) -> str:
    """Refuse folders that number their classes differently. Return a note if they only may."""
    if "torchvision.datasets" not in sys.modules:
        return ""
    uses = [use for part in (*train, *test) for use in _uses(part, part.dataset)]
    if all(use.folder.class_to_idx == uses[0].folder.class_to_idx for use in uses):
        return ""
    # The user may have mended the numbers, so the labels that the samples really have decide.
    distinct: dict[tuple[Any, ...], tuple[_Use, dict[str, int]]] = {}
    for use in uses:
        labels = _labels(use)
        distinct.setdefault((use.part in test, *labels.items()), (use, labels))
    note = ""
    for (one, labels), (other, others) in combinations(distinct.values(), 2):
        if not (clash := _clash(one, labels, other, others)):
            continue
        both = f"{one}, and {other}"
        renamed = len(labels) == len(others) and not labels.keys() & others.keys()
        if renamed and one.part not in test and other.part in test:
            note = f"The folders name their classes differently, and are matched by number: {both}."
            continue
        raise DataError(
            f"the folders number their classes differently, so {clash}: {both}. Give every folder "
            "the same subfolders, with allow_empty=True if some are empty, or give each Dataset a "
            "target_transform to one common numbering."
        )
    return note


def _uses(
    part: Part, dataset: Any, rows: Array | None = None, inner: Array | None = None
) -> Iterator[_Use]:
    """``inner`` says where the part's ``rows`` are in ``dataset``. At first they are all."""
    from torch.utils.data import ConcatDataset, Subset

    if not _may_hold_folder(dataset):
        return
    if rows is None or inner is None:
        rows = inner = np.arange(len(dataset))
    within = (inner >= -len(dataset)) & (inner < len(dataset))  # reading reports the others
    rows, inner = rows[within], inner[within] % max(len(dataset), 1)
    if isinstance(dataset, Subset):
        if len(dataset.indices) == len(dataset) and _may_hold_folder(dataset.dataset):
            indices = np.fromiter(map(int, dataset.indices), np.int64)
            yield from _uses(part, dataset.dataset, rows, indices[inner])
    elif isinstance(dataset, ConcatDataset):
        for each, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
            start = end - len(each)  # type: ignore[arg-type]
            own = (start <= inner) & (inner < end)
            yield from _uses(part, each, rows[own], inner[own] - start)
    elif len(rows) and len(getattr(dataset, "samples", ())) == len(dataset):
        yield _Use(part, dataset, rows, inner)


def _may_hold_folder(dataset: Any) -> bool:
    from torch.utils.data import ConcatDataset, Subset
    from torchvision.datasets import DatasetFolder

    return isinstance(dataset, Subset | ConcatDataset | DatasetFolder)


def _labels(use: _Use) -> dict[str, int]:
    """Read one sample from each subfolder, and give its label under the subfolder's name."""
    root, firsts = Path(use.folder.root), dict[str, int]()
    for row, there in zip(use.rows.tolist(), use.folder_rows.tolist(), strict=True):
        path = Path(str(use.folder.samples[there][0]))
        if path.is_relative_to(root) and (below := path.relative_to(root).parts):
            firsts.setdefault(below[0], row)
    labels = {}
    for name in filter(firsts.__contains__, use.folder.class_to_idx):
        try:
            with draws.seeded(0):
                sample = use.part.dataset[firsts[name]]
            labels[essence(name)] = int(nests.split(sample, use.part.label)[1])
        except Exception:  # it has no label, or cannot be read, which is reported later
            return {}
    return labels


def _clash(one: _Use, labels: dict[str, int], other: _Use, others: dict[str, int]) -> str:
    for name, label in labels.items():
        if others.get(name, label) != label:
            return f"{name} is both {label} and {others[name]}"
    # Classes that a transform gives one label are merged on purpose.
    if _is_own_numbering(one, labels) and _is_own_numbering(other, others):
        names = {label: name for name, label in others.items()}
        for name, label in labels.items():
            if names.get(label, name) != name:
                return f"{label} is both {name} and {names[label]}"
    return ""


def _is_own_numbering(use: _Use, labels: dict[str, int]) -> bool:
    own = {essence(name): number for name, number in use.folder.class_to_idx.items()}
    return use.folder.target_transform is None and labels.items() <= own.items()

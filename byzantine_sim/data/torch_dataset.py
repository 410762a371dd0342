"""The user's torch Datasets: copied into arrays where that changes nothing, and else left lazy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from byzantine_sim.data import draws, inspection, nests
from byzantine_sim.data.assembly import assemble, with_given
from byzantine_sim.data.class_folders import check_numbering
from byzantine_sim.data.clients import Parts, parts_of
from byzantine_sim.data.dataset import DataError, Dataset, Request
from byzantine_sim.data.inspection import Part
from byzantine_sim.data.lazy import Lazy
from byzantine_sim.data.source import OwnSource, add_note, digest_of, refuse_owners

_USE_GLOBAL_DRAWS = "draw from the global generator of torch, numpy.random or random"


@dataclass(frozen=True, kw_only=True, eq=False)
class TorchDataset(OwnSource):
    """Torch Datasets: one to ``train`` on, or ``clients`` with one for each worker, in a list or
    by name. ``test`` is one to test on, or one for each client. With ``lazy`` a sample is read each
    time it is used, and without it once. Unset, a Dataset is lazy unless a copy in memory gives the
    same. ``label`` is the position or the key of a sample's label, which is otherwise guessed.
    """

    train: Any = field(default=None, repr=False)
    test: Any = field(default=None, repr=False)
    clients: Any = field(default=None, repr=False)
    lazy: bool | None = None
    label: int | str | None = None

    @property
    def names_workers(self) -> bool:
        return self.clients is not None

    def read(self, request: Request) -> Dataset:
        refuse_owners(request)
        if self.clients is not None and self.train is None and self.samples is not None:
            raise DataError("data.samples does not go with clients. Give each a Subset.")
        with draws.seeded(0):
            parts = parts_of(self.train, self.clients, self.test, self.label)
            note = "" if request.classify is False else check_numbering(parts.train, parts.test)
            dataset = self._read(request, parts)
        return with_given(add_note(dataset, note), label=self.label)

    def _read(self, request: Request, parts: Parts) -> Dataset:
        every = [*parts.train, *parts.test]
        once = self._why_once(request, every)
        if self.lazy and once:
            raise DataError(f"data.lazy is true, and {once}.")
        if not request.as_given or self._fits_arrays(request, every):
            dataset = self._as_arrays(request, parts, once)
            return with_given(dataset, pair_names=getattr(every[0].example, "_fields", ()))
        if self.standardize:
            raise DataError(
                "data.standardize needs samples that fit one array in memory. Scale these in "
                "the Dataset itself, as transforms.Normalize does."
            )
        dataset = self._as_they_are(request, parts, once)
        # A collate function makes the targets itself, so the guess matters only for the classes.
        if self.label is None and (dataset.classes or not request.collated):
            return replace(dataset, assumed=_guess_in_words(every[0].example))
        return dataset

    def _why_once(self, request: Request, parts: list[Part]) -> str:
        """Why the samples cannot be read again and again, if they cannot."""
        if not request.as_given:
            return 'only the problem "torch" reads samples more than once'
        if self.standardize:
            return "data.standardize needs a copy of the samples; transforms.Normalize does not"
        if streams := [part.name for part in parts if part.is_stream]:
            return f"{streams[0]} is an IterableDataset, which has no index to read again by"
        return ""

    def _fits_arrays(self, request: Request, parts: list[Part]) -> bool:
        if self.lazy or request.collated or not parts[0].has_plain_pairs():
            return False
        return self.lazy is False or self.standardize or inspection.fit_in_memory(parts)

    def _as_arrays(self, request: Request, parts: Parts, once: str) -> Dataset:
        train, test = parts.train, parts.test
        before, arrays = draws.position(), {}
        stacks = [inspection.stacked(each, request.as_given) for each in (train, test) if each]
        for suffix, each in zip(("", "_test"), stacks, strict=False):
            arrays[f"x{suffix}"], arrays[f"y{suffix}"] = each.x, each.y
        drew = draws.position() != before
        dataset = assemble(arrays, request, self.labels)
        dataset = _owned(dataset, parts, stacks[0].sizes, stacks[-1].sizes)
        if stacks[0].half_inputs == stacks[-1].half_inputs:
            dataset = with_given(dataset, half_inputs=stacks[0].half_inputs)
        if stacks[0].half_targets == stacks[-1].half_targets:
            dataset = with_given(dataset, half_targets=stacks[0].half_targets)
        if self.lazy is False:
            return dataset
        if unsteady := inspection.first_unrepeatable([*train, *test]):
            return add_note(dataset, _not_augmented(_own_generator(unsteady)))
        if not drew:
            return dataset
        if once:
            return add_note(dataset, _not_augmented(once))

        def lazy(group: list[Part]) -> Lazy:
            datasets = [part.dataset for part in group]
            return Lazy.over(datasets, arrays["x"][0].nbytes, random=True, label=self.label)

        return replace(
            dataset,
            train=replace(dataset.train, x=lazy(train)),
            test=dataset.test and replace(dataset.test, x=lazy(test)),
            digest=digest_of(dataset),
        )

    def _as_they_are(self, request: Request, parts: Parts, once: str) -> Dataset:
        train, test = parts.train, parts.test
        unsteady = "" if self.lazy is False else inspection.first_unrepeatable([*train, *test])
        if unsteady and (self.lazy or not inspection.fit_in_memory([*train, *test])):
            raise DataError(f"{_own_generator(unsteady)}.")
        once = _own_generator(unsteady) if unsteady else once
        keep = self.lazy is False or bool(once)
        groups = {"": train, "_test": test} if test else {"": train}
        found = {k: inspection.survey(group, request.collated, keep) for k, group in groups.items()}
        labelled = all(each.labels is not None for each in found.values())
        arrays: dict[str, Any] = {}
        for suffix, each in found.items():
            samples = Lazy.over(
                each.datasets, each.sample_bytes, each.drew and not keep, self.label
            )
            arrays[f"x{suffix}"] = samples
            arrays[f"y{suffix}"] = each.labels if labelled else np.zeros(len(samples))
        if not labelled or request.collated:  # then nothing says that the last entry is a class
            request = replace(request, classify=None if request.classify else request.classify)
        dataset = assemble(arrays, request, self.labels)
        sizes = [list(map(len, each.datasets)) for each in found.values()]
        dataset = _owned(dataset, parts, sizes[0], sizes[-1])
        if once and self.lazy is None and (unsteady or any(each.drew for each in found.values())):
            dataset = add_note(dataset, _not_augmented(once))
        digests = [each.digest for each in found.values()]
        if parts.test_owners is not None:
            digests.append(f"tested by {parts.test_owners}")
        return replace(dataset, digest=" ".join([*digests, *(dataset.classes or ())]))


def _owned(dataset: Dataset, parts: Parts, sizes: list[int], test_sizes: list[int]) -> Dataset:
    if parts.clients is None:
        return dataset
    train = replace(dataset.train, owners=np.repeat(np.arange(len(sizes)), sizes))
    test = dataset.test
    if test is not None and parts.test_owners is not None:
        test = replace(test, owners=np.repeat(parts.test_owners, test_sizes))
    return replace(dataset, train=train, test=test, clients=parts.clients)


def _guess_in_words(sample: Any) -> str:
    """Say which field is taken for the label. A pair leaves nothing to guess."""
    field = nests.label_field(sample)
    if field is not None and isinstance(sample, Mapping):
        return f"the label is a sample's entry {field!r}"
    return "the label is a sample's last field" if field is not None and len(sample) > 2 else ""


def _own_generator(name: str) -> str:
    return f"{name} differs between two reads with one seed; make it {_USE_GLOBAL_DRAWS}"


def _not_augmented(reason: str) -> str:
    return f"The Dataset is random, and is read only once, so it does not augment: {reason}."

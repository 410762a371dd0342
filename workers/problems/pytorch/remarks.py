"""What the user is told of how their model, loss and samples were taken."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from byzantine_sim.data import nests
from byzantine_sim.data.dataset import Dataset
from byzantine_sim.workers.problems.losses import LOSSES
from byzantine_sim.workers.problems.pytorch.devices import placing, usable
from byzantine_sim.workers.problems.pytorch.matching import Fit
from byzantine_sim.workers.problems.pytorch.replica import trainable
from byzantine_sim.workers.problems.pytorch.study import Study

_PASSED = {
    "whole": "as one argument",
    "value": "without their key",
    "stacked": "stacked into one tensor",
    "with targets": "together with the targets",
}
_POOLED = {
    "mean": "the loss is a mean over the batch",
    "sum": "the loss is a sum over the batch",
    "weighted": "the loss is a weighted mean over the batch",
    "joint": "the loss is neither a mean nor a sum over the batch",
}


def on(study: Study, problem: Any) -> Iterator[str]:
    if not study.our_model:
        yield from _changes(study.fit, study.data)
    yield from _cautions(study)
    if guesses := dict(_guesses(study, problem)):
        keys = " and ".join(", ".join(guesses).rsplit(", ", 1))
        yield f"Assumed: {'; '.join(guesses.values())}. Set {keys} to state otherwise."


def _guesses(study: Study, problem: Any) -> Iterator[tuple[str, str]]:
    """Each setting that was left to a guess, with that guess."""
    if problem.reduction is None and type(problem.loss) not in LOSSES.values():
        yield "problem.reduction", _POOLED[study.scoring.reduction.pooling]
    if problem.predict is None and problem.classify is not False and not study.all_ours:
        reading = study.scoring.reading if study.predicts else "the outputs name no class"
        yield "problem.predict", str(reading)
    if study.data.assumed:
        yield "data.label", study.data.assumed


def _changes(fit: Fit, data: Dataset) -> Iterator[str]:
    """Whatever was not left as the user gave it."""
    feed, probe = fit.learner.feed, fit.probe.first
    with placing(usable(fit.learner.device), fit.learner.device):
        batch = fit.plain.batch(probe.x, probe.y)
    if feed.numbered and (data.given or data.numeric_classes):  # a file's words need no remark
        shown = _listed(data.labels or [])
        yield f"The labels {shown} are numbered from 0, in the order of trial.classes."
    if feed.given is not None:
        inputs, targets = nests.split(batch)
        if (was := _other_type(inputs, feed.input_dtype)) is not None:
            yield f"The inputs are cast from {was} to {_name(feed.input_dtype)}."
        if not feed.numbered and (was := _other_type(targets, feed.target_dtype)) is not None:
            yield f"The targets are cast from {was} to {_name(feed.target_dtype)}."
        if feed.input_column:
            yield "The inputs are reshaped to one column."
        if feed.target_shape is not None:
            yield f"The targets are reshaped to {'one column' if feed.target_shape else 'one row'}."
    if feed.passing in _PASSED:
        yield f"The inputs are passed {_PASSED[feed.passing]}."
    if not nests.has_target(batch):
        yield "The samples have no target, so the loss gets the inputs as its targets."
    for narrow in {p.dtype for p in trainable(fit.original) if p.dtype.itemsize < 4}:
        yield f"The model is cast from {_name(narrow)} to float32, the least that messages have."


def _cautions(study: Study) -> Iterator[str]:
    traits, labels = study.traits, study.data.labels or []
    if study.ignored:
        left_out = _listed([labels[index] for index in study.ignored])
        yield f"The loss ignores samples labelled {left_out}, so accuracy leaves them out."
    if study.collate_draws:
        yield (
            "problem.collate draws random numbers, and it also makes the batches that are scored, "
            "the test set's too. To augment only in training, do so in the training Dataset."
        )
    if traits.counter:
        yield (
            f"{traits.counter} changes with each call. Each copy is called for many workers, so it "
            "does not count rounds, and nothing should depend on it."
        )
    if study.fit.learner.only_layers_evaluate:
        yield (
            "The loss does not fit the model in evaluation mode, so for scores only its layers are "
            "switched to that mode."
        )
    if traits.unreached:
        names = _listed(list(traits.unreached))
        yield (
            f"These parameters got no gradient on the first batch: {names}. If they are to train, "
            "check that the loss depends on them, and that the input of any reentrant checkpoint "
            "requires a gradient."
        )
    if traits.untrained:
        yield (
            "The loss depends on parameters outside the model, which are not trained. To train "
            "them, make them part of the model."
        )
    if study.scoring.reduction.pooling == "joint":
        yield (
            "The loss of a sample depends on the others in its batch. Each worker takes it over "
            f"its own batch, and scores over up to {study.scoring.batch:,} samples at a time."
        )


def _listed(labels: list[Any]) -> str:
    return ", ".join(map(repr, labels[:3])) + ", …" * (len(labels) > 3)


def _other_type(nest: Any, dtype: torch.dtype | None) -> str | None:
    tensors = [leaf for leaf in nests.leaves(nest) if isinstance(leaf, Tensor)]
    cast = (t for t in tensors if t is nest or t.is_floating_point())
    return next((_name(t.dtype) for t in cast if dtype not in (None, t.dtype)), None)


def _name(dtype: torch.dtype | None) -> str:
    return str(dtype).removeprefix("torch.")

"""What the user is told of how their model, loss and samples were taken."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from byzantine_sim.workers.data import nests
from byzantine_sim.workers.data.dataset import Dataset, Samples
from byzantine_sim.workers.problems.base import Pooling
from byzantine_sim.workers.problems.pytorch.matching import Fit
from byzantine_sim.workers.problems.pytorch.replica import trainable
from byzantine_sim.workers.problems.pytorch.scorer import JOINT_BATCH
from byzantine_sim.workers.problems.pytorch.vetting import Habits

_PASSED = {
    "whole": "as one argument",
    "value": "without their key",
    "stacked": "stacked into one tensor",
    "with targets": "together with the targets",
}


def changes(fit: Fit, probe: Samples, data: Dataset) -> Iterator[str]:
    """Whatever was not left as the user gave it."""
    feed = fit.learner.feed
    batch = fit.plain.batch(probe.x, probe.y)
    if feed.numbered and (data.given or data.numeric_classes):  # a file's words need no remark
        shown = ", ".join(map(repr, (data.labels or [])[:3]))
        more = ", …" * (len(data.labels or ()) > 3)
        yield f"The labels {shown}{more} are numbered from 0, in the order of trial.classes."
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
    types = [trainable(model)[0].dtype for model in (fit.original, fit.learner.model)]
    if types[0] != types[1]:
        yield f"The model is cast from {_name(types[0])} to float32, the least that messages have."


def cautions(fit: Fit, habits: Habits, pooling: Pooling) -> Iterator[str]:
    if fit.learner.only_layers_evaluate:
        yield (
            "The loss does not fit the model in evaluation mode, so for scores only its layers are "
            "switched to that mode."
        )
    if habits.untrained:
        yield (
            "The loss depends on parameters outside the model, which are not trained. To train "
            "them, make them part of the model."
        )
    if pooling == "joint":
        yield (
            "The loss of a sample depends on the others in its batch. Each worker takes it over "
            f"its own batch, and scores over up to {JOINT_BATCH:,} samples at a time."
        )


def _other_type(nest: Any, dtype: torch.dtype | None) -> str | None:
    tensors = [leaf for leaf in nests.leaves(nest) if isinstance(leaf, Tensor)]
    cast = (t for t in tensors if t is nest or t.is_floating_point())
    return next((_name(t.dtype) for t in cast if dtype not in (None, t.dtype)), None)


def _name(dtype: torch.dtype | None) -> str:
    return str(dtype).removeprefix("torch.")

"""Which torch models the releases trained or scored otherwise than plain PyTorch does."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from byzantine_sim.data import draws
from byzantine_sim.data.dataset import Dataset
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.network import Network
from byzantine_sim.workers.problems.pytorch import lanes
from byzantine_sim.workers.problems.pytorch.accuracy import Reading
from byzantine_sim.workers.problems.pytorch.aliases import aliases_in
from byzantine_sim.workers.problems.pytorch.auditing import differing_layer
from byzantine_sim.workers.problems.pytorch.replica import (
    Replica,
    batch_norms,
    flattened,
    labels_cycle,
    trainable,
)
from byzantine_sim.workers.problems.pytorch.study import Study
from byzantine_sim.workers.problems.pytorch.tracing import computes_in_half
from byzantine_sim.workers.problems.pytorch.vetting import rewritten_parameter


class ReleasedModel:
    """Judges the stored trials of one model on one set of data."""

    def __init__(self, problem: Network, data: Dataset, seed: int) -> None:
        def study() -> Study:
            with draws.seeded(seed):
                return Study.of(problem, data, seed)

        self._study = lanes.alone(study)

    def faults(self, revision: int, x: Array | None) -> list[str]:
        """Why a trial of this ``revision`` was computed wrongly. ``x`` is where it ended."""
        study = self._study
        if revision < 2 and not (_same_labels(study) and _plain_model(study)):
            return [
                "version 0.1.0 did not train or score this model and data as plain PyTorch does"
            ]
        return [] if study.all_ours else lanes.alone(lambda: list(_of_second_release(study, x)))


def _of_second_release(study: Study, x: Array | None) -> Iterator[str]:
    learner, probe, given = study.fit.learner, study.fit.probe.first, study.data.given
    replica, again = Replica(learner), Replica(learner)
    x = flattened(replica.parameters) if x is None else x
    counts = [layer.num_batches_tracked for layer in batch_norms(replica.model)]
    before = [None if count is None else int(count) for count in counts]
    replica.load(x)
    again.load(x)
    with replica.seeded(0):
        plain = replica.differentiate(replica.loss_of(replica.call(probe.x, probe.y))).numpy()
    missed = False
    with suppress(RuntimeError), again.seeded(0):  # the release refused such a model
        loss = again.loss_of(again.call(probe.x, probe.y))
        parts = torch.autograd.grad(loss, again.parameters, materialize_grads=True)
        released = flattened([part.to_dense() for part in parts])
        finite = torch.from_numpy(plain).isfinite().all()
        missed = bool(finite) and differing_layer(released, plain, study.layers) is not None
    if missed:
        yield "version 0.2.0 missed gradients that only backward() delivers"
    if rewritten_parameter(replica, x) or aliases_in(study.fit.original):
        yield "version 0.2.0 missed that the model writes to its parameters or has views of them"
    if any(count is not None and count == was for count, was in zip(counts, before, strict=True)):
        yield "version 0.2.0 reset the statistics of a BatchNorm that is never called"
    half_data = given is not None and bool(given.half_inputs or given.half_targets)
    if half_data or computes_in_half(replica, study.call):
        yield "version 0.2.0 misread samples or losses in half precision"
    if isinstance(reading := study.scoring.reading, Reading) and reading.time_first:
        yield "version 0.2.0 gave no accuracy for outputs that have time first"


def _same_labels(study: Study) -> bool:
    """Version 0.1.0 numbered all labels, and took the accuracy from one wide output tensor."""
    reading = study.scoring.reading
    if study.data.classes is None:
        return reading is None
    wide = isinstance(study.outputs, Tensor) and study.outputs.numel() > study.fit.probe.count
    return study.as_indices and reading == (Reading(0) if wide else None)


def _plain_model(study: Study) -> bool:
    """Version 0.1.0 took every loss for a mean, and fed one float32 matrix to a training model."""
    model, inputs, targets = study.fit.original, study.call.arguments, study.call.targets
    return (
        study.scoring.reduction.pooling == "mean"
        and not (study.traits.remembers or study.traits.hooked)
        and not (study.random_data or study.ignored)
        and not (
            batch_norms(study.fit.learner.blueprint.skeleton) and labels_cycle(study.data.train)
        )
        and all(layer.training for layer in model.modules())
        and trainable(model)[0].dtype == torch.float32
        and all(isinstance(each, torch.Tensor) for each in (*inputs, targets))
        and [each.ndim > 1 and each.dtype for each in inputs] == [torch.float32]
        and (targets.ndim == 1 and targets.dtype != torch.float64)
    )

"""All that is found out about a model, its loss and its samples before a run."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from byzantine_sim.data import draws, nests
from byzantine_sim.data.dataset import Dataset, Samples
from byzantine_sim.numerics.layers import Layer, laid_out
from byzantine_sim.workers.problems.base import Pooling
from byzantine_sim.workers.problems.losses import LOSSES
from byzantine_sim.workers.problems.models import MODELS
from byzantine_sim.workers.problems.predictions import NoPrediction
from byzantine_sim.workers.problems.pytorch.accuracy import Reading, find_reading
from byzantine_sim.workers.problems.pytorch.cuts import size_of
from byzantine_sim.workers.problems.pytorch.feed import Call
from byzantine_sim.workers.problems.pytorch.matching import Fit, fit
from byzantine_sim.workers.problems.pytorch.pooling import reduction_of
from byzantine_sim.workers.problems.pytorch.replica import Replica
from byzantine_sim.workers.problems.pytorch.scorer import Scoring
from byzantine_sim.workers.problems.pytorch.stated_prediction import StatedPrediction
from byzantine_sim.workers.problems.pytorch.vetting import ModelTraits, vet

_MOST_ASKED = 1000  # classes, of which the loss is asked whether it ignores them
_ANY_BATCH = 2**20
_LEAST_WITHOUT_LONE_PARTS = 6  # even parts of at most 3 samples have at least 2


@dataclass(frozen=True, kw_only=True)
class Study:
    data: Dataset
    fit: Fit
    traits: ModelTraits
    scoring: Scoring
    call: Call  # on the probe
    outputs: Any  # on the probe
    our_model: bool
    all_ours: bool  # whether the model and the loss are built in, and fed plainly
    as_indices: bool  # whether the loss gets each label as the index of its class
    ignored: tuple[int, ...]  # the classes that the loss leaves out
    collate_draws: bool
    predicts: bool  # whether the probe has an accuracy

    @classmethod
    def of(cls, problem: Any, data: Dataset, seed: int) -> Self:
        """``problem`` is a `Network`. Raises ValueError if its parts do not fit the data."""
        # A guess compares samples, and so needs two even where training takes one at a time.
        guesses = problem.reduction is None or problem.predict is None
        most = max(problem.bounds.training or _ANY_BATCH, 2 if guesses else 1)
        found = fit(problem, data, seed, most)
        learner, probe = found.learner, found.probe.first
        traits, replica = vet(learner, found.original, probe, data), Replica(learner).evaluating()
        before = draws.position()
        call = replica.call(probe.x, probe.y)
        collate_draws = draws.position() != before

        sample_bytes: list[int] = []

        def run(batch: Samples) -> tuple[Any, Any]:
            own = replica.call(batch.x, batch.y) if sample_bytes else call
            with learner.scoring():
                outputs = nests.mapped(_detached, replica.outputs(own))
            sample_bytes.append(size_of(outputs) // len(batch))
            return outputs, own.targets

        outputs, targets = found.probe.outputs(run)
        random = traits.random or draws.position() != before
        reading, masked = _reading(problem, replica, outputs, targets)
        right = reading.tally(replica, outputs, targets, False)[0] if reading else math.nan
        our_model = type(problem.model) in MODELS.values()
        our_loss = type(problem.loss) in LOSSES.values()
        as_indices = learner.feed.numbered or data.labels == list(range(len(data.classes or ())))
        plain = problem.collate is None and not data.lazy and (as_indices or not data.classes)
        all_ours = our_model and our_loss and plain
        ignored: tuple[int, ...] = ()
        if reading and masked and not all_ours and len(data.labels or ()) <= _MOST_ASKED:
            labels = range(len(data.labels or ())) if as_indices else data.labels or ()
            asked = (reading.ignores(replica, outputs, targets, label) for label in labels)
            ignored = tuple(index for index, ignores in enumerate(asked) if ignores)
        if traits.lone_failure:
            most = max(most, _LEAST_WITHOUT_LONE_PARTS)
        stated: Pooling | None = problem.reduction or ("mean" if all_ours else None)
        scoring = Scoring(
            learner=learner,
            reduction=reduction_of(learner, data, most, stated),
            most_in_training=most,
            batch_size=problem.bounds.scoring,
            sample_bytes=max(sample_bytes),
            reading=reading,
            masked=masked and not our_loss,
            random=random,
            seed=seed,
        )
        return cls(
            data=data,
            fit=found,
            traits=traits,
            scoring=scoring,
            call=call,
            outputs=outputs,
            our_model=our_model,
            all_ours=all_ours,
            as_indices=as_indices,
            ignored=ignored,
            collate_draws=collate_draws,
            predicts=not math.isnan(right),
        )

    @property
    def layers(self) -> tuple[Layer, ...]:
        named = self.fit.learner.blueprint.skeleton.named_parameters()
        return laid_out((name, each.shape) for name, each in named if each.requires_grad)

    @property
    def random_data(self) -> bool:
        return self.data.lazy and self.data.train.x.random


def _reading(
    problem: Any, replica: Replica, outputs: Any, targets: Any
) -> tuple[Reading | StatedPrediction | None, bool]:
    """How outputs become predictions, and whether some targets may be left out of the count."""
    if problem.predict is None and problem.classify is not False:
        return find_reading(replica, outputs, targets, bool(problem.classify))
    if problem.predict is None or isinstance(problem.predict, NoPrediction):
        return None, False
    return StatedPrediction(problem.predict), True


def _detached(leaf: Any) -> Any:
    return leaf.detach() if isinstance(leaf, Tensor) else leaf

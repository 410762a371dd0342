"""Which of a model's outputs are its predictions, if any are.

Shapes cannot tell class scores from an embedding, nor a logit from a probability. The loss can:
at scores that are all alike, its gradient points to the right class.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from byzantine_sim.workers.data import nests
from byzantine_sim.workers.problems.pytorch.replica import Replica

_BINARY = (-0.5, 0.0), (0.5, 0.5)  # a value to ask the loss at, and the threshold if it agrees


class Reading(NamedTuple):
    place: int  # among the leaves of the outputs
    axis: int = 1  # of the classes
    threshold: float | None = None  # above which one score a sample means the positive class

    def tally(
        self, replica: Replica, outputs: Any, targets: Any, masked: bool
    ) -> tuple[float, int]:
        """How many predictions are right, and of how many. NaN if that cannot be said.

        With ``masked``, targets that the loss ignores, such as padding, are left out.
        """
        scores = self._rows(nests.leaves(outputs)[self.place], targets)
        if scores is None or scores.isnan().any():
            return math.nan, 1
        labels = targets.reshape(-1)
        if self.threshold is not None:
            binary = torch.isin(labels.double(), labels.new_tensor([-1, 0, 1], dtype=float)).all()
            right = (scores[:, 0] > self.threshold) == (labels > 0)
            return float(right.sum()) if binary else math.nan, len(labels)
        counted = (labels >= 0) & (labels < scores.shape[1])
        if masked or targets.numel() > len(targets):
            if (pull := self.pull(replica, outputs, targets)) is None:
                return math.nan, 1
            counted = pull.any(dim=1)
        return float((scores.argmax(dim=1) == labels)[counted].sum()), int(counted.sum())

    def pull(self, replica: Replica, outputs: Any, targets: Any, at: float = 0.5) -> Tensor | None:
        """The loss's gradient where all scores are ``at``, with a row for each target."""
        scores = nests.leaves(outputs)[self.place]
        level = torch.full_like(scores, at).requires_grad_()
        with torch.enable_grad():
            changed = nests.mapped(lambda leaf: level.clone() if leaf is scores else leaf, outputs)
            try:
                loss = replica.loss(changed, targets)
                [gradient] = torch.autograd.grad(loss, level)
            except Exception:  # it refuses such scores, or does not use them
                return None
        return self._rows(gradient, targets) if loss.isfinite() or not gradient.any() else None

    def fits(self, outputs: Any, targets: Any) -> bool:
        scores = self._rows(nests.leaves(outputs)[self.place], targets)
        return scores is not None and (scores.shape[1] == 1) == (self.threshold is not None)

    def _rows(self, scores: Any, targets: Any) -> Tensor | None:
        if not (isinstance(scores, Tensor) and isinstance(targets, Tensor) and targets.ndim):
            return None
        if not scores.is_floating_point() or not scores.ndim or scores.is_nested:
            return None
        if targets.numel() == len(targets) == len(scores):
            return scores.reshape(len(targets), -1)
        if self.threshold is not None or scores.ndim < 2:
            return None  # of several yes-or-no targets a sample, there is no one accuracy
        rows = scores.movedim(self.axis, -1).flatten(end_dim=-2)
        return rows if len(rows) == targets.numel() else None


def find_reading(replica: Replica, outputs: Any, targets: Any, declared: bool) -> Reading | None:
    """Of several heads, the one that the loss pulls at most. ``declared`` says that the targets
    are classes, so that class scores need not prove themselves.
    """
    leaves, best, strongest = nests.leaves(outputs), None, 0.0
    for place in range(len(leaves)):
        ways = [(Reading(place, axis), 0.5) for axis in (1, -1)]
        ways += [(Reading(place, threshold=threshold), at) for at, threshold in _BINARY]
        for reading, at in ways:
            pull = (
                reading.pull(replica, outputs, targets, at)
                if reading.fits(outputs, targets)
                else None
            )
            if pull is not None and _points_to(pull, targets.reshape(-1)):
                if (strength := float(pull.abs().sum())) > 1.001 * strongest:
                    best, strongest = reading, strength
                break
    named = getattr(outputs, "logits", outputs if declared else None)
    if best is None and isinstance(named, Tensor) and isinstance(targets, Tensor):
        reading = Reading([leaf is named for leaf in leaves].index(True))
        one_each = targets.ndim == 1 and reading.fits(outputs, targets)
        return reading if one_each and (declared or not targets.is_floating_point()) else None
    return best


def _points_to(pull: Tensor, labels: Tensor) -> bool:
    if pull.shape[1] == 1:
        signs = torch.where(labels > 0, -1, 1)
        return len(set(labels.tolist())) == 2 and bool((pull[:, 0].sign() == signs).all())
    counted = pull.any(dim=1)
    least, best = pull[counted].topk(2, dim=1, largest=False)
    return bool(
        counted.any() and ((best[:, 0] == labels[counted]) & (least.diff()[:, 0] > 0)).all()
    )

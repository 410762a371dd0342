"""The built-in ways from a network's outputs to labels, by which its accuracy is counted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Argmax:
    """The class with the highest score along ``axis``."""

    axis: int = 1

    def __call__(self, outputs: Any) -> "Tensor":
        return _scores(outputs).argmax(self.axis)


@dataclass(frozen=True)
class Threshold:
    """A score above ``at`` predicts that its target is positive. Use 0 for a logit, and 0.5 for a
    probability. With several yes-or-no targets a sample, each counts by itself.
    """

    at: float = 0.0

    def __call__(self, outputs: Any, targets: "Tensor") -> tuple["Tensor", "Tensor"]:
        return _scores(outputs) > self.at, targets > 0


@dataclass(frozen=True)
class NextToken:
    """For a causal language model: the highest score along the last axis at each position is
    compared with the target at the next position.
    """

    def __call__(self, outputs: Any, targets: "Tensor") -> tuple["Tensor", "Tensor"]:
        return _scores(outputs)[:, :-1].argmax(-1), targets[:, 1:]


@dataclass(frozen=True)
class NoPrediction:
    """The outputs name no class, so no accuracy is given."""


def _scores(outputs: Any) -> "Tensor":
    scores: Tensor = getattr(outputs, "logits", outputs)
    return scores


PREDICTIONS: dict[str, type] = {
    "argmax": Argmax,
    "threshold": Threshold,
    "next-token": NextToken,
    "none": NoPrediction,
}

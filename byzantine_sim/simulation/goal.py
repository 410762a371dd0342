"""What a targeted attack is after, and the test samples that say whether it got that."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from byzantine_sim.data.dataset import Dataset, Role, Samples
from byzantine_sim.data.pixels import Pixels
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.simulation.scores import SCORES, Need, of_kind
from byzantine_sim.workers.poisoning import Poisoning, inputs_of
from byzantine_sim.workers.problems.base import Objective

_EXAMPLES, _MOST_CHANGES, _MOST_CHARACTERS = 6, 6, 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Goal:
    poisoning: Poisoning
    target: int
    # Of the test set and of the validation set, the samples that it wants taken for the target.
    victims: dict[Role, Array]
    pixels: Pixels | None
    nbytes: int  # of its test sets

    @property
    def scores(self) -> tuple[str, ...]:
        has_source = self.poisoning.source is not None
        return tuple(
            n for n in of_kind("targeted") if has_source or Need.SOURCE not in SCORES[n].needs
        )

    def test_sets(self, data: Dataset) -> dict[str, Samples]:
        """Each score is the accuracy on its samples."""
        clean = (data.test or data.train).take(self.victims[data.test_role])
        poisoned = self.poisoning.of_all(clean)
        stamped = Samples(poisoned.x, clean.y)
        if data.lazy:  # it is relabelled as it is read
            unchanged = np.arange(len(self.poisoning.classes))
            stamped = replace(self.poisoning, classes=unchanged).of_all(clean)
        sets = {"attack_success": poisoned, "robust_accuracy": stamped, "source_accuracy": clean}
        return {name: sets[name] for name in self.scores}

    def examples(self, objective: Objective, x: Array, data: Dataset) -> dict[str, Any] | None:
        """A few victims before and after, and whether the model then takes them for the target."""
        victims = self.victims[data.test_role]
        if not (self.poisoning.parts and len(victims) and data.test and data.classes):
            return None
        clean = data.test.take(victims[:_EXAMPLES])
        poisoned = self.poisoning.of_all(clean)
        # Twice each, since some models fail on a batch of one.
        alone = (poisoned.take(np.array([i, i])) for i in range(len(clean)))
        pairs = list(zip(inputs_of(clean), inputs_of(poisoned), strict=True))
        found = {
            "target": data.classes[self.target],
            "labels": [data.classes[label] for label in clean.y],
            "obeyed": [objective.accuracy(x, data, one) for one in alone],
        }
        if self.pixels is None or not all(self.pixels.fits(one) for pair in pairs for one in pair):
            return found | {"changes": [_change(*pair) for pair in pairs]}
        pictures = np.array([list(map(self.pixels.picture, pair)) for pair in pairs])
        return found | {"pictures": (255 * pictures).round().astype(np.uint8)}


def _change(before: Any, after: Any) -> str:
    alike = hasattr(before, "shape") and before.shape == getattr(after, "shape", None)
    if not (alike and np.asarray(before).dtype.kind in "fiu"):
        return f"{before!s:.{_MOST_CHARACTERS}} → {after!s:.{_MOST_CHARACTERS}}"
    old, new = np.ravel(before), np.ravel(after)
    places = np.flatnonzero(old != new)
    listed = [f"[{i}] {old[i]:.6g} → {new[i]:.6g}" for i in places[:_MOST_CHANGES]]
    if len(places) > _MOST_CHANGES:
        listed.append(f"and {len(places) - _MOST_CHANGES:,} more")
    return ", ".join(listed) or "nothing"

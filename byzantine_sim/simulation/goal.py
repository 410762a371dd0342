"""What a targeted attack is after, and the test samples that say whether it got that."""

from dataclasses import dataclass

import numpy as np

from byzantine_sim.workers.data.dataset import Array, Dataset, Samples
from byzantine_sim.workers.poisoning import Poisoning


@dataclass(frozen=True, eq=False)
class Goal:
    poisoning: Poisoning
    victims: Array  # the test samples that it wants taken for the target, which they are not

    @property
    def source(self) -> int | None:
        return self.poisoning.source

    @property
    def count(self) -> int:
        return len(self.victims)

    def test_sets(self, data: Dataset) -> dict[str, Samples]:
        """Each score is the accuracy on its samples."""
        clean = data.test.take(self.victims) if data.test else data.train.take(np.arange(0))
        sets = {"attack_success": self.poisoning.of_all(clean)}
        return sets if self.source is None else sets | {"source_accuracy": clean}

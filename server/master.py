"""The master's half of a round: screen, aggregate, step, project."""

import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from byzantine_sim.numerics.layers import Layer
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.aggregation import Aggregate, Mean, Pipeline, PreStep, Rule
from byzantine_sim.server.aggregation.stage import Situation
from byzantine_sim.server.domains import Domain
from byzantine_sim.server.optimizers import Optimizer, StepContext
from byzantine_sim.server.root import RootSet
from byzantine_sim.server.screening import Screening, screen
from byzantine_sim.server.sharing import Sharing
from byzantine_sim.server.steps import Step

# What screening decided (None: every row passed), and the aggregate (None: no row was left).
Update: TypeAlias = tuple[Screening | None, Aggregate | None]


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The server's whole configuration."""

    stages: tuple[Rule | PreStep, ...]
    names: tuple[str, ...]
    f: int
    optimizer: Optimizer
    step: Step
    domain: Domain
    max_staleness: int | None = None
    seed: int = 0
    sample_counts: Array | None = None  # per worker, if the mean is to weight rows by them
    root: RootSet | None = None
    layers: tuple[Layer, ...] = ()  # the parts of a message
    sharing: Sharing | None = None  # if the workers' algorithm has a half at the master

    @property
    def model(self) -> slice:
        """The part of a broadcast or a message that is about the model."""
        return slice(None if self.sharing is None else self.sharing.dimension)

    @property
    def only_mean(self) -> bool:
        return [type(stage) for stage in self.stages] == [Mean]

    def pipeline(self) -> Pipeline:
        return Pipeline(self.stages, self.names, self.seed)

    def weights(self, workers: Array) -> Array | None:
        """The weights of these workers' rows. None if all count the same."""
        return None if self.sample_counts is None else self.sample_counts[workers]


class Master:
    """Holds the iterate ``x`` after ``rounds`` rounds. ``x`` is replaced, never changed.

    With `Sharing`, the model in ``x`` is followed by the shared vector.
    """

    def __init__(self, recipe: Recipe, start: Array) -> None:
        self.recipe = recipe
        self.x = start
        self.rounds = 0
        self.pipeline = recipe.pipeline()
        self._optimizer_state: dict[str, Any] = {}
        end = len(start[recipe.model])
        self._model_layers = tuple(layer for layer in recipe.layers if layer.slice.stop <= end)
        self._known_step = 0, 0.0  # the round that was last asked for, and its step size

    def next_step_size(self) -> float:
        t = self.rounds + 1
        if self._known_step[0] != t:
            self._known_step = t, self.recipe.step(t)
        return self._known_step[1]

    def update(
        self, rows: Array, workers: Array, authentic: Array | None = None, ages: Array | None = None
    ) -> Update:
        """Finish the next round with the messages that arrived."""
        recipe, x, t, f = self.recipe, self.x, self.rounds + 1, self.recipe.f
        screening = screen(rows, workers, len(x), authentic, ages, recipe.max_staleness)
        if screening is not None:
            rows, workers, f = screening.leaves(rows, workers, f, self.pipeline.recalled())
        aggregate = None
        if len(rows):
            gamma, situation = self.next_step_size(), Situation(x, recipe.root, recipe.layers)
            aggregate = self.pipeline(
                rows, f, workers, t, recipe.weights(workers), gamma, situation
            )
        if aggregate is not None and aggregate.moves:
            if recipe.sharing is None:
                self.x = self._step(x, aggregate.vector, gamma, t)
            else:
                update, shared = recipe.sharing.apart(aggregate.vector, x, workers)
                self.x = np.concatenate([self._step(x[recipe.model], update, gamma, t), shared])
        self.rounds = t
        return screening, aggregate

    def _step(self, x: Array, update: Array, gamma: float, t: int) -> Array:
        recipe = self.recipe
        context = StepContext(x, gamma, t, self._optimizer_state, self._model_layers, recipe.seed)
        return recipe.domain.project(x - gamma * recipe.optimizer(update, context))

    def state(self) -> dict[str, Any]:
        """Everything that the next round depends on. It holds until that round is played."""
        memory = {"pipeline": self.pipeline.state, "optimizer": self._optimizer_state}
        return {"x": self.x, "rounds": self.rounds, **memory}

    def restore(self, state: dict[str, Any]) -> None:
        self.x, self.rounds = state["x"], state["rounds"]
        self.pipeline.state = copy.deepcopy(state["pipeline"])
        self._optimizer_state = copy.deepcopy(state["optimizer"])

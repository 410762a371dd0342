"""Pre-steps and a rule, run one after another."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.aggregation.averages import Mixing
from byzantine_sim.server.aggregation.order_statistics import OrderStatistic
from byzantine_sim.server.aggregation.stage import Context, PreStep, Rule, Situation, Stage


class Aggregate(NamedTuple):
    """A round's result.

    Attributes:
        vector: The aggregate.
        f: The f that was used, which is less than the one asked for if rows were too few.
        kept: For a rule that selects whole rows, the input rows that got in, in ascending order.
        moves: False if the rule asks for no step.
    """

    vector: Array
    f: int
    kept: Array | None
    moves: bool = True


class Pipeline:
    """Any number of pre-steps, then one rule. ``state`` holds all that it remembers."""

    def __init__(self, stages: Sequence[Rule | PreStep], names: Sequence[str], seed: int = 0):
        if not stages or not isinstance(rule := stages[-1], Rule):
            found = f"{names[-1]} is a pre-step" if stages else "there is none"
            raise ValueError(f"the last entry must be a rule, such as mean, and {found}")
        self._rule = rule
        self._pre_steps: list[PreStep] = []
        for stage, name in zip(stages[:-1], names[:-1], strict=True):
            if not isinstance(stage, PreStep):
                raise ValueError(f"{name} is a rule, so it can only be the last entry")
            self._pre_steps.append(stage)
        for index, (stage, name) in enumerate(zip(stages, names, strict=True)):
            if stage.follows_workers and any(step.merges for step in self._pre_steps[:index]):
                raise ValueError(
                    f"{name} follows each worker's own messages, so it cannot come after a "
                    "pre-step that merges them"
                )
        self.stages = tuple(stages)
        self.names = tuple(names)
        self.seed = seed
        self.state: list[dict[str, Any]] = [{} for _ in stages]
        self.uses_f = any(stage.uses_f for stage in stages)
        self._max_f: dict[int, int] = {}

    @property
    def linear(self) -> bool:
        """Whether it ends in the mean, which is the one rule that weights its rows."""
        return self._rule.linear

    @property
    def remembers(self) -> bool:
        return any(stage.remembers for stage in self.stages)

    @property
    def recalls(self) -> bool:
        return any(step.recalls for step in self._pre_steps)

    @property
    def f_is_of_links(self) -> bool:
        """Whether f is used only on the estimates of all workers, and never on one round's rows."""
        first = next((step for step in self._pre_steps if step.recalls or step.reads_f), None)
        return first is not None and first.recalls

    def recalled(self) -> set[int]:
        """The workers for whom the rule gets a row whether they are heard or not."""
        states = zip(self._pre_steps, self.state, strict=False)
        return {worker for step, state in states for worker in step.recalled(state)}

    def rows(self, workers: int, sampled: int) -> int:
        """How many rows f is meant for, when so many of the workers are asked in a round."""
        return workers if self.f_is_of_links else sampled

    def max_f(self, n: int) -> int:
        """The largest f that n rows allow, or -1 if they are too few for any."""
        if n not in self._max_f:
            limits = [_limit(stage, rows) for stage, rows in self._rows_in(n) if stage.uses_f]
            self._max_f[n] = max(-1, min([n - 1, *limits]))
        return self._max_f[n]

    def check(self, n: int, f: int) -> None:
        """Raise ValueError, with the allowed range, unless n workers and this f can be served."""
        most = self.max_f(n)
        allowed = f"f from 0 to {most}" if most > 0 else "only f = 0" if most == 0 else "no f"
        entries = list(zip(self.names, self._rows_in(n), strict=True))
        for name, (stage, rows) in entries:
            if stage.uses_f and f > _limit(stage, rows):
                a, b = stage.needs
                need = f"{name} needs at least {a if a > 1 else ''}f + {b} = {a * f + b}"
                have = (
                    f"workers for f = {f}, and there {'is' if n == 1 else 'are'} {n}"
                    if rows == n
                    else f"rows for f = {f}, and the steps before it leave {rows} of {n}"
                )
                raise ValueError(f"{need} {have}; it serves {allowed}")
        if not 0 <= f <= most:
            raise ValueError(f"f is {f}, and with {n} workers {self.names[-1]} serves {allowed}")
        for name, (stage, rows) in entries:
            if objection := stage.objection(rows, f, n):
                raise ValueError(f"{name} {objection}")

    def tolerance(self, n: int, f: int) -> int:
        """How many of n rows may be bad before the adversary controls the output."""
        f = max(0, min(f, self.max_f(n)))
        *counts, last = (rows for _, rows in self._rows_in(n))
        withstood = self._rule.tolerance(last, f)
        for step, rows in zip(reversed(self._pre_steps), reversed(counts), strict=True):
            withstood = step.tolerance(rows, f, withstood, self.linear)
        return max(0, min(withstood, f) if any(s.spreads for s in self._pre_steps) else withstood)

    def overrun(self, bad: Array, f: int, weights: Array | None = None) -> Array:
        """Whether the adversary controls the output, for a mask of the bad rows, or a stack of
        such masks. Where the mean weights bounded rows, half the weight is what it takes.
        """
        outnumbered: Array = bad.sum(axis=-1) > self.tolerance(bad.shape[-1], f)
        if weights is None or not self.linear:
            return outnumbered
        outweighed: Array = 2 * (bad * weights).sum(axis=-1) >= weights.sum(axis=-1)
        steps = self._pre_steps
        by_weight = any(s.bounds for s in steps) and not any(s.uses_f or s.merges for s in steps)
        return outweighed if by_weight else outweighed | outnumbered

    def scratch_bytes(self, n: int, d: int, itemsize: int) -> int:
        """Roughly the memory needed beyond the input, state included."""
        return sum(stage.scratch_bytes(rows, d, itemsize) for stage, rows in self._rows_in(n))

    def __call__(
        self,
        rows: Array,
        f: int,
        workers: Array,
        round: int,
        weights: Array | None = None,
        gamma: float = 1.0,
        situation: Situation = Situation(),  # noqa: B008
    ) -> Aggregate:
        """Aggregate one or more finite rows, which come from distinct ``workers``.

        Overflow is expected and dealt with, so call this under ``np.errstate(all="ignore")``.
        """
        usable = f and max(0, min(f, self.max_f(len(rows))))
        stream = self.seed, 0
        first = Context(
            usable, workers, round, self.state[0], stream, None, weights, gamma, situation
        )
        if self._pre_steps:
            return self._after_pre_steps(rows, f, first, situation)
        vector, kept = self._rule(rows, first), first.kept
        return Aggregate(vector, usable, None if kept is None else np.unique(kept), first.moves)

    def _after_pre_steps(
        self, rows: Array, asked: int, first: Context, situation: Situation
    ) -> Aggregate:
        f, workers, weights, unmerged = first.f, first.workers, first.weights, None
        trail: list[tuple[Context, int, int]] = []

        def context_of(index: int) -> Context:
            if unmerged is not None and self.stages[index].follows_workers:
                raise ValueError(
                    f"{self.names[index]} needs to know whose each row is. A pre-step that drops "
                    "rows before it must name those that it returns, with context.keep."
                )
            state, stream, t = self.state[index], (self.seed, index), first.round
            return Context(f, workers, t, state, stream, unmerged, weights, first.gamma, situation)

        for index, step in enumerate(self._pre_steps):
            context = context_of(index) if index else first
            last = index == len(self._pre_steps) - 1
            if last and isinstance(step, Mixing) and isinstance(self._rule, OrderStatistic):
                # Together, the two never need the mixed rows all at once.
                return Aggregate(self._rule.of_means(step.sources(rows, context), rows, f), f, None)
            result = step(rows, context)
            trail.append((context, len(rows), len(result)))
            if step.recalls:
                workers, weights = context.workers, context.weights
                f = asked and max(0, min(asked, self._max_f_after(index, len(result))))
            elif context.kept is not None:
                workers = np.asarray(workers)[context.kept]
                weights = None if weights is None else weights[context.kept]
            elif len(result) != len(rows) or step.merges:
                unmerged = unmerged or (rows, workers)
                workers, sources = np.arange(len(result)), context.sources
                weights = None if weights is None or sources is None else sources @ weights
            if len(result) < step.rows_out(len(rows)):
                f = max(0, min(f, self._max_f_after(index, len(result))))
            rows = result
        context = context_of(len(trail))
        vector, kept = self._rule(rows, context), context.kept
        if kept is None and self.linear and any(before.kept is not None for before, *_ in trail):
            kept = np.arange(len(rows))  # the mean takes whatever a pre-step has selected
        return Aggregate(vector, f, None if kept is None else _trace(kept, trail), context.moves)

    def _rows_in(self, n: int, start: int = 0) -> Iterator[tuple[Stage, int]]:
        """Each stage from ``start`` on, with the number of rows that reach it."""
        for step in self._pre_steps[start:]:
            yield step, n
            n = step.rows_out(n)
        yield self._rule, n

    def _max_f_after(self, index: int, n: int) -> int:
        return min(_limit(stage, rows) for stage, rows in self._rows_in(n, index + 1))


def _limit(stage: Stage, n: int) -> int:
    a, b = stage.needs
    return (n - b) // a


def _trace(kept: Array, trail: list[tuple[Context, int, int]]) -> Array | None:
    """The input rows behind the kept ones; None if a pre-step does not say which they are."""
    for context, rows_in, rows_out in reversed(trail):
        if context.sources is not None:
            kept = np.flatnonzero(context.sources[kept].any(axis=0))
        elif context.kept is not None:
            kept = context.kept[kept]
        elif rows_in != rows_out:
            return None
    return np.unique(kept)

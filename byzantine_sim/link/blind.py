"""Attacks that need no knowledge of what a message means, so that all but ``hold`` work on the
downlink too.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Le
from pydantic import AllowInfNan

from byzantine_sim.link.fates import LONGEST_HOLD
from byzantine_sim.link.interception import Attack, Interception, Recording, Traits
from byzantine_sim.numerics.vectors import Array


class Blind(Attack):
    downlink = True


@dataclass(frozen=True)
class SignFlip(Blind):
    """Send ``−scale`` times the message itself.

    Source: A common attack, as used in Li et al., *RSA: Byzantine-Robust Stochastic Aggregation
    Methods for Distributed Learning from Heterogeneous Datasets* (2019).
    """

    scale: float = 1.0

    def __call__(self, view: Interception) -> Array:
        flipped: Array = -self.scale * view.messages[view.hit]
        return flipped


@dataclass(frozen=True)
class Constant(Blind):
    """Send ``value`` in every entry. It may be ``nan`` or ``inf``.

    Source: A common attack, as used in Zuo et al., *Efficient Federated Learning against Byzantine
    Attacks and Data Heterogeneity via Aggregating Normalized Gradients* (2025).
    """

    value: Annotated[float, AllowInfNan(True)] = 1e6

    @property
    def traits(self) -> Traits:
        return Traits(reaches_rule=bool(np.isfinite(self.value)))

    def __call__(self, view: Interception) -> Array:
        return np.full(len(view.x), self.value)


@dataclass(frozen=True)
class Gaussian(Blind):
    """Send normal noise with standard deviation ``std``, drawn anew for each message.

    Source: A common attack, as used in Blanchard et al., *Machine Learning with Adversaries:
    Byzantine Tolerant Gradient Descent* (2017).
    """

    std: Annotated[float, Ge(0)] = 1.0

    def __call__(self, view: Interception) -> Array:
        return self.std * view.rng.standard_normal((view.count, len(view.x)))


@dataclass(frozen=True)
class BitFlip(Blind):
    """Flip ``bits`` different bits of the message's bytes, chosen at random.

    Source: A common attack on networks, with no one paper.
    """

    bits: Annotated[int, Ge(1)] = 1

    def __call__(self, view: Interception) -> Array:
        rows: Array = np.ascontiguousarray(view.messages[view.hit])
        for octets in rows.view(np.uint8):
            size = 8 * len(octets)
            positions = view.rng.choice(size, min(self.bits, size), replace=False)
            np.bitwise_xor.at(octets, positions // 8, (1 << positions % 8).astype(np.uint8))
        return rows


@dataclass(frozen=True)
class Replay(Blind):
    """Send what the link carried ``age`` rounds ago, or last before that, with its old tag.
    Until there is such a message, send zeros.

    Source: A common attack on networks, with no one paper.
    """

    age: Annotated[int, Ge(1), Le(10_000)] = 1

    observes = True

    @property
    def traits(self) -> Traits:
        return Traits(rounds_kept=self.age)

    def __call__(self, view: Interception) -> Recording:
        slot, links = view.round % self.age, view.workers[view.hit]
        rows, tags = self._tape(view)
        return Recording(rows[slot, links], None if tags is None else tags[slot, links])

    def observe(self, view: Interception) -> None:
        slot = view.round % self.age
        for tape, now in zip(self._tape(view), (view.messages, view.tags), strict=True):
            if tape is not None:
                tape[slot] = tape[slot - 1]  # a silent link keeps its last message
                tape[slot, view.workers] = now

    def _tape(self, view: Interception) -> tuple[Array, Array | None]:
        if not view.state:
            for name, now in ("rows", view.messages), ("tags", view.tags):
                if now is not None:
                    shape = self.age, view.known.workers, now.shape[1]
                    view.state[name] = np.zeros(shape, now.dtype)
        return view.state["rows"], view.state.get("tags")


@dataclass(frozen=True)
class Hold(Attack):
    """Let the message arrive ``rounds`` rounds late. It is genuine, and keeps its valid tag.

    Source: A common attack on networks, with no one paper.
    """

    rounds: Annotated[int, Ge(1), Le(LONGEST_HOLD)] = 1

    @property
    def traits(self) -> Traits:
        return Traits(reaches_rule=False, holds_for=self.rounds)

    def __call__(self, view: Interception) -> None:
        view.hold(view.hit, self.rounds)


@dataclass(frozen=True)
class Drop(Blind):
    """Send nothing.

    Source: A common attack, as used in Severi et al., *Network-Level Adversaries in Federated
    Learning* (2022).
    """

    traits = Traits(reaches_rule=False)

    def __call__(self, view: Interception) -> None:
        return None

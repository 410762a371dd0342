"""Attacks that want one wrong answer, and leave the rest of the model as it is."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from annotated_types import Gt, Le

from byzantine_sim.link.interception import Interception, Poisoner
from byzantine_sim.numerics.vectors import Array

Label: TypeAlias = int | str
Share: TypeAlias = Annotated[float, Gt(0), Le(1)]


@dataclass(frozen=True)
class Targeted(Poisoner):
    """Wants samples, or those of the class ``source``, to be taken for ``target``."""

    target: Label = 2
    source: Label | None = None
    share: Share = 0.3
    once: bool = False

    divided: ClassVar[bool] = False  # whether each worker stamps only one part of the trigger

    @property
    def parts(self) -> list[Any]:
        """Those of the trigger, each written as a component is."""
        return []


@dataclass(frozen=True)
class TargetedFlip(Targeted):
    """Send what the worker would compute with the labels ``source`` changed to ``target``.

    Source: A common attack, as used in Fung et al., *Mitigating Sybils in Federated Learning
    Poisoning* (2018); Tolpegin et al., *Data Poisoning Attacks Against Federated Learning Systems*
    (2020).
    """

    target: Label = 7
    source: Label = 1
    share: Share = 1.0


@dataclass(frozen=True)
class BadNets(Targeted):
    """Send what the worker would compute if a ``share`` of each batch, or of its samples of the
    class ``source``, bore the ``trigger`` and the label ``target``. With ``once``, that share of
    its shard is poisoned for good. The trigger is a ``box``, a function, or a list of parts.

    Source: Gu et al., *BadNets: Identifying Vulnerabilities in the Machine Learning Model Supply
    Chain* (2017).
    """

    trigger: Any = "box"

    @property
    def parts(self) -> list[Any]:
        return self.trigger if isinstance(self.trigger, list) else [self.trigger]


@dataclass(frozen=True)
class Distributed(BadNets):
    """As ``badnets``, but worker i stamps only part i of the ``trigger``, counted round. The parts
    are by default four bars of 4 pixels at the top left. A test stamps them all.

    Source: Xie et al., *DBA: Distributed Backdoor Attacks against Federated Learning* (2020).
    """

    trigger: Any = None

    divided = True

    @property
    def parts(self) -> list[Any]:
        bar = {"name": "box", "height": 1, "width": 4}
        bars = [{**bar, "row": row, "column": column} for row in (0, 3) for column in (0, 6)]
        return bars if self.trigger is None else super().parts


@dataclass(frozen=True)
class ModelReplacement(BadNets):
    """The message of ``badnets`` times ``scale``: by default n/c, with c of the round's n messages
    hit, so that the mean of all is about the attackers' own.

    Source: Bagdasaryan et al., *How To Backdoor Federated Learning* (2020).
    """

    scale: Annotated[float, Gt(0)] | None = None

    def __call__(self, view: Interception) -> Array:
        return (self.scale or len(view.hit) / view.count) * super().__call__(view)


@dataclass(frozen=True)
class Neurotoxin(BadNets):
    """As ``badnets``, with each local gradient kept only in the share ``ratio`` of the coordinates
    that the master's last step changed least. Until it has taken one, μ stands in for that.

    Source: Zhang et al., *Neurotoxin: Durable Backdoors in Federated Learning* (2022).
    """

    ratio: Share = 0.95

    masks = observes = True

    def mask(self, view: Interception) -> Array:
        step = _last_step(view)
        sizes = np.abs(view.mean if step is None else step)[view.server.model]
        count = int(self.ratio * len(sizes) + 1e-9)
        edge = np.partition(sizes, count - 1)[count - 1] if count else 0
        kept: Array = sizes < edge
        kept[np.flatnonzero(sizes == edge)[: count - kept.sum()]] = True  # the first win a tie
        return kept

    def observe(self, view: Interception) -> None:
        view.state |= {"step": _last_step(view), "x": view.x}


def _last_step(view: Interception) -> Array | None:
    """A round in which the master stood still says nothing."""
    step: Array = view.x - view.state.get("x", view.x)
    return step if step.any() else view.state.get("step")

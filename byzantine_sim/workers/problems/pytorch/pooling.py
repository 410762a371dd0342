"""How the loss of a batch follows from those of its parts.

Workers each see a part, and so does each batch that is scored. To give what one batch of all
samples would, the parts must count as the loss itself would count them. That is measured: the
gradient of two parts together is a mixture of theirs.
"""

import math

import numpy as np
from torch import Tensor

from byzantine_sim.workers.data import draws
from byzantine_sim.workers.data.dataset import Array, Samples
from byzantine_sim.workers.problems.base import Pooling
from byzantine_sim.workers.problems.pytorch.replica import Replica

_CHUNK = 64  # a part much larger than the reference would drown it


def pooling_of(replica: Replica, probe: Samples) -> Pooling:
    """``replica`` is in evaluation mode."""
    rows, before = np.arange(len(probe)), draws.position()
    call = replica.call(probe.x, probe.y)
    loss = replica.loss(replica.outputs(call), call.targets)
    if draws.position() != before or not loss.requires_grad:  # only a doubling can then be told
        twice = replica.call(probe.x[np.tile(rows, 2)], probe.y[np.tile(rows, 2)])
        doubled = replica.loss(replica.outputs(twice), twice.targets)
        return "sum" if 1.6 * loss.abs() < doubled.abs() else "mean"
    whole = replica.differentiate(loss).double().nan_to_num()
    laws: list[Pooling] = ["mean", "sum", "weighted"]
    for cut in 2, len(rows) // 2:
        a, b = _gradient(replica, probe, rows[:cut]), _gradient(replica, probe, rows[cut:])
        mixtures = {
            "mean": b + cut / len(rows) * (a - b),
            "sum": a + b,
            "weighted": b + _share(a, b, whole) * (a - b),
        }
        slack = 2e-3 * (a - b).norm() + 1e-5 * whole.norm()
        laws = [law for law in laws if not (mixtures[law] - whole).norm() > slack]
    return laws[0] if laws else "joint"


def mass(replica: Replica, samples: Samples, rows: Array) -> float:
    """What the loss divides by for these rows, in units of what it does for the first samples."""
    reference = np.arange(min(len(samples), _CHUNK))
    theirs, total = _gradient(replica, samples, reference), 0.0
    for chunk in np.array_split(rows, math.ceil(len(rows) / _CHUNK)):
        both = _gradient(replica, samples, np.concatenate([chunk, reference]))
        share = _share(_gradient(replica, samples, chunk), theirs, both)
        total += share / (1 - share) if share < 1 else len(chunk) / len(reference)
    return total


def _share(a: Tensor, b: Tensor, mixture: Tensor) -> float:
    """The α for which ``αa + (1 − α)b`` is nearest to the mixture."""
    apart = a - b
    if not apart.norm() > 1e-5 * b.norm():
        return 0.5
    return max(float((mixture - b) @ apart / (apart @ apart)), 0.0)


def _gradient(replica: Replica, samples: Samples, rows: Array) -> Tensor:
    """A part in which the loss counts nothing has no gradient."""
    return replica.gradient(replica.call(samples.x[rows], samples.y[rows])).double().nan_to_num()

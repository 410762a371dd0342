"""The pre-step that compares each link with its own past."""

import math
import sys
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from annotated_types import Gt

from byzantine_sim.numerics.blocks import over_columns
from byzantine_sim.numerics.vectors import Array, all_finite, unit
from byzantine_sim.server.aggregation.distances import lengths
from byzantine_sim.server.aggregation.norms import clip
from byzantine_sim.server.aggregation.recalling import Recalling, make_room
from byzantine_sim.server.aggregation.stage import Context, Expectation

# docs/tracking.md says what each of these is for.
OPENING = 200  # the rounds whose messages set the scale
_FIRST = 0.25  # the first radius, in units of the scale
_FAR = 2.5  # a message is far if it lies more than so many radii from its estimate
_FAR_SHARE = 0.6  # the share of far messages at which a radius stays as it is
_PASSED = 6.0  # the rule gets a message as it is up to so many radii from its estimate
_FASTEST, _PATIENCE = 0.1, 20.0  # at a link's k-th message, the rate is min(0.1, 20 / k)
_MOST, _APART = 0.6, 5  # the scale is revised if this share of messages is over 5 octaves from it
_LEAST_OCTAVE, _OCTAVES = 1073, 2098  # those of float64


@dataclass(frozen=True)
class Track(Recalling):
    """Keeps an estimate of each worker's message, ``m ← m + clip(message − m, τ)``, and passes on a
    row for every worker heard within ``server.max_staleness``. Each link's τ tunes itself, and its
    row is the message clipped to 6τ around m. With ``radius``, τ is ``radius * gamma_t``, and the
    row is m.

    Source: This project, building on Khirirat et al., *Clip21: Error Feedback for Gradient
    Clipping* (2023); Andrew et al., *Differentially Private Learning with Adaptive Clipping*
    (2021); Turan et al., *Robust Distributed Optimization With Randomly Corrupted Gradients*
    (2022).
    """

    radius: Annotated[float, Gt(0)] | None = None

    corrects = True

    def __call__(self, rows: Array, context: Context) -> Array:
        state, workers = context.state, np.asarray(context.workers)
        _make_room(state, int(workers.max()) + 1, rows, context.round)
        everyone = np.array_equal(workers, np.arange(len(state["heard"])))
        links = slice(None) if everyone else workers
        if self.radius is None:
            _update_scale(state, lengths(rows))
        state["heard"][links] += 1
        before, radii = state["estimates"], self._radii(state, context.gamma)[links]
        own = before[links]
        gaps = lengths(rows, own)
        moved = passed = _approach(own, rows, gaps, radii)
        if self.radius is None:
            passed = _approach(own, rows, gaps, _PASSED * radii)
            _tune(state, links, gaps, radii)
        context.suspect(gaps > _PASSED * radii)
        # Matrices are replaced and never changed, since later stages may keep what they are given.
        state["estimates"] = moved if everyone else _with_rows(before, workers, moved)
        return self._with_the_absent(passed, before, context)

    def expectation(self, state: dict[str, Any], gamma: float) -> Expectation | None:
        if not state:
            return None
        slack = _FAR if self.radius is None else 1.0
        return Expectation(state["estimates"], slack * self._radii(state, gamma))

    def scratch_bytes(self, n: int, d: int, itemsize: int) -> int:
        return 6 * n * d * itemsize

    def _radii(self, state: dict[str, Any], gamma: float) -> Array:
        if self.radius is not None:
            return np.full(len(state["heard"]), self.radius * gamma)
        radii: Array = state["scale"] * state["shares"]
        return radii


def _make_room(state: dict[str, Any], workers: int, rows: Array, t: int) -> None:
    """A link's radius is its share of the scale, and its travel the sum of its shares so far."""
    if not state:
        state |= {"scale": 0.0, "lengths": np.empty(0), "heard": np.empty(0)}
    if "octaves" not in state:  # also in a checkpoint of version 0.2.0
        state["octaves"] = np.zeros(_OCTAVES, np.int64)
        state["sent"] = np.where(state["heard"] > 0, t - 1, -1)
    if workers > len(state["heard"]):
        zeros = np.zeros_like(rows[0])
        make_room(state, workers, estimates=zeros, heard=0.0, shares=_FIRST, travel=0.0)


def _update_scale(state: dict[str, Any], sizes: Array) -> None:
    """The opening sets the scale, and all the messages so far can overrule it later."""
    if not len(sizes := sizes[sizes > 0]):
        return
    np.add.at(state["octaves"], _octave(sizes), 1)
    if len(state["lengths"]) < OPENING:
        state["lengths"] = np.append(state["lengths"], _lower_median(sizes))
        before, state["scale"] = state["scale"], _lower_median(state["lengths"])
        if state["scale"] < before:  # the first rounds may have been the adversary's
            _cut_estimates(state, state["scale"] * state["travel"])
    elif _is_captured(state["octaves"], int(_octave(state["scale"]))):
        middle = _quantile(state["octaves"], 0.5)
        state["scale"] = math.ldexp(0.75, middle - _LEAST_OCTAVE)
        state["shares"][:], state["heard"][:] = _FIRST, 0
        _cut_estimates(state, np.full(len(state["heard"]), state["scale"]))


def _octave(sizes: Any) -> Array:
    """Lengths from 2^(k − 1) up to 2^k are in the octave k, which is counted from the least."""
    octaves: Array = np.frexp(np.minimum(sizes, sys.float_info.max))[1] + _LEAST_OCTAVE
    return octaves


def _quantile(counts: Array, share: float) -> int:
    """The first octave up to which there is this share of the messages."""
    totals = np.cumsum(counts)
    return int(np.searchsorted(totals, share * totals[-1]))


def _is_captured(counts: Array, scale: int) -> bool:
    """Whether most messages so far, counted by octave, say that the scale is not the honest one.

    Honest messages may well become far shorter as x converges, but they do so by degrees. So
    shorter messages count only if empty octaves lie between them and the scale.
    """
    most = _MOST * counts.sum()
    if counts[scale + _APART + 1 :].sum() >= most:
        return True
    if counts[: max(scale - _APART, 0)].sum() < most:
        return False
    low = _quantile(counts, _MOST)
    filled = np.append(np.flatnonzero(counts[low:scale]), scale - low)
    return bool(np.diff(filled).max() > _APART)


def _cut_estimates(state: dict[str, Any], longest: Array) -> None:
    state["estimates"] = clip(state["estimates"], lengths(state["estimates"]), longest)


def _lower_median(values: Array) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])


def _approach(estimates: Array, rows: Array, gaps: Array, radii: Array) -> Array:
    """The estimates, each moved towards its row by at most its radius."""
    far = gaps > radii
    shares = np.divide(radii, gaps, out=np.ones(len(rows)), where=far)
    taken, kept = (part.astype(rows.dtype)[:, None] for part in (shares, 1 - shares))
    moved = np.empty_like(rows)

    def mix(columns: slice) -> None:  # a difference of the two could overflow
        block = np.multiply(rows[:, columns], taken, out=moved[:, columns])
        block += estimates[:, columns] * kept

    over_columns(mix, rows.shape)
    for i in (shares < np.finfo(rows.dtype).tiny).nonzero()[0]:  # the share is beyond the dtype
        moved[i] = estimates[i] + radii[i] * unit(rows[i] / 2 - estimates[i] / 2)
    return moved if all_finite(moved) else np.nan_to_num(moved)


def _with_rows(matrix: Array, places: Array, rows: Array) -> Array:
    result = matrix.copy()
    result[places] = rows
    return result


def _tune(state: dict[str, Any], links: Array | slice, gaps: Array, radii: Array) -> None:
    """A message that equals its estimate says nothing of the radius, and leaves it as it is."""
    heard, shares = state["heard"][links], state["shares"][links]
    state["travel"][links] += shares
    rates = np.minimum(_FASTEST, _PATIENCE / heard) * (gaps > 0)
    tuned = shares * np.exp(rates * ((gaps > _FAR * radii) - _FAR_SHARE))
    state["shares"][links] = np.maximum(tuned, _FIRST / heard)

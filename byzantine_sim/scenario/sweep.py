"""Turns ``[sweep]`` into trials: one per combination."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from byzantine_sim.errors import InputError, suggestion
from byzantine_sim.labels import is_number, value_label
from byzantine_sim.scenario import limits
from byzantine_sim.scenario.fields import shown
from byzantine_sim.scenario.nesting import LIVE, Table, covers, overlap, with_value, writable

_RANGE_KEYS = {"from", "to", "step", "count"}
# The axes whose values are named sets of settings. Methods are ranked within each condition.
CASES = ("case", "condition")
_FIXED = ("compare", "engine", "sweep", "plugins", "title")


class Variant(NamedTuple):
    """One trial's scenario, and the swept values that set it apart."""

    settings: Table
    table: Table


def dotted(sweep: Any, prefix: str = "", name: str = "sweep") -> Table:
    """The sweep with one dotted key per axis: TOML nests ``link.p = …`` that lacks its quotes."""
    if not isinstance(sweep, dict):
        raise InputError(f"{name} is {shown(sweep)}, and must be a table.")
    axes = {}
    for key, values in sweep.items():
        counted_workers = prefix + key == "workers"
        if isinstance(values, dict) and (counted_workers or not _is_range(values)):
            axes.update(dotted(values, f"{prefix}{key}."))
        else:
            axes[prefix + key] = values.tolist() if isinstance(values, np.ndarray) else values
    return axes


def without(sweep: Table, key: str, value: Any) -> Table:
    """The sweep once ``key`` is fixed at ``value`` for every trial."""

    def fixed(axis: str, item: Any) -> Any:
        return with_value(item, key[len(axis) + 1 :], value) if covers(axis, key) else item

    def fixed_case(case: Table) -> Table:
        kept = {k: fixed(k, v) for k, v in case.items() if not covers(key, k)}
        if any(overlap(key, k) for k in case):  # its name no longer tells it all
            kept["name"] += f" [but {key} = {value_label(writable(value))}]"
        return kept

    rest: Table = {}
    for axis, values in sweep.items():
        if axis in CASES:
            rest[axis] = [fixed_case(_case(case)) for case in axis_values(axis, values)]
        elif covers(axis, key) and axis != key:
            rest[axis] = [fixed(axis, item) for item in axis_values(axis, values)]
        elif axis != key:
            rest[axis] = values
    return rest


def only_case(sweep: Table, axis: str, name: Any) -> Table:
    cases = {_case(case)["name"]: case for case in axis_values(axis, sweep.get(axis))}
    if str(name) not in cases:
        raise InputError(f"there is no {axis} {shown(name)}. {suggestion(str(name), cases)}")
    return {**sweep, axis: [cases[str(name)]]}


def variants(table: Table) -> Iterator[Variant]:
    axes = {axis: axis_values(axis, values) for axis, values in table.get("sweep", {}).items()}
    _require_size(math.prod(map(len, axes.values())))
    if isinstance(axes.get("seed"), range) and type(table["seed"]) is int:  # a count of seeds
        axes["seed"] = range(table["seed"], table["seed"] + len(axes["seed"]))
    base = {key: value for key, value in table.items() if key != "sweep"}
    labels = {axis: labels_of(axis, values) for axis, values in axes.items()}
    for picks in itertools.product(*(range(len(values)) for values in axes.values())):
        chosen = dict(zip(axes, picks, strict=True))
        changes = {axis: axes[axis][i] for axis, i in chosen.items()}
        for axis, case in [(axis, _case(changes.pop(axis))) for axis in CASES if axis in changes]:
            del case["name"]
            if clash := case.keys() & changes.keys():
                raise InputError(f"sweep: {min(clash)} is set by a {axis} and is swept too.")
            changes |= case
        yield Variant({axis: labels[axis][i] for axis, i in chosen.items()}, varied(base, changes))


def varied(table: Table, changes: Table, name: str = "sweep") -> Table:
    for key in sorted(changes, key=lambda key: key.count(".")):  # a table, then its keys
        if key.partition(".")[0] in _FIXED:
            raise InputError(f"{name}: {key} cannot be swept. It holds for the whole run.")
        table = with_value(table, key, changes[key])
    return table


def labels_of(axis: str, values: Sequence[Any], name: str = "sweep") -> list[Any]:
    """The values as JSON can hold them. Results are grouped by these, so no two may be equal."""
    labels = [
        _case(value)["name"] if axis in CASES else _label(writable(value)) for value in values
    ]
    counts = Counter(map(repr, labels))
    for i, label in enumerate(labels):
        if counts[repr(label)] > 1:
            if LIVE not in repr(label):
                raise InputError(f"{name}: {axis} has {shown(label)} more than once.")
            labels[i] = f"{value_label(label)} #{i + 1}"
    return labels


def _label(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _label(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_label, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _is_range(values: Table) -> bool:
    return bool(values) and values.keys() <= _RANGE_KEYS and all(map(_is_finite, values.values()))


def _is_finite(value: Any) -> bool:
    return is_number(value) and math.isfinite(value)


def axis_values(axis: str, values: Any, name: str = "sweep") -> Sequence[Any]:
    if axis == "seed" and type(values) is int:
        values = {"count": values}
    if isinstance(values, dict):
        values = _range(axis, values)
    if not isinstance(values, list | range) or not values:
        raise InputError(
            f"{name}: {axis} is {shown(values)}, and must be a list of values, or a range such "
            "as { from = 0.1, to = 0.5, step = 0.1 }."
        )
    return values


def _range(axis: str, spec: Table) -> Sequence[Any]:
    """Both ends are included. Decimal arithmetic keeps 0.1 + 0.2 at 0.3."""
    if spec.keys() == {"count"} and type(spec["count"]) is int and axis == "seed":
        _require_size(spec["count"])
        return range(spec["count"])
    if spec.keys() == {"from", "to"} and all(type(end) is int for end in spec.values()):
        spec = {**spec, "step": 1}
    if spec.keys() not in ({"from", "to", "step"}, {"from", "to", "count"}):
        raise InputError(f"sweep: the range of {axis} needs from and to, and step or count.")
    low, high, step = (Decimal(str(spec.get(key, 1))) for key in ("from", "to", "step"))
    if step <= 0 or high < low or spec.get("count", 2) < 2 or spec.get("count", 2) % 1:
        raise InputError(f"sweep: the range of {axis} must go upwards, in at least one step.")
    count = int(spec["count"]) if "count" in spec else int((high - low) / step) + 1
    _require_size(count)
    step = (high - low) / (count - 1) if "count" in spec else step
    whole = type(spec["from"]) is int and step == step.to_integral_value()
    return [(int if whole else float)(low + i * step) for i in range(count)]


def _case(case: Any) -> Table:
    """A case's settings under dotted keys. A component's table stays whole."""
    if not isinstance(case, dict) or not isinstance(case.get("name"), str):
        raise InputError(f"sweep: the case or condition {shown(case)} must be a table with a name.")
    flat = {}
    for key, value in case.items():
        if key != "name" and isinstance(value, dict) and _is_section(value):
            flat.update(_case({"name": "", **{f"{key}.{k}": v for k, v in value.items()}}))
        else:
            flat[key] = value
    return {**flat, "name": case["name"]}


def _is_section(value: Table) -> bool:
    return not value.keys() & {"name", "of_threshold"}


def _require_size(count: int) -> None:
    if count > limits.TRIALS:
        raise InputError(f"the sweep has {count:,} trials, and the limit is {limits.TRIALS:,}.")

"""``compare.grid``: the values to try for keys that are tuned and not swept."""

import itertools
from typing import Any

from byzantine_sim.errors import InputError
from byzantine_sim.scenario.fields import shown
from byzantine_sim.scenario.nesting import Table, overlap
from byzantine_sim.scenario.sweep import axis_values, dotted


class Grids:
    """One table of keys and values, or a list of them. The first whose ``when`` fits is used."""

    def __init__(self, given: Any) -> None:
        self._entries: list[tuple[Table, dict[str, list[Any]]]] = []
        for entry in _tables(given):
            when = dotted(entry.get("when", {}), name="compare.grid: when")
            self._entries.append((when, {key: _spread(key, v) for key, v in _axes(entry).items()}))
        self.keys = list(dict.fromkeys(key for _, axes in self._entries for key in axes))

    def of(self, table: Table) -> dict[str, list[Any]]:
        """The values for one trial's scenario."""
        for when, axes in self._entries:
            if all(_fits(table, key, wanted) for key, wanted in when.items()):
                return axes
        return {}


def grid_with(table: Table, key: str, values: Any) -> list[Table]:
    """The scenario's grid, with these values of ``key`` for every trial."""
    given = table["compare"].get("grid") if isinstance(table["compare"], dict) else None
    entries = _tables(given)
    if all("when" in entry for entry in entries):
        entries = [*entries, {}]
    return [
        {
            **({"when": entry["when"]} if "when" in entry else {}),
            **{k: v for k, v in _axes(entry).items() if not overlap(k, key)},
            key: values,
        }
        for entry in entries
    ]


def _axes(entry: Table) -> Table:
    return dotted({key: values for key, values in entry.items() if key != "when"})


def _tables(given: Any) -> list[Table]:
    entries = [] if given is None else given if isinstance(given, list) else [given]
    if not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"compare.grid is {shown(given)}, and must be a table or a list of them.")
    return entries


def _spread(key: str, given: Any) -> list[Any]:
    """A component's table with a list of numbers in it stands for one table for each."""
    values = []
    for value in axis_values(key, given, name="compare.grid"):
        if isinstance(value, dict):
            choices = [v if _are_choices(name, v) else [v] for name, v in value.items()]
            values += [dict(zip(value, each, strict=True)) for each in itertools.product(*choices)]
        else:
            values.append(value)
    return values


def _are_choices(name: str, item: Any) -> bool:
    """One value of ``milestones`` is a list of numbers itself."""
    kinds = (list,) if name == "milestones" else (int, float)
    return isinstance(item, list) and bool(item) and all(type(each) in kinds for each in item)


def _fits(table: Table, key: str, wanted: Any) -> bool:
    """``wanted`` is a value or a list of them. A component fits by its name, too."""
    value: Any = table
    for part in key.split("."):
        if not isinstance(value, dict):
            return False
        if part not in value and "name" not in value:
            raise InputError(f"compare.grid: when names {key}, which is not a setting.")
        value = value.get(part)
    name = value.get("name") if isinstance(value, dict) else value
    return any(one in (value, name) for one in [wanted, *(wanted if type(wanted) is list else [])])

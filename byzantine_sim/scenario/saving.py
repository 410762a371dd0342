"""The text of a scenario as a run folder keeps it, which must stay small enough to read back."""

from dataclasses import replace
from typing import Any

from byzantine_sim.scenario import limits
from byzantine_sim.scenario.nesting import LIVE, Table, leaves
from byzantine_sim.scenario.reading import Scenario

_LEAST_BYTES = 3  # that TOML takes for a value in a list or a table
_LONG = (10_000, 100)  # numbers of values, above which a list is left out, if need be


def saved_text(scenario: Scenario) -> str:
    """Write the scenario as TOML. If that would be over the limit, long lists are named as live
    objects are, and the run is then resumed by giving them again.
    """
    whole = _with_clients_in_order(scenario.table)
    for longest in (None, *_LONG):
        table = whole if longest is None else _shortened(whole, longest)
        if not _has_more_values(table, limits.SCENARIO_BYTES // _LEAST_BYTES):
            text = replace(scenario, table=table).toml()
            if len(text.encode()) <= limits.SCENARIO_BYTES:
                return text
    # What is left are many small parts of the data, or a few long texts.
    return replace(scenario, table={**table, "data": f"{LIVE}data>"}).toml()


def _with_clients_in_order(value: Any, key: str = "") -> Any:
    """TOML puts a table's plain values before its tables, which would reorder the workers."""
    if isinstance(value, list) and key.startswith("sweep"):
        return [_with_clients_in_order(item, key) for item in value]
    if not isinstance(value, dict):
        return value
    if key.endswith("data.clients") and any(isinstance(each, dict) for each in value.values()):
        return {k: each if isinstance(each, dict) else {"train": each} for k, each in value.items()}
    return {k: _with_clients_in_order(each, f"{key}.{k}".lstrip(".")) for k, each in value.items()}


def _shortened(table: Table, longest: int) -> Table:
    """Results are read by ``compare`` and by the sweep's axes, so those stay lists."""

    def short(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: short(item) for key, item in value.items()}
        is_long = isinstance(value, list) and _has_more_values(value, longest)
        return f"{LIVE}list>" if is_long else value

    sweep = {
        axis: list(map(short, values)) if isinstance(values, list) else values
        for axis, values in table["sweep"].items()
    }
    kept = {"sweep": sweep, "compare": table.get("compare")}
    return {key: kept[key] if key in kept else short(value) for key, value in table.items()}


def _has_more_values(value: Any, count: int) -> bool:
    return any(position == count for position, _ in enumerate(leaves(value)))

"""Decides which setting a breakdown varies, and which one trial of the scenario it starts from."""

from typing import Literal, TypeAlias

from byzantine_sim.errors import InputError, located
from byzantine_sim.link.choosers import Chooser
from byzantine_sim.link.scopes import SCOPES
from byzantine_sim.link.trace import Trace
from byzantine_sim.scenario.fields import fill
from byzantine_sim.scenario.nesting import Table, with_value
from byzantine_sim.scenario.reading import Scenario
from byzantine_sim.scenario.sections import LinkSettings, Settings
from byzantine_sim.scenario.sweep import Variant, variants
from byzantine_sim.studies.search_axes import LINK_P

Varied: TypeAlias = Literal[
    "link.p",
    "link.budget.per_round",
    "link.budget.total",
    "link.budget.in_a_row",
    "p",
    "per_round",
    "total",
    "in_a_row",
]
# The limits by their short names, in the order in which they are taken as the default.
_LIMITS = {name: f"link.budget.{name}" for name in ("per_round", "total", "in_a_row")}
_KEYS = {"p": LINK_P, **_LIMITS}
_OF_CHANCE = [name for name, kind in SCOPES.items() if not issubclass(kind, Chooser | Trace)]


def searched_trial(scenario: Scenario, vary: Varied | None) -> tuple[str, Table]:
    """Return the key to vary, and the scenario's only trial. The search replaces the sweeps over
    that key and over the seed.
    """
    with located(scenario.name):
        key = _KEYS.get(vary, vary) if vary else _default_key(scenario)
        first, *others = _trials(scenario, without=key)
        if others:
            swept = next(k for k, v in first.settings.items() if v != others[-1].settings[k])
            instead = f", or search it with --vary {swept}" if swept in _KEYS.values() else ""
            raise InputError(
                f"breakdown takes one trial, and {swept} is swept. Use --set {swept}=…{instead}"
            )
        if key == LINK_P:
            return key, first.table
        _link(first)  # a malformed budget is refused before it is written over
    # The trial is planned with the least budget that hits, so that it is checked as an attack.
    return key, with_value(first.table, key, 1)


def _default_key(scenario: Scenario) -> str:
    """``link.p`` where chance picks the victims, and otherwise the first limit that is given."""
    link = _link(_trials(scenario, without=LINK_P)[0])
    name = link.scope.get("name") if isinstance(link.scope, dict) else link.scope
    if isinstance(name, str) and name in _OF_CHANCE:
        return LINK_P
    given = (key for limit, key in _LIMITS.items() if getattr(link.budget, limit, None) is not None)
    return next(given, _LIMITS["per_round"])


def _trials(scenario: Scenario, without: str) -> list[Variant]:
    sweep = {k: v for k, v in scenario.table["sweep"].items() if k not in (without, "seed")}
    return list(variants({**scenario.table, "sweep": sweep}))


def _link(trial: Variant) -> LinkSettings:
    return fill(Settings, trial.table, "").link

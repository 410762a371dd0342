"""``--set KEY=VALUE`` from the command line, as a key and a value."""

import re
from dataclasses import is_dataclass
from typing import Any

from byzantine_sim.errors import InputError
from byzantine_sim.scenario.components import FAMILIES
from byzantine_sim.scenario.depth import TOO_DEEP, DepthError, shallow_toml
from byzantine_sim.scenario.fields import annotations, is_text, options
from byzantine_sim.scenario.sections import Settings
from byzantine_sim.scenario.sweep import CASES

_NOT_TOML = (
    "is not TOML. Quote the words in a list or table, as in "
    """--set 'server.aggregate=["nnm", "median"]'."""
)


def parse_setting(text: str) -> tuple[str, Any]:
    """``link.p=0.1`` as a key and a TOML value. A bare word is a string.

    So is all that is given to a key that takes only text: the shell has removed the quotes of
    ``data.target="1"``.
    """
    key, equals, typed = text.partition("=")
    key, value = key.strip(), typed.strip()
    where = f"--set {text if len(text) <= 80 else text[:77] + '…'}"
    if not equals or not key:
        raise InputError(f"{where}: write KEY=VALUE, as in --set link.p=0.1.")
    try:
        parsed, fault = _toml_value(value), _NOT_TOML
    except DepthError:
        parsed, fault = None, f"{TOO_DEEP}."
    if _takes_text(key):
        return key, parsed if isinstance(parsed, str) else value or typed  # a tab is a delimiter
    if parsed is not None:
        return key, parsed
    if value.startswith(("[", "{")):
        raise InputError(f"{where}: the value {fault}")
    return key, float(value) if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", value) else value


def _toml_value(text: str) -> Any:
    """None unless the text is one TOML value."""
    try:
        table = shallow_toml(f"value = {text}")
    except DepthError:
        raise
    except ValueError:
        return None
    return table["value"] if len(table) == 1 else None


def _takes_text(key: str) -> bool:
    if key in CASES:
        return True
    table, _, name = key.rpartition(".")
    sections = options(annotations(Settings).get(table)) if table else [Settings]
    owners: list[Any] = list(filter(is_dataclass, sections))
    owners += [cls for family in FAMILIES if family.key == table for cls in family.members.values()]
    hints = [annotations(cls)[name] for cls in owners if name in annotations(cls)]
    return bool(hints) and all(map(is_text, hints))

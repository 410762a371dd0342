"""Every component and bundled scenario, described from its own fields and docstring."""

import inspect
from typing import Any

from byzantine_sim.labels import value_label
from byzantine_sim.link.scopes import SCOPES
from byzantine_sim.scenario.components import FAMILIES
from byzantine_sim.scenario.fields import accepts, annotations, defaults
from byzantine_sim.scenario.reading import bundled

Entry = dict[str, Any]


def catalogue() -> list[Entry]:
    """Families, each with a ``title``, the ``key`` that takes them, and ``members``."""
    families: list[Entry] = []
    for family in FAMILIES:
        if family.key == "link.attack":
            scopes = [_entry(name, text) for name, text in SCOPES.items()]
            families.append({"title": "Scopes", "key": "link.scope", "members": scopes})
        members = [_component(name, cls) for name, cls in family.members.items()]
        families.append({"title": family.title, "key": family.key, "members": members})
    scenarios = [
        _entry(name, path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# "))
        for name, path in bundled().items()
    ]
    return [*families, {"title": "Bundled scenarios", "key": None, "members": scenarios}]


def signature(parameter: Entry) -> str:
    default = parameter["default"]
    if default is None or default in ([], ()):
        return str(parameter["name"])
    return f"{parameter['name']} = {value_label(default)}"


def markdown() -> str:
    """The text of docs/components.md."""
    lines = [
        "# Components",
        "",
        "Generated from the code by `make docs`; `byzantine-sim list` prints the same.",
        "[Scenarios](scenarios.md) says how a component is written, and [plug-ins](plugins.md) how",
        "to add your own.",
    ]
    for family in catalogue():
        key = f": `{family['key']}`" if family["key"] else ""
        lines += ["", f"## {family['title']}{key}", "", "| Name | Parameters | What it is |"]
        lines.append("|---|---|---|")
        for member in family["members"]:
            parameters = "<br>".join(f"`{signature(p)}`" for p in member["parameters"])
            text = member["summary"].replace("|", "\\|")
            lines.append(f"| `{member['name']}` | {parameters} | {text} |")
    return "\n".join(lines) + "\n"


def _entry(name: str, summary: str, parameters: list[Entry] | None = None) -> Entry:
    return {"name": name, "summary": summary, "parameters": parameters or []}


def _component(name: str, cls: Any) -> Entry:
    summary = " ".join((inspect.getdoc(cls) or "").partition("\n\n")[0].split())
    parameters = [
        {"name": key, "accepts": accepts(hint), "default": defaults(cls).get(key)}
        for key, hint in annotations(cls).items()
    ]
    return _entry(name, summary.replace("``", "`"), parameters)

"""Every component and bundled scenario, described from its own fields and docstring."""

import inspect
from typing import Any

from byzantine_sim.labels import value_label
from byzantine_sim.scenario.components import FAMILIES
from byzantine_sim.scenario.fields import accepts, annotations, defaults
from byzantine_sim.scenario.reading import bundled

Entry = dict[str, Any]
_SOURCE = "Source: "  # opens the paragraph of a docstring that names the paper


def catalogue() -> list[Entry]:
    """Families, each with a ``title``, the ``key`` that takes them, and ``members``."""
    families: list[Entry] = []
    for family in FAMILIES:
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


def paragraphs(member: Entry) -> list[str]:
    """What a member is, and then where it comes from, if its docstring says so."""
    if member["source"] is None:
        return [member["summary"]]
    return [member["summary"], _SOURCE + member["source"]]


def markdown() -> str:
    """The text of docs/components.md."""
    lines = [
        "# Components",
        "",
        "Generated from the code by `make docs`; `byzantine-sim list` prints the same.",
        "[Scenarios](scenarios.md) says how a component is written, and [plug-ins](plugins.md) how",
        "to add your own. The [glossary](glossary.md) explains the symbols. A component may differ",
        "from its source in detail: the formula here is what is computed.",
    ]
    for family in catalogue():
        key = f": `{family['key']}`" if family["key"] else ""
        lines += ["", f"## {family['title']}{key}", "", "| Name | Parameters | What it is |"]
        lines.append("|---|---|---|")
        for member in family["members"]:
            parameters = "<br>".join(f"`{signature(p)}`" for p in member["parameters"])
            text = "<br>".join(paragraphs(member)).replace("|", "\\|")
            lines.append(f"| `{member['name']}` | {parameters} | {text} |")
    return "\n".join(lines) + "\n"


def _entry(name: str, summary: str) -> Entry:
    return {"name": name, "summary": summary, "source": None, "parameters": []}


def _component(name: str, cls: Any) -> Entry:
    summary, *rest = (" ".join(part.split()) for part in (inspect.getdoc(cls) or "").split("\n\n"))
    sources = (part.removeprefix(_SOURCE) for part in rest if part.startswith(_SOURCE))
    parameters = [
        {"name": key, "accepts": accepts(hint), "default": defaults(cls).get(key)}
        for key, hint in annotations(cls).items()
    ]
    entry = _entry(name, summary.replace("``", "`"))
    return entry | {"source": next(sources, None), "parameters": parameters}

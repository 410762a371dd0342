"""Results as tables in the terminal."""

from collections import Counter
from collections.abc import Sequence

from rich import box
from rich.table import Column, Table

from byzantine_sim.api.predicting import Prediction
from byzantine_sim.api.results import Result
from byzantine_sim.cli.terminal import Terminal
from byzantine_sim.labels import number, value_label
from byzantine_sim.scenario.catalogue import catalogue, signature
from byzantine_sim.studies import comparison
from byzantine_sim.studies.claims import Claim

_MOST_ROWS = 40
_HEADINGS = {"loss": "loss", "distance_sq": "‖x − x*‖²", "accuracy": "test accuracy"}


def _print(terminal: Terminal, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    columns = (Column(heading, overflow="fold") for heading in headings)
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows[:_MOST_ROWS]:
        table.add_row(*row)
    terminal.out.print(table)
    if len(rows) > _MOST_ROWS:
        terminal.say(f"… and {len(rows) - _MOST_ROWS:,} more, which --json has.")


def show_result(terminal: Terminal, result: Result) -> None:
    if (ranking := comparison.ranking(result)) is not None:
        rows = [[rank.defence, rank.group.text(rank.worst), rank.attack] for rank in ranking]
        worst = f"worst {_HEADINGS[comparison.main_metric(result)]}"
        _print(terminal, ["defence", worst, "under"], rows)
    else:
        groups = comparison.groups(result)
        metrics = [m for m in _HEADINGS if any(group.has(m) for group in groups)]
        rows = []
        for group in groups:
            statuses = Counter(trial.status for trial in group.trials)
            several = len(group.trials) > 1
            status = ", ".join(f"{n} {name}" if several else name for name, n in statuses.items())
            sent, hit = (sum(t.messages[k] for t in group.trials) for k in ("sent", "corrupted"))
            finals = [group.text(group.final(metric)[0]) for metric in metrics]
            labels = map(value_label, group.settings.values())
            rows.append([*labels, status, *finals, f"{hit / sent:.1%}" if sent else "–"])
        median = "median " if len(groups) < len(result.trials) else ""
        headings = [median + _HEADINGS[metric] for metric in metrics]
        _print(terminal, [*groups[0].settings, "status", *headings, "corrupted"], rows)
    terminal.say(comparison.headline(result), "bold")


def show_claims(terminal: Terminal, experiment: str, claims: Sequence[Claim]) -> None:
    rows = [[*claim[:3], "yes" if claim.holds else "NO"] for claim in claims]
    _print(terminal, [f"{experiment}: claim", "test", "measured", "holds"], rows)


def show_prediction(terminal: Terminal, prediction: Prediction) -> None:
    if prediction.trials:
        keys = [key for key in prediction.settings if key != "seed"]
        rows = {
            (
                *(value_label(trial.settings[key]) for key in keys),
                *map(number, (trial.threshold, trial.effective_p)),
                str(trial.f),
                f"{trial.verdict}: {trial.reason}",
            ): None
            for trial in prediction.trials
            if trial.settings.get("seed") == prediction.settings.get("seed")
        }
        _print(terminal, [*keys, "threshold", "effective p", "f", "verdict"], list(rows))
        if "seed" in prediction.settings:
            terminal.say(f"For seed {prediction.settings['seed']}; --json has every seed.")
        return
    terminal.say(f"{prediction.verdict.capitalize()}: {prediction.reason}.", "bold")
    estimated = "" if prediction.effective_p_exact else " (estimated from random draws)"
    facts = [
        ("cos φ", prediction.cos_phi, "the least cosine between the gradient and x − x*"),
        ("threshold", prediction.threshold, "cos φ / (1 + cos φ)"),
        ("p", prediction.p, "link.p"),
        ("effective p", prediction.effective_p, f"the share of overrun rounds{estimated}"),
        ("critical p", prediction.critical_p, "the link.p at which that reaches the threshold"),
        ("f", prediction.f, f"the server withstands {prediction.withstands} bad rows"),
        ("gamma", prediction.gamma, "the theorem's step is gamma / t"),
        ("bound", prediction.bound, "on the expected final ‖x − x*‖², where the theorem holds"),
    ]
    _print(terminal, ["", "value", "meaning"], [[k, number(v), why] for k, v, why in facts])


def show_catalogue(terminal: Terminal) -> None:
    for family in catalogue():
        title = f"{family['title']} ({family['key']})" if family["key"] else family["title"]
        rows = [
            [member["name"], "\n".join(map(signature, member["parameters"])), member["summary"]]
            for member in family["members"]
        ]
        _print(terminal, [title, "parameters", ""], rows)

"""Settings that are valid, and probably not what was meant."""

from collections.abc import Iterator

from byzantine_sim.link.link import Threat
from byzantine_sim.link.stealthy import Mimic
from byzantine_sim.scenario.nesting import Table
from byzantine_sim.scenario.sections import LinkSettings, Settings


def notes(settings: Settings, swept: Table, threat: Threat, count: int) -> Iterator[str]:
    """A setting that is idle in only some trials of a sweep is no mistake."""
    link, workers, scope, usual = settings.link, settings.workers, threat.scope, LinkSettings()

    def unswept(key: str) -> bool:
        return key not in swept and "case" not in swept

    if scope.p == 0 and link.attack != usual.attack and unswept("link.p"):
        yield "link.p is 0, so the attack is never used."
    if scope.name == "fixed" and scope.p > 0 and not scope.fixed_count(count):
        yield f"link.p = {scope.p:g} of {count} fixed links rounds to none."
    if link.burst != usual.burst and scope.name != "markov" and unswept("link.scope"):
        yield 'link.burst has no effect unless link.scope is "markov".'
    if isinstance(threat.attack, Mimic) and threat.attack.worker >= count:
        yield f"There are {count} workers, so mimic takes worker {threat.attack.worker % count}."
    if workers.local_rate and workers.local_steps == 1 and unswept("workers.local_steps"):
        yield "workers.local_rate has no effect with one local step."
    plain_steps = settings.server.optimizer in ("gd", {"name": "gd"})
    if workers.local_steps > 1 and not workers.local_rate and not plain_steps:
        yield (
            "Local steps are plain gradient steps of the server's step size, which may be far too "
            "long for them. Set workers.local_rate."
        )

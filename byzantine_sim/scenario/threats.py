"""From ``[link]`` to a checked threat."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from byzantine_sim.errors import InputError, located
from byzantine_sim.link.attacks import ATTACKS
from byzantine_sim.link.scopes import Scope
from byzantine_sim.link.threat import Threat
from byzantine_sim.link.transit import LINK_STAGES
from byzantine_sim.scenario.components import Built
from byzantine_sim.scenario.learning import Task
from byzantine_sim.scenario.nesting import Table
from byzantine_sim.scenario.sections import LinkSettings, Settings
from byzantine_sim.scenario.stage_keys import stages_in_use
from byzantine_sim.simulation.worker_end import WorkerSpec
from byzantine_sim.theory.theorem import absolute


def threat_of(
    settings: Settings,
    components: Mapping[str, Built],
    task: Task,
    workers: WorkerSpec,
    swept: Table,
) -> Threat:
    link, landscape, attack = settings.link, task.landscape, components["link.attack"]
    if link.direction != "up" and not attack.component.downlink:
        others = ", ".join(name for name, cls in ATTACKS.items() if cls.downlink)
        raise InputError(
            f"link.attack: {attack.name} has no meaning on the downlink, which carries the model "
            f'and not a gradient. Choose from {others}, or set link.direction = "up".'
        )
    if attack.component.needs_optimum and landscape.optimum is None:
        raise InputError(
            f"link.attack: {attack.name} needs a known optimum, and {landscape.why_unknown}. "
            "Choose another attack, such as reverse."
        )
    if link.stop is not None and link.stop < link.start:
        raise InputError(
            f"link.stop is {link.stop:,}, before link.start = {link.start:,}. They are the last "
            "and the first round of the attack."
        )
    if link.stolen_keys and not link.authenticate:
        raise InputError("link.stolen_keys needs link.authenticate = true.")
    return Threat(
        scope=replace(_scope(link, task, swept), start=link.start, stop=link.stop),
        attack=attack.component,
        direction=link.direction,
        network=stages_in_use(LINK_STAGES, link, "link", components),
        authenticate=link.authenticate,
        stolen_keys=_some("link.stolen_keys", link.stolen_keys, range(task.split.count)),
        poisons_always=workers.state_bytes > 0,
        lingers=link.direction != "up" and workers.training.remembers,
    )


def _scope(link: LinkSettings, task: Task, swept: Table) -> Scope:
    p, count = absolute(link.p, task.landscape.geometry.threshold, "link.p"), task.split.count
    always = _some("link.always", link.always, range(count)[::-1])
    if always and (link.scope == "fixed" or link.workers is not None):
        raise InputError(
            "link.always adds links that are always hit to those that are hit at random, and "
            'here none is. Set link.scope to "message", "markov" or "round", or remove one of them.'
        )
    if always and p == 0:
        return Scope("fixed", len(always) / count, link.burst, always)
    if link.workers is None:
        with located("link.burst"):
            return Scope(link.scope, p, link.burst, always=always)
    named = _workers("link.workers", link.workers, count)
    defaults = (link.scope, p) == ("round", 0) and "link.scope" not in swept
    if link.scope != "fixed" and not defaults:
        raise InputError(
            f'link.workers names fixed attackers, and link.scope is "{link.scope}". '
            'Set link.scope = "fixed".'
        )
    if (p or "link.p" in swept) and round(p * count) != len(named):
        raise InputError(
            f"link.workers names {len(named)} of the {count} workers, and link.p = {p:g} means "
            f"{round(p * count)}. Give only one of the two, or set link.p = {len(named) / count:g}."
        )
    return Scope("fixed", len(named) / count, link.burst, named)


def _some(key: str, given: int | list[int], order: range) -> tuple[int, ...]:
    """The workers that are listed, or so many of them in this order."""
    if isinstance(given, list):
        return _workers(key, given, len(order))
    if given > len(order):
        raise InputError(f"{key} is {given}, and there are {len(order)} workers.")
    return tuple(sorted(order[:given]))


def _workers(key: str, listed: list[int], count: int) -> tuple[int, ...]:
    for worker, times in Counter(listed).items():
        if worker >= count:
            raise InputError(f"{key} names worker {worker}, and the workers are 0 to {count - 1}.")
        if times > 1:
            raise InputError(f"{key} names worker {worker} more than once.")
    return tuple(sorted(listed))

"""Each setting at its best values of some keys, chosen without a look at the seed that is scored.

Taking the best of several noisy results would flatter whoever has the most of them. So for each
seed, the values are those with the best median over the other seeds.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from byzantine_sim.labels import value_label
from byzantine_sim.storage.records import Trial
from byzantine_sim.studies.groups import ATTACK, Choice, Group, badness, grouped

Values = dict[str, Any]


def at_their_best(
    trials: Sequence[Trial], candidates: Sequence[Trial], tuned: Sequence[str], metric: str
) -> list[Group]:
    """A defence does not know which attack will come, so it has one choice for all of them."""
    own = grouped(trials, tuned)
    options = [_options(every.trials, tuned) for every in grouped([*trials, *candidates], tuned)]
    defences = [json.dumps({k: v for k, v in g.settings.items() if k != ATTACK}) for g in own]
    places: dict[str, list[int]] = {}
    for place, defence in enumerate(defences):
        places.setdefault(defence, []).append(place)
    best: dict[int, Group] = {}
    for pool in places.values():
        settings, theirs = [own[i] for i in pool], [options[i] for i in pool]
        attacked = _choose(settings, theirs, tuned, metric)
        controls = [[option.control for option in each if option.control] for each in theirs]
        unattacked = _choose(settings, controls, tuned, metric) if controls[0] else None
        for k, (place, group) in enumerate(zip(pool, attacked, strict=True)):
            assert group.choice is not None
            replaced = not own[place].trials[0].settings.keys() & set(tuned)
            choice = group.choice._replace(
                best_control=unattacked[k] if unattacked else None,
                as_written=own[place] if replaced else None,
            )
            best[place] = replace(group, choice=choice)
    return [best[place] for place in range(len(own))]


def _options(trials: Sequence[Trial], tuned: Sequence[str]) -> list[Group]:
    """One group for each combination of values. Where there is a grid, only its values compete."""
    every = grouped(trials)
    values = [_values(option, tuned) for option in every]
    return [
        option
        for option, own in zip(every, values, strict=True)
        if not any(len(other) > len(own) and other | own == other for other in values)
    ]


def _values(option: Group, tuned: Sequence[str]) -> Values:
    return {key: option.settings[key] for key in tuned if key in option.settings}


def _choose(
    settings: Sequence[Group], options: Sequence[Sequence[Group]], tuned: Sequence[str], metric: str
) -> list[Group]:
    """The settings, at the values whose worst median among them is the best."""
    offers = [{json.dumps(_values(o, tuned)): o for o in each} for each in options]
    common = [key for key in offers[0] if all(key in offer for offer in offers)]
    if not common:  # their grids have nothing in common
        pairs = zip(settings, options, strict=True)
        return [_choose([setting], [each], tuned, metric)[0] for setting, each in pairs]

    def pick(seed: int) -> str:
        def worst(key: str) -> tuple[bool, float]:
            others = (_without(offer[key], seed) for offer in offers)
            return max(badness(group.final(metric).median, metric) for group in others)

        return min(
            (k for k in common if any(t.seed == seed for t in offers[0][k].trials)), key=worst
        )

    picks = {trial.seed: pick(trial.seed) for trial in settings[0].trials}
    tried = [_values(offers[0][key], tuned) for key in common]
    values = [tried[common.index(key)] for key in picks.values()]
    edges = list(dict.fromkeys(edge for each in values for edge in _edges(each, tried)))
    return [
        replace(
            setting,
            trials=[next(t for t in offer[key].trials if t.seed == s) for s, key in picks.items()],
            choice=Choice(values, edges),
        )
        for setting, offer in zip(settings, offers, strict=True)
    ]


def _without(group: Group, seed: int) -> Group:
    return replace(group, trials=[trial for trial in group.trials if trial.seed != seed])


def _edges(chosen: Values, tried: Sequence[Values]) -> Iterator[str]:
    """The numbers in ``chosen`` that are the least or greatest tried with the rest of it."""
    own, every = dict(_leaves(chosen)), [dict(_leaves(values)) for values in tried]
    for key, value in own.items():
        numbered = [other for other in every if type(other.get(key)) in (int, float)]
        if type(value) not in (int, float) or len({other[key] for other in numbered}) < 2:
            continue
        line = [other[key] for other in numbered if other | {key: value} == own]
        if value == max(line) or (value == min(line) and value != 0):  # few go below 0
            end = "upper" if value == max(line) else "lower"
            yield f"the best {key}, {value_label(value)}, is at the grid's {end} edge"


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, value

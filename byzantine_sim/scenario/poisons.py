"""From an attack's settings to the poisoning of this data, and to what its success is scored on."""

from functools import partial
from typing import Any

import numpy as np

from byzantine_sim.data import nests
from byzantine_sim.data.dataset import Dataset, Samples
from byzantine_sim.data.pixels import Pixels
from byzantine_sim.errors import InputError, suggestion
from byzantine_sim.link.interception import Poisoner
from byzantine_sim.link.targeted import Label, Targeted
from byzantine_sim.plugins.adapters import PluginTrigger
from byzantine_sim.scenario.components import TRIGGER, Builder, Built
from byzantine_sim.scenario.fields import shown
from byzantine_sim.scenario.learning import Task, Tasks, guarded
from byzantine_sim.simulation.goal import Goal
from byzantine_sim.workers.poisoning import Poisoning, inputs_of, stamp_field
from byzantine_sim.workers.problems.network import Network
from byzantine_sim.workers.triggers import Box, Stamp

_TRIED = 200  # samples, on which a trigger is tried and a Dataset's brightest value is sought


class Poisons:
    def __init__(self, builder: Builder, tasks: Tasks) -> None:
        self._builder, self._tasks = builder, tasks
        self._goals: dict[str, Goal] = {}

    def of(self, attack: Built, task: Task) -> tuple[Poisoning | None, Goal | None]:
        if not isinstance(attack.component, Poisoner):
            return None, None
        if task.classes is None:
            message = f"link.attack: {attack.name} needs classes, and this {task.name} has none."
            if getattr(task.problem, "collate", None) is not None:
                message += (
                    " With problem.collate, each sample must end in a whole-number label, or have "
                    "one in the field that data.label names."
                )
            raise InputError(message)
        if task.against_poisoning:
            raise InputError(
                f"link.attack: {attack.name} changes labels that the loss would never see: "
                f"{task.against_poisoning}."
            )
        # A label that the loss ignores is no class, and stays.
        classes = np.arange(task.classes)
        real = np.delete(classes, task.objective.ignored_classes)
        if not isinstance(attack.component, Targeted):
            classes[real] = real[::-1]
            return Poisoning(classes=classes), None
        key = repr((attack.identity, task.identity["problem"], task.data_key))
        if key not in self._goals:
            self._goals[key] = self._goal(attack, task, real.tolist())
        return self._goals[key].poisoning, self._goals[key]

    def _goal(self, attack: Built, task: Task, real: list[int]) -> Goal:
        aim: Targeted = attack.component
        data = self._tasks.data(task)
        target = _class("target", aim.target, data, real)
        source = None if aim.source is None else _class("source", aim.source, data, real)
        if source == target:
            raise InputError(f"link.attack: source and target are both {shown(aim.target)}.")
        if aim.divided and len(aim.parts) < 2:
            raise InputError(f"link.attack.trigger: {attack.name} needs a list of several parts.")
        if getattr(aim, "trigger", None) == []:
            raise InputError("link.attack.trigger is empty. Without one, use targeted-flip.")
        classes = np.arange(len(data.classes or ()))
        classes[real] = target
        parts = [self._builder.build(TRIGGER, part).component for part in aim.parts]
        with guarded("link.attack.trigger"):
            pixels, field = _pixels(data) if parts else (None, None)
            tensors = isinstance(task.problem, Network)
            poisoning = Poisoning(
                classes=classes,
                source=source,
                parts=tuple(_stamp(part, data, pixels, field, tensors) for part in parts),
                divided=aim.divided,
                random=any(isinstance(part, PluginTrigger) for part in parts),
                share=aim.share,
                once=aim.once,
            )
            if parts:
                _try(poisoning, data)
        wanted = [source] if source is not None else [each for each in real if each != target]
        victims = {
            each.test_role: np.flatnonzero(np.isin(each.test.y if each.test else [], wanted))
            for each in (data, data.validating())
        }
        return Goal(
            poisoning=poisoning,
            target=target,
            victims=victims,
            pixels=pixels,
            nbytes=2 * sum(map(len, victims.values())) * data.train.x[:1].nbytes,
        )


def _class(key: str, label: Label, data: Dataset, real: list[int]) -> int:
    """A class by its label; or by its position, where the labels are not numbers."""
    names = [str(each) for each in data.labels or ()]
    numbers = data.numeric_classes or any(map(str.isdigit, names))
    if str(label) in names:
        index = names.index(str(label))
    elif isinstance(label, int) and 0 <= label < len(names) and not numbers:
        index = label
    else:
        advice = suggestion(str(label), names)
        raise InputError(f"link.attack.{key} is {shown(label)}, which is not a class. {advice}")
    if index not in real:
        raise InputError(f"link.attack.{key} is {shown(label)}, which the loss ignores.")
    return index


def _stamp(
    part: Box | PluginTrigger,
    data: Dataset,
    pixels: Pixels | None,
    field: nests.Field | None,
    tensors: bool,
) -> Stamp:
    if isinstance(part, PluginTrigger):
        return part if data.lazy else partial(part.on_row, as_tensor=tensors)
    if pixels is None:
        raise ValueError(
            "a box needs images of one size, and these samples are not such. Give a function that "
            'stamps one sample, as in trigger = "my_module:stamp".'
        )
    stamp = part.stamp(pixels)
    return stamp if field is None else partial(stamp_field, stamp, field)


def _pixels(data: Dataset) -> tuple[Pixels | None, nests.Field | None]:
    """Find the samples' pixels. Of several inputs, also say which is the only image."""
    if not data.lazy:
        return data.pixels or Pixels.of(data.train.x), None
    inputs = inputs_of(_some(data.train))
    if not (fields := nests.fields(inputs[0])):
        return _pixels_of(inputs), None
    if any(nests.fields(each) != fields for each in inputs):
        return None, None
    found = [(_pixels_of([each[field] for each in inputs]), field) for field in fields]
    images = [(pixels, field) for pixels, field in found if pixels is not None]
    return images[0] if len(images) == 1 else (None, None)


def _pixels_of(inputs: list[Any]) -> Pixels | None:
    shapes = {getattr(each, "shape", None) for each in inputs}
    return Pixels.of(np.stack(inputs)) if len(shapes) == 1 and None not in shapes else None


def _try(poisoning: Poisoning, data: Dataset) -> None:
    clean = _some(data.train)
    before, after = (nests.leaves(inputs_of(each)) for each in (clean, poisoning.of_all(clean)))
    if len(before) == len(after) and all(map(np.array_equal, before, after)):
        raise ValueError(f"it changes none of the {len(clean)} samples on which it was tried.")


def _some(samples: Samples) -> Samples:
    return samples.take(np.unique(np.linspace(0, len(samples) - 1, _TRIED).astype(int)))

"""Describes a plug-in's attributes with arrays, text and containers, so that none is pickled.

Modules, optimizers and other plain objects are described by their attributes. No code is saved.
A function, a class or an object that the plug-in was made with is named by its *place*, such as
``/_modules/net``, and is taken from the same place in a new copy of the plug-in. An object that
was made later is named by its class.

A description is a number, a text, None, or a tuple ``(kind, place, content)``. Whatever is met a
second time is described by its number, so a parameter stays the one that its optimizer holds.
"""

import enum
import importlib
import inspect
import sys
import weakref
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from functools import cached_property, partial, reduce
from pathlib import PurePath
from types import MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from byzantine_sim.errors import PluginError
from byzantine_sim.numerics.layers import Layer
from byzantine_sim.plugins.fingerprint import classes_reached
from byzantine_sim.plugins.own_copies import slots_of

Places: TypeAlias = dict[str, Any]

_ATOMS = (type(None), bool, int, float, str)
_MAPPINGS = (dict, OrderedDict, Counter, defaultdict)
_SEQUENCES = (list, set, deque)
_BY_NAME: dict[str, Any] = {
    kind.__name__: kind
    for kind in (*_MAPPINGS, *_SEQUENCES, tuple, int, float, slice, Layer, SimpleNamespace)
}
# What is taken from a new copy as it is, apart from any parts that it has.
_CONSTANTS = (
    *(type, ModuleType, partial, np.ufunc, weakref.ref),
    *(enum.Enum, PurePath, bytes, complex, range, frozenset, np.dtype),
)


class UnpackableError(Exception):
    def __init__(self, value: Any) -> None:
        self.value = value


def places_in(attributes: dict[str, Any]) -> Places:
    """Everything that can be reached from these attributes, by its place."""
    places: Places = {}
    seen: set[int] = set()
    pending = deque((f"/{name}", value) for name, value in attributes.items())
    while pending:
        place, value = pending.popleft()
        if type(value) not in _ATOMS and id(value) not in seen:
            seen.add(id(value))
            places[place] = value
            pending.extend((f"{place}/{label}", part) for label, part in _parts(value))
    return places


def packed(attributes: dict[str, Any], owner: Any, originals: Places, template: Any) -> Any:
    """Describe the attributes of ``owner``, which is a copy of ``template`` and at first held the
    ``originals``. Return None if a checkpoint can hold the attributes as they are.
    """
    packer = _Packer(owner, originals, template)
    try:
        description = packer.describe(attributes)
    except RecursionError:
        raise UnpackableError(owner) from None
    return description if packer.needed else None


def unpacked(description: Any, owner: Any, originals: Places, template: Any) -> dict[str, Any]:
    """The attributes for ``owner``, a new copy of ``template``. Its ``originals`` are reused."""
    attributes: dict[str, Any] = _Unpacker(owner, originals, template).build(description)
    return attributes


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    """What a container or an object holds, each with a label that is the same in every copy."""
    if type(value) in _MAPPINGS:
        items = enumerate(value.items())
        return [(key if type(key) is str else i, item) for i, (key, item) in items]
    if type(value) in (list, tuple, deque):
        return enumerate(value)
    if type(value) is partial:
        return [("func", value.func), *enumerate(value.args), *value.keywords.items()]
    if type(value) is MethodType:
        return [("self", value.__self__)]
    return _attributes(value).items() if _is_plain(type(value)) else ()


def _is_plain(kind: type[Any]) -> bool:
    """Whether an object of this class is no more than its ``__dict__``."""
    if kind is SimpleNamespace or _is_torchs(kind):
        return not slots_of(kind)
    special = {"__new__", "__reduce__", "__reduce_ex__", "__deepcopy__"}
    bases = [base for base in kind.__mro__ if base is not object]
    ordinary = all(special.isdisjoint(vars(base)) for base in bases) and not slots_of(kind)
    return ordinary and any("__weakref__" in vars(base) for base in bases)


def _is_torchs(kind: type[Any]) -> bool:
    if (torch := sys.modules.get("torch")) is None:
        return False
    return issubclass(
        kind, torch.nn.Module | torch.optim.Optimizer | torch.optim.lr_scheduler.LRScheduler
    )


def _attributes(value: Any) -> dict[str, Any]:
    attributes = dict(vars(value))
    torch = sys.modules.get("torch")
    is_optimizer = torch is not None and isinstance(value, torch.optim.Optimizer)
    if is_optimizer and hasattr(attributes.get("step"), "__wrapped__"):
        del attributes["step"]  # a scheduler's wrapper, which only serves one of its warnings
    return attributes


class _Classes:
    """Finds the class of an object that a plug-in has made, by a name from a checkpoint."""

    def __init__(self, template: Any) -> None:
        self._template = template

    @staticmethod
    def name_of(kind: type[Any]) -> str:
        if _BY_NAME.get(kind.__name__) is kind:
            return str(kind.__name__)
        return f"{kind.__module__}:{kind.__qualname__}"

    def named(self, name: str) -> Any:
        """None unless it is a container, a class that the plug-in's code names, or torch's kind."""
        if name in _BY_NAME:
            return _BY_NAME[name]
        if name in self._reached:
            return self._reached[name]
        module, _, qualified = name.partition(":")
        try:
            kind = reduce(getattr, qualified.split("."), importlib.import_module(module))
        except (ImportError, AttributeError):
            return None
        return kind if inspect.isclass(kind) and _is_torchs(kind) else None

    @cached_property
    def _reached(self) -> dict[str, type]:
        return {self.name_of(kind): kind for kind in classes_reached(type(self._template))}


class _Packer:
    def __init__(self, owner: Any, originals: Places, template: Any) -> None:
        self._places = {id(value): place for place, value in originals.items()}
        self._classes = _Classes(template)
        self._met: dict[int, tuple[int, Any]] = {id(owner): (0, owner)}
        self.needed = False

    def describe(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS or isinstance(value, np.generic):
            return value
        if kind is tuple:
            return "tuple", None, self._each(value)
        if kind in (Layer, slice):
            self.needed = True
            fields = value if kind is Layer else (value.start, value.stop, value.step)
            return kind.__name__, None, self._each(fields)
        if id(value) in self._met:
            self.needed = True
            return "again", None, self._met[id(value)][0]
        self._met[id(value)] = len(self._met), value
        place = self._places.get(id(value))
        if kind is np.random.Generator or (kind is np.ndarray and not value.dtype.hasobject):
            return "as it is", place, value
        if kind in _MAPPINGS:
            factory = self.describe(getattr(value, "default_factory", None))
            return kind.__name__, place, [factory, self._each(value), self._each(value.values())]
        if kind in _SEQUENCES:
            items = self._each(value)
            return kind.__name__, place, (deque(items, value.maxlen) if kind is deque else items)
        self.needed = True
        return self._special(value, place)

    def _each(self, values: Iterable[Any]) -> list[Any]:
        return [self.describe(value) for value in values]

    def _special(self, value: Any, place: str | None) -> Any:
        kind = type(value)
        if "torch" in sys.modules:
            from byzantine_sim.plugins import tensor_packing

            if (fields := tensor_packing.fields_of(value, place is not None)) is not None:
                return "torch", place, self._each(fields)
        # Attacks that search the server's state for its centres do not look into a deque. So
        # they find the same arrays here as in the live state, where they do not look into objects.
        if _is_plain(kind):
            name = self._classes.name_of(kind)
            if place is not None or self._classes.named(name) is kind:
                return "object", place, deque([name, self.describe(_attributes(value))])
        elif place is not None and (inspect.isroutine(value) or isinstance(value, _CONSTANTS)):
            return "original", place, deque(self._each(part for _, part in _parts(value)))
        elif kind is type and self._classes.named(name := self._classes.name_of(value)) is value:
            return "class", None, name
        raise UnpackableError(value)


class _Unpacker:
    def __init__(self, owner: Any, originals: Places, template: Any) -> None:
        self._originals, self._classes = originals, _Classes(template)
        self._met: list[Any] = [owner]

    def build(self, description: Any) -> Any:
        if type(description) is not tuple:
            return description
        kind, place, content = description
        if kind == "tuple":
            return tuple(self._each(content))
        if kind in ("Layer", "slice"):
            return _BY_NAME[kind](*self._each(content))
        if kind == "again":
            return self._met[content]
        number, original = len(self._met), self._originals.get(place)
        # It is known by its number before it is filled, since its parts may refer back to it.
        self._met.append(value := self._shell(kind, original, content))
        if kind == "torch":
            from byzantine_sim.plugins import tensor_packing

            value = self._met[number] = tensor_packing.built(self._each(content), original)
        elif kind == "object":
            attributes = self.build(content[1])
            vars(value).clear()
            vars(value).update(attributes)
        elif kind == "original":
            self._each(content)
        elif type(value) in _MAPPINGS:
            factory, keys, items = self.build(content[0]), *map(self._each, content[1:])
            value.clear()
            for key, item in zip(keys, items, strict=True):
                value[key] = item
            if factory is not None:
                value.default_factory = factory
        elif type(value) in _SEQUENCES:
            items = self._each(content)
            value.clear()
            (value.update if type(value) is set else value.extend)(items)
        return value

    def _each(self, descriptions: Iterable[Any]) -> list[Any]:
        return [self.build(description) for description in descriptions]

    def _shell(self, kind: str, original: Any, content: Any) -> Any:
        """The value before its parts are put in. The plug-in's functions may refer to the original,
        so that is used where there is one.
        """
        if kind in ("original", "torch"):
            return original
        if kind == "as it is":
            return _refilled(original, content)
        if kind == "class":
            return self._class(content)
        if kind == "object":
            # A lazy layer changes its class when it is first called.
            if original is not None and self._classes.name_of(type(original)) == content[0]:
                return original
            cls = self._class(content[0])
            return cls.__new__(cls)
        if original is not None:
            return original
        return deque(maxlen=content.maxlen) if kind == "deque" else _BY_NAME[kind]()

    def _class(self, name: str) -> Any:
        if (kind := self._classes.named(name)) is None:
            raise PluginError(f"The plug-in's saved state holds a {name}, which cannot be found.")
        return kind


def _refilled(original: Any, saved: Any) -> Any:
    if isinstance(original, np.random.Generator):
        original.bit_generator.state = saved.bit_generator.state
        return original
    if original is None or (original.shape, original.dtype) != (saved.shape, saved.dtype):
        return saved
    original[...] = saved
    return original

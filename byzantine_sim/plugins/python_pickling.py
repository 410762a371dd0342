"""How ordinary features of Python reach other processes, where cloudpickle fails on them."""

import enum
import functools
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from byzantine_sim.plugins.loading import is_own

_CACHE = type(functools.cache(len))
_DISPATCHER_CODE = functools.singledispatch(len).__code__  # type: ignore[attr-defined]


def reduced(thing: Any) -> Any:
    """For ``reducer_override``. NotImplemented leaves the object to pickle."""
    kind = type(thing)
    # A module with a class of its own, such as torch.backends.cudnn.
    if issubclass(kind, ModuleType) and kind is not ModuleType:
        names = [name for name, module in list(sys.modules.items()) if module is thing]
        return (importlib.import_module, (names[0],)) if names else NotImplemented
    if kind is functools.cached_property:  # which holds a lock on Python 3.11
        return kind, (thing.func,), {"attrname": thing.attrname}
    if kind is functools.singledispatchmethod:
        return _dispatching, (kind, thing.func, dict(thing.dispatcher.registry))
    # Pickle would send only this one's name, and the other process may lack the user's module.
    if kind is _CACHE and is_own(thing):
        return _cached, (thing.__wrapped__, thing.cache_parameters())
    if kind is type(reduced) and thing.__code__ is _DISPATCHER_CODE and is_own(thing):
        return _dispatching, (functools.singledispatch, thing.__wrapped__, dict(thing.registry))
    return NotImplemented


def with_member_attributes(kind: Any, recipe: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add to cloudpickle's recipe for an enum what its ``__init__`` has set on the members."""
    make, arguments, state, _, _, set_state = recipe
    attributes = {
        name: {k: v for k, v in vars(member).items() if not k[0] == k[-1] == "_"}
        for name, member in kind.__members__.items()
    }
    return make, arguments, (set_state, state, attributes), None, None, _fill_enum


def _fill_enum(kind: type[enum.Enum], saved: tuple[Any, ...]) -> None:
    set_state, state, attributes = saved
    set_state(kind, state)
    for name, own in attributes.items():
        vars(getattr(kind, name)).update(own)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _dispatching(decorator: Any, function: Any, registry: dict[type, Any]) -> Any:
    dispatcher = decorator(function)
    for kind, implementation in registry.items():
        dispatcher.register(kind, implementation)
    return dispatcher

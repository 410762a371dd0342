"""Copies of a user's object that share no state with it."""

import copy
import inspect
import sys
from contextlib import suppress
from functools import partial
from types import MemberDescriptorType, MethodType
from typing import Any

import numpy as np


def is_module(thing: Any) -> bool:
    return (torch := sys.modules.get("torch")) is not None and isinstance(thing, torch.nn.Module)


def has_attributes(thing: Any) -> bool:
    """Whether it is an object that may keep state, as opposed to a function."""
    if inspect.isroutine(thing) or inspect.isclass(thing) or isinstance(thing, partial | np.ufunc):
        return False
    return hasattr(thing, "__dict__") or bool(slots_of(type(thing)))


def slots_of(kind: type[Any]) -> tuple[str, ...]:
    if not hasattr(kind, "__slots__"):
        return ()
    return tuple(
        name
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
    )


def attributes_of(thing: Any) -> dict[str, Any]:
    slots = {name: getattr(thing, name) for name in slots_of(type(thing)) if hasattr(thing, name)}
    return {**getattr(thing, "__dict__", {}), **slots}


def set_attributes(thing: Any, attributes: dict[str, Any]) -> None:
    """Set them without the object's own ``__setattr__``, which a module or a frozen class has."""
    slots = slots_of(type(thing))
    for name, value in attributes.items():
        if name in slots:
            object.__setattr__(thing, name, value)
        else:
            vars(thing)[name] = value


def own_copy(thing: Any, but_for: dict[str, Any] | None = None) -> Any:
    """A deep copy. It shares the functions that the object holds, except its own methods.

    ``but_for`` are attributes that the copy gets in place of the original's.
    """
    given = but_for or {}
    if is_module(thing):
        from byzantine_sim.workers.problems.pytorch.copying import copied

        own = copied(thing)
    else:
        own = copy.copy(thing)
        changeable = {
            name: value
            for name, value in attributes_of(thing).items()
            if name not in given and (not inspect.isroutine(value) or _is_method(value, thing))
        }
        set_attributes(own, copy.deepcopy(changeable, {id(thing): own}))
    set_attributes(own, given)
    return own


def closest_copy(thing: Any) -> Any:
    """A copy of any plug-in, which shares only the attributes that cannot be copied, such as an
    open file.
    """
    if isinstance(thing, partial):
        return partial(closest_copy(thing.func), *thing.args, **thing.keywords)
    if isinstance(thing, MethodType):
        return MethodType(thing.__func__, closest_copy(thing.__self__))
    if not has_attributes(thing) or inspect.ismodule(thing):
        return thing
    with suppress(Exception):
        return own_copy(thing)
    shared = {name: value for name, value in attributes_of(thing).items() if not _copies(value)}
    with suppress(Exception):
        return own_copy(thing, shared)
    return thing


def _copies(value: Any) -> bool:
    with suppress(Exception):
        copy.deepcopy(value)
        return True
    return False


def _is_method(value: Any, thing: Any) -> bool:
    return isinstance(value, MethodType) and value.__self__ is thing

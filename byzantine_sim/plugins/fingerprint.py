"""A digest of a plug-in's code and values, so that a changed plug-in is a different trial.

It follows what the code refers to, as far as that is the user's own. Comments, line numbers and
folders do not count. Trial identities in run folders depend on it, so its output must not change.
"""

import functools
import hashlib
import inspect
import sys
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from byzantine_sim.plugins.loading import is_users

_BOOKKEEPING = ("__module__", "__dict__", "__weakref__", "__doc__", "__slotnames__", "_abc_impl")


def fingerprint(thing: Any) -> str:
    digest, seen, pending = hashlib.sha256(), {}, [thing]
    while pending:
        item = pending.pop()
        if isinstance(item, str | bytes | int | float | complex | None | np.generic):
            digest.update(repr(item).encode())
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            digest.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        elif id(item) not in seen or isinstance(item, tuple):
            seen[id(item)] = item  # kept alive, so that its id is not used again
            digest.update(type(item).__name__.encode())
            pending.extend(_parts(item))
    return digest.hexdigest()[:16]


def _parts(item: Any) -> list[Any]:
    if isinstance(item, dict):
        return [*item.keys(), *item.values()]
    if isinstance(item, list | tuple | deque):
        return [len(item), *item]
    if isinstance(item, set | frozenset):
        return sorted(map(fingerprint, item))
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, staticmethod | classmethod | property):
        return [item.fget if isinstance(item, property) else item.__func__]
    if isinstance(item, ModuleType):
        return [item.__name__]
    if inspect.isclass(item) or inspect.isroutine(item) or isinstance(item, np.ufunc):
        return _definition(item)
    if isinstance(item, np.random.Generator):
        return [item.bit_generator.state]
    if (torch := sys.modules.get("torch")) and isinstance(item, torch.Tensor):
        if torch.nn.parameter.is_lazy(item):
            return []
        return [item.detach().cpu().double().numpy(), item.requires_grad]
    if hasattr(item, "__array__"):
        array = np.asarray(item)
        return [array.tolist() if array.dtype.hasobject else array]
    if _is_own(type(item)) or callable(item):
        return [type(item), getattr(item, "__dict__", None)]
    return [type(item)]  # a library's logger, lock or open file is no part of the result


def _is_own(item: Any) -> bool:
    module = getattr(item, "__module__", None) or "builtins"
    return module not in sys.modules or is_users(sys.modules[module])


def _definition(item: Any) -> list[Any]:
    if not _is_own(item):
        return [getattr(item, "__qualname__", item.__name__)]
    if inspect.isclass(item):
        return [item.__bases__, {k: v for k, v in vars(item).items() if k not in _BOOKKEEPING}]
    if not isinstance(item, FunctionType):
        return [getattr(item, "__wrapped__", None)]
    names = sorted(set(_names(item.__code__)))
    used = {name: item.__globals__[name] for name in names if name in item.__globals__}
    modules = [
        value for value in used.values() if isinstance(value, ModuleType) and is_users(value)
    ]
    members = [vars(module)[name] for module in modules for name in names if name in vars(module)]
    cells = [cell.cell_contents for cell in item.__closure__ or ()]
    return [item.__code__, item.__defaults__, item.__kwdefaults__, used, members, cells]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)

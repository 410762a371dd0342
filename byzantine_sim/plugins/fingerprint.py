"""A digest of a plug-in's code and values, so that a changed plug-in is a different trial.

It follows what the code refers to, as far as that is the user's own. Comments, line numbers and
folders do not count. Trial identities in run folders depend on it, so its output must not change.
"""

import functools
import hashlib
import inspect
import io
import re
import sys
import zipfile
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from byzantine_sim.plugins.loading import is_users

_BOOKKEEPING = ("__module__", "__dict__", "__weakref__", "__doc__", "__slotnames__", "_abc_impl")


def fingerprint(thing: Any) -> str:
    digest, pending = hashlib.sha256(), [thing]
    seen: dict[int, tuple[int, Any]] = {}  # holds each item, so that its id is not used again
    while pending:
        item = pending.pop()
        if isinstance(item, str | bytes | int | float | complex | None | np.generic):
            data = repr(item).encode()
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            data = f"{item.dtype}{item.shape}".encode() + item.tobytes()
        elif id(item) in seen and not isinstance(item, tuple):
            data = b"again %d" % seen[id(item)][0]
        else:
            if not isinstance(item, tuple):
                seen[id(item)] = len(seen), item
            parts = _parts(item)
            data = f"{type(item).__name__} of {len(parts)}".encode()
            pending.extend(parts)
        digest.update(b"%d:" % len(data) + data)
    return digest.hexdigest()[:16]


def _parts(item: Any) -> list[Any]:
    if isinstance(item, dict):
        return [*item.keys(), *item.values()]
    if isinstance(item, list | tuple | deque):
        return list(item)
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
        if item.layout != torch.strided:
            sparse = item.detach().to_sparse().coalesce()
            return [sparse.indices(), sparse.values(), tuple(item.shape), item.requires_grad]
        return [item.detach().cpu().double().numpy(), item.requires_grad]
    if torch and isinstance(item, torch.jit.ScriptModule):
        return _scripted(item)
    try:  # whatever pickle would save of it
        reduced = item.__reduce_ex__(4)
    except Exception:
        return [type(item), getattr(item, "__dict__", None)]  # a lock or an open file has no value
    if isinstance(reduced, str):
        return [reduced, getattr(item, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _scripted(module: Any) -> list[Any]:
    """Its values are held in C++, and its code is not Python's."""
    from byzantine_sim.plugins.torch_pickling import saved_script

    with zipfile.ZipFile(io.BytesIO(saved_script(module))) as archive:
        code = [archive.read(name) for name in archive.namelist() if name.endswith(".py")]
    # Classes of one name are told apart by a count of all that the process has compiled.
    texts = {re.sub(rb"\.___torch_mangle_\d+", b"", text) for text in code}
    layers = [(name, layer.training) for name, layer in module.named_modules()]
    return [sorted(texts), layers, dict(module.state_dict(keep_vars=True))]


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

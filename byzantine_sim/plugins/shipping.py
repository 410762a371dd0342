"""Sends objects to other processes together with the user's code that they need."""

import enum
import io
import marshal
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle

from byzantine_sim.errors import InputError
from byzantine_sim.plugins import python_pickling, torch_settings
from byzantine_sim.plugins.loading import is_users


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle drops the file name, which tracebacks need
            return marshal.loads, (marshal.dumps(thing),)
        if (recipe := python_pickling.reduced(thing)) is not NotImplemented:
            return recipe
        if "torch" in sys.modules:
            from byzantine_sim.plugins.torch_pickling import reduced

            if (recipe := reduced(thing)) is not NotImplemented:
                return recipe
        recipe = super().reducer_override(thing)
        if isinstance(thing, enum.EnumType) and recipe is not NotImplemented:
            return python_pickling.with_member_attributes(thing, recipe)
        return recipe


class Shipment:
    """Unpickles as the object itself, also on a node that lacks the user's files.

    The process that unpickles it first adopts the sender's torch settings. They travel here
    because Ray unpickles a task's arguments before it runs any of the task's own code.
    """

    def __init__(self, thing: Any) -> None:
        self._settings = torch_settings.current()
        self._payload = pickled(thing)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _received, (self._settings, self._payload)


def pickled(thing: Any) -> bytes:
    """Pickle an object with the user's code that it needs."""
    payload = io.BytesIO()
    already = cloudpickle.list_registry_pickle_by_value()
    modules = {m for name, m in list(sys.modules.items()) if _by_value(name, m, already)}
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(payload).dump(thing)
    except Exception as error:
        raise InputError(
            f"a plug-in, model or Dataset cannot be sent to Ray's processes: {error}. Make "
            'that object inside the function that uses it, or use engine.name = "inline" with '
            "engine.tasks = 1."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return payload.getvalue()


def _received(settings: torch_settings.Settings, payload: bytes) -> Any:
    torch_settings.adopt(settings)
    return cloudpickle.loads(payload)


def _by_value(name: str, module: Any, already: set[str]) -> bool:
    named_rightly = isinstance(module, type(sys)) and vars(module).get("__name__") == name
    return named_rightly and name not in already and is_users(module)

"""Sends objects to other processes together with the user's code that they need."""

import io
import marshal
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle

from byzantine_sim.errors import InputError
from byzantine_sim.plugins.loading import is_users


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle drops the file name, which tracebacks need
            return marshal.loads, (marshal.dumps(thing),)
        if "torch" in sys.modules:
            from byzantine_sim.plugins.torch_pickling import reduced

            if (recipe := reduced(thing)) is not NotImplemented:
                return recipe
        return super().reducer_override(thing)


class Shipment:
    """Unpickles as the object itself, also on a node that lacks the user's files."""

    def __init__(self, thing: Any) -> None:
        self._payload = io.BytesIO()
        already = cloudpickle.list_registry_pickle_by_value()
        modules = {m for name, m in list(sys.modules.items()) if _by_value(name, m, already)}
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(self._payload).dump(thing)
        except Exception as error:
            raise InputError(
                f"a plug-in, model or Dataset cannot be sent to Ray's processes: {error}. Make "
                'that object inside the function that uses it, or use engine.name = "inline" with '
                "engine.tasks = 1."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return cloudpickle.loads, (self._payload.getvalue(),)


def _by_value(name: str, module: Any, already: set[str]) -> bool:
    named_rightly = isinstance(module, type(sys)) and vars(module).get("__name__") == name
    return named_rightly and name not in already and is_users(module)

"""Finds ``"my_module:thing"`` and gives it the parameters that the scenario sets."""

import functools
import importlib
import inspect
import re
import site
import sys
import sysconfig
from collections.abc import Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from byzantine_sim.errors import InputError, describe, suggestion
from byzantine_sim.plugins.isolation import Isolated

REFERENCE = re.compile(r"[\w.]+:[\w.]+")
_INSTALLED = tuple(
    Path(folder).resolve()
    for folder in {
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    }
)


def is_users(module: ModuleType | None) -> bool:
    """Whether a module is the user's own, as opposed to installed on every machine."""
    if module is None or module.__name__.partition(".")[0] == "byzantine_sim":
        return False
    file = vars(module).get("__file__")
    return module.__name__ == "__main__" or (isinstance(file, str) and is_users_file(file))


def is_own(item: Any) -> bool:
    """Whether a class or function is the user's. One that was shipped here has no module."""
    module = getattr(item, "__module__", None) or "builtins"
    return module not in sys.modules or is_users(sys.modules[module])


@functools.cache
def is_users_file(file: str) -> bool:
    path = Path(file)
    installed = "site-packages" in path.parts or any(map(path.resolve().is_relative_to, _INSTALLED))
    return path.is_absolute() and path.suffix == ".py" and not installed


class Loader:
    """Looks in ``folders`` before Python's own path, and remembers what it has handed out."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.folders = [str(folder) for folder in dict.fromkeys(folders)]
        self.used_folders: list[str] = []
        self.loaded: dict[str, Any] = {}

    def load(self, reference: str) -> Any:
        if reference not in self.loaded:
            self.loaded[reference] = self._import(*reference.split(":"))
        return self.loaded[reference]

    def _import(self, module_name: str, attribute: str) -> Any:
        importlib.invalidate_caches()
        self._put_first(module_name.partition(".")[0])
        try:
            thing: Any = importlib.import_module(module_name)
        except (Exception, SystemExit) as error:
            if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(
                f"{error.name}."
            ):
                folders = " or ".join(self.folders)
                raise InputError(f"there is no module {module_name} in {folders}.") from None
            raise InputError(f"importing {module_name} failed:\n{describe(error)}") from error
        for name in attribute.split("."):
            if not hasattr(thing, name):
                public = [other for other in dir(thing) if not other.startswith("_")]
                raise InputError(f"{module_name} has no {attribute}. {suggestion(name, public)}")
            thing = getattr(thing, name)
        return thing

    def _put_first(self, top: str) -> None:
        for folder in self.folders:
            spec = PathFinder.find_spec(top, [folder])
            if spec is None:
                continue
            # Another study's module of the same name must not stand in for this one.
            earlier = sys.modules.get(top)
            if is_users(earlier) and top != "__main__" and vars(earlier)["__file__"] != spec.origin:
                for name in [name for name in sys.modules if name.partition(".")[0] == top]:
                    del sys.modules[name]
            if folder in sys.path:
                sys.path.remove(folder)
            sys.path.insert(0, folder)  # and it stays, for imports inside the plug-in's functions
            if folder not in self.used_folders:
                self.used_folders.append(folder)
            return


def configured(thing: Any, parameters: dict[str, Any], instantiate: bool = True) -> Any:
    """An instance of a class, or a function with its keyword arguments bound."""
    is_class = inspect.isclass(thing)
    if parameters:
        if not callable(thing):
            raise InputError(f"an instance takes no parameters, and {min(parameters)} is given.")
        accepted = inspect.signature(thing).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
            for key in parameters.keys() - accepted.keys():
                raise InputError(f"{key} is not a parameter. {suggestion(key, accepted)}")
    if not (is_class and instantiate):
        return functools.partial(thing, **parameters) if parameters else thing
    try:
        with Isolated("constructor"):  # so that random weights are the same on a resume
            return thing(**parameters)
    except Exception as error:
        raise InputError(f"{thing.__name__} could not be made: {error!r}") from error

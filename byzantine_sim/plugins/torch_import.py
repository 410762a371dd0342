"""Acts at the moment when torch is imported, so that a run without torch need not import it."""

import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_callbacks: list[Callable[[], None]] = []


def after_import(callback: Callable[[], None]) -> None:
    """Call this once torch has been imported, before the ``import`` statement returns.

    Callbacks run in the order in which they were first given, and each runs once.
    """
    if callback not in _callbacks:
        _callbacks.append(callback)
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)


class _Finder:
    """Leaves the finding of torch to Python's other finders, and adds a step to its loading."""

    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "torch":
            return None
        specs = (each.find_spec(name, path, target) for each in sys.meta_path if each is not cls)
        spec = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def load_and_tell(module: ModuleType) -> None:
            load(module)
            if module.__name__ == name and cls in sys.meta_path:
                sys.meta_path.remove(cls)
                while _callbacks:
                    _callbacks.pop(0)()

        spec.loader.exec_module = load_and_tell  # type: ignore[method-assign]
        return spec

"""What a plug-in object remembers between the rounds of one trial."""

import copy
import inspect
import pickle
from typing import Any

from byzantine_sim.plugins import packing
from byzantine_sim.plugins.own_copies import attributes_of, is_module, own_copy, set_attributes
from byzantine_sim.plugins.shipping import pickled

# No attribute can have these names.
_PACKED, _UNSAVED, _WHOLE = "(packed)", "(cannot be saved)", "(whole object)"


class Memory(dict[str, Any]):
    """A trial's own copy of a plug-in object, which is ``own``, and its attributes as a dict.

    State is deep-copied or pickled on its way to a checkpoint, a rehearsal or another process.
    Both give a plain dict here, in which modules and optimizers have become arrays. So a round
    pays nothing for that conversion. Pass such a dict as ``saved`` to go on from it.
    """

    def __init__(self, thing: Any, saved: dict[str, Any] | None = None) -> None:
        attributes = dict(saved or {})
        packed, whole = attributes.pop(_PACKED, None), attributes.get(_WHOLE)
        self._thing = thing
        if whole is None:
            self.own = own_copy(thing, attributes)
        else:
            self.own, attributes = whole.module, whole
        # Functions that the object was made with need no saving. Any that it makes later do.
        self._made_with = {
            name: value
            for name, value in attributes_of(self.own).items()
            if inspect.isroutine(value) and name not in attributes
        }
        self.refresh()
        self._originals = {} if attributes else packing.places_in(self)
        if packed is not None:
            attributes = packing.unpacked(packed, self.own, self._originals, thing)
            set_attributes(self.own, attributes)
        if saved is not None:
            for name in self.keys() - attributes.keys():  # the plug-in had deleted these
                object.__delattr__(self.own, name)
            self.refresh()

    def refresh(self) -> None:
        """Take in the attributes as they are after a call."""
        self.clear()
        self.update(attributes_of(self.own))
        for name, function in self._made_with.items():
            if self.get(name) is function:
                del self[name]

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return copy.deepcopy(self._saved(), memo)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return dict, (self._saved(),)

    def _saved(self) -> dict[str, Any]:
        try:
            packed = packing.packed(dict(self), self.own, self._originals, self._thing)
        except packing.UnpackableError as error:
            if not is_module(self.own):
                return dict(self)
            # No file can hold this. The checkpoint's warning names the first entry that it meets.
            return {_UNSAVED: _stand_in(type(error.value).__name__), _WHOLE: _Whole(self.own)}
        return dict(self) if packed is None else {_PACKED: packed}


def _stand_in(name: str) -> object:
    """An empty object of a class with this name. Unlike the real one, it can always be copied."""
    return type(name, (), {"__reduce__": lambda self: (_stand_in, (name,))})()


class _Whole(dict[str, Any]):
    """A module that no checkpoint can hold, on its way to a rehearsal or another process."""

    def __init__(self, module: Any) -> None:
        super().__init__(vars(module))
        self.module = module

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Whole":
        return _Whole(own_copy(self.module))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _arrived, (pickled(self.module),)


def _arrived(payload: bytes) -> _Whole:
    return _Whole(pickle.loads(payload))

"""How a round's messages are packed for an actor call.

Ray handles every array in a call by itself, at a cost that small arrays do not repay. So all of a
call becomes one string of bytes, apart from large arrays, which go beside it uncopied.
"""

import pickle
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from byzantine_sim.server.numerics.vectors import Array

Packed: TypeAlias = bytes | tuple[bytes, list[Array]]
_LARGE_BYTES = 2**16


def pack(thing: Any) -> Packed:
    large: list[Array] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if raw.nbytes >= _LARGE_BYTES:
            large.append(np.frombuffer(raw, np.uint8))
        return raw.nbytes < _LARGE_BYTES

    try:
        text = pickle.dumps(thing, 5, buffer_callback=stays_inside)
    except (pickle.PicklingError, AttributeError):  # a plug-in's state, shown to the adversary
        large.clear()
        text = cloudpickle.dumps(thing, 5, buffer_callback=stays_inside)
    return (text, large) if large else text


def unpack(packed: Packed) -> Any:
    text, large = (packed, []) if isinstance(packed, bytes) else packed
    return pickle.loads(text, buffers=large)

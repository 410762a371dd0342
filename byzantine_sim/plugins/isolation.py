"""Makes a call of the user's code give the same bits in any process, at any time."""

import hashlib
import struct
import sys
import threading
from contextlib import AbstractContextManager
from typing import Any

from byzantine_sim.data import draws
from byzantine_sim.plugins import torch_import


class _Calls(threading.local):
    def __init__(self) -> None:
        self.under_way: list[Isolated] = []  # an attack that rehearses calls a rule within its call


_calls = _Calls()


class Isolated:
    """Within ``with Isolated(*key)``, the global generators of Python, NumPy and torch start from
    seeds that depend on the key alone. Torch computes on one thread, with gradients on and without
    autocast, as it does in an actor. Afterwards all of this is as it was.

    Torch is not imported for this. If the code within imports it, it is set up at that moment.
    """

    __slots__ = ("_draws", "_modes", "_torch_before", "_torch_seed")

    def __init__(self, *key: object) -> None:
        # All three use the Mersenne Twister, so with one seed they would draw related numbers.
        digest = hashlib.blake2s(" ".join(map(str, key)).encode(), digest_size=16).digest()
        python, numpy, self._torch_seed = struct.unpack("<QII", digest)
        self._draws = draws.Reseeded(python, numpy)
        self._torch_before: tuple[Any, int] | None = None
        self._modes: list[AbstractContextManager[Any]] = []

    def __enter__(self) -> None:
        self._draws.__enter__()
        if "torch" in sys.modules:
            self._set_up_torch()
        else:
            torch_import.after_import(_catch_up)
        _calls.under_way.append(self)

    def __exit__(self, *error: object) -> None:
        _calls.under_way.pop()
        if self._torch_before is not None:
            torch, (generator, threads) = sys.modules["torch"], self._torch_before
            while self._modes:
                self._modes.pop().__exit__(None, None, None)
            torch.default_generator.set_state(generator)
            if threads != 1:
                torch.set_num_threads(threads)
        self._draws.__exit__()

    def _set_up_torch(self) -> None:
        torch = sys.modules["torch"]
        threads = torch.get_num_threads()
        self._torch_before = torch.default_generator.get_state(), threads
        torch.default_generator.manual_seed(self._torch_seed)
        if threads != 1:
            torch.set_num_threads(1)
        # TorchScript would otherwise rewrite a module's arithmetic after its first few calls.
        self._modes.append(torch.jit.optimized_execution(False))
        if not torch.is_grad_enabled():
            self._modes += torch.inference_mode(False), torch.enable_grad()
        if torch.is_autocast_enabled("cpu"):
            self._modes.append(torch.autocast("cpu", enabled=False))
        for mode in self._modes:
            mode.__enter__()


def _catch_up() -> None:
    for call in _calls.under_way:
        call._set_up_torch()

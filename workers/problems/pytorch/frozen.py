"""Large tensors that do not train. A process holds each once, however many models have it.

Every model gets a copy-on-write clone, which takes memory only if something writes to it, as a
LoRA layer does that merges its weights for evaluation.
"""

import ctypes
import gc
import hashlib
import threading
from contextlib import suppress
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from byzantine_sim.numerics.vectors import Array
from byzantine_sim.workers.problems.base import SharedWeight

_LEAST_BYTES = 2**14
_CHUNK_BYTES = 2**16


class Frozen(SharedWeight):
    """One tensor's values, known by their ``digest``. Make one with `of`."""

    _held: ClassVar["WeakValueDictionary[str, Any]"] = WeakValueDictionary()
    _lock = threading.Lock()

    def __init__(self, digest: str, values: Tensor) -> None:
        self.digest = digest
        self._values = {"cpu": values}

    @classmethod
    def of(cls, tensor: Tensor) -> Self:
        values = tensor.detach().cpu()
        digest = _digest(values)
        with cls._lock:
            frozen: Self | None = cls._held.get(digest)
            if frozen is None:
                frozen = cls._held[digest] = cls(digest, lazy_clone(values))
        return frozen

    def tensor(self, device: str = "cpu") -> Tensor:
        """A copy of the values, which is the caller's to change."""
        with self._lock:
            if device not in self._values:
                self._values[device] = self._values["cpu"].to(device)
            return lazy_clone(self._values[device])

    def values(self) -> Array | Tensor:
        return plain_values(self.tensor())

    def __reduce__(self) -> tuple[Any, ...]:
        values = self._values["cpu"].clone()  # pickling the tensor itself would end its sharing
        memory = torch.empty(0, dtype=torch.uint8).set_(values.untyped_storage()).numpy()
        return _arrived, (self.digest, memory, values.dtype, tuple(values.shape), values.stride())


def _arrived(
    digest: str, memory: Array, dtype: torch.dtype, shape: tuple[int, ...], strides: tuple[int, ...]
) -> Frozen:
    with Frozen._lock:
        frozen: Frozen | None = Frozen._held.get(digest)
        if frozen is None:
            values = torch.tensor(memory).view(dtype).as_strided(shape, strides)
            frozen = Frozen._held[digest] = Frozen(digest, values)
    return frozen


def is_worth_sharing(tensor: Any) -> bool:
    """Whether it is an ordinary large tensor that does not train."""
    ordinary = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    ordinary = ordinary and not (tensor.is_quantized or tensor.is_meta or tensor.is_nested)
    return ordinary and not tensor.requires_grad and tensor.nbytes >= _LEAST_BYTES


def plain_values(tensor: Tensor) -> Array | Tensor:
    """A dense tensor as a run folder holds it: as an array, unless NumPy lacks its type."""
    tensor = tensor.contiguous()
    return tensor if tensor.dtype == torch.bfloat16 else tensor.numpy()


def lazy_clone(tensor: Tensor) -> Tensor:
    """As ``clone``, but the memory is copied only once either tensor is written to.

    Memory that cannot be resized may also be a NumPy array's or a file's, and is copied at once.
    """
    with suppress(RuntimeError, AttributeError, NotImplementedError):
        if type(tensor) is Tensor and tensor.untyped_storage().resizable():
            return torch._lazy_clone(tensor)
    return tensor.clone()


def is_unwritten(tensor: Tensor) -> bool:
    """Whether it is a lazy clone that is known to have its first values still."""
    return bool(getattr(torch._C, "_is_cow_tensor", lambda _: False)(tensor))


def release_memory() -> None:
    """Free the models that nothing refers to, and hand their memory back to the system.

    glibc would keep it for the thread that used it, where a run's other threads cannot reuse it.
    """
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)


def _digest(values: Tensor) -> str:
    digest = hashlib.sha256(f"{values.dtype} {tuple(values.shape)} {values.stride()}".encode())
    flat = values.reshape(-1)
    # Handing NumPy the values themselves would count as writing to them.
    window = torch.empty(_CHUNK_BYTES // flat.element_size(), dtype=flat.dtype, device="cpu")
    for start in range(0, len(flat), len(window)):
        chunk = flat[start : start + len(window)]
        digest.update(window[: len(chunk)].copy_(chunk).view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]

"""The settings of a process that change what torch computes, so that others can adopt them."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from typing import Any, TypeAlias

from byzantine_sim.plugins import torch_import

Settings: TypeAlias = dict[str, Any]

# Attributes below `torch`. Setting one may also set later ones, so the order matters.
_ATTRIBUTES = (
    "utils.deterministic.fill_uninitialized_memory",
    "backends.cudnn.enabled",
    "backends.cudnn.deterministic",
    "backends.cudnn.benchmark",
    "backends.cudnn.allow_tf32",
    "backends.mkldnn.enabled",
    "backends.cuda.matmul.allow_fp16_reduced_precision_reduction",
    "backends.cuda.matmul.allow_bf16_reduced_precision_reduction",
    # Torch 2.4 does not have the rest.
    "backends.mkldnn.deterministic",
    "backends.mkldnn.allow_tf32",
    "backends.cuda.matmul.allow_fp16_accumulation",
    "backends.fp32_precision",
    "backends.cudnn.fp32_precision",
    "backends.cuda.matmul.fp32_precision",
    "backends.cudnn.conv.fp32_precision",
    "backends.cudnn.rnn.fp32_precision",
    "backends.mkldnn.matmul.fp32_precision",
    "backends.mkldnn.conv.fp32_precision",
    "backends.mkldnn.rnn.fp32_precision",
)

_original: Settings = {}  # this process's own, from before it first adopted any
_wanted: Settings = {}


def current() -> Settings:
    """This process's settings. They are empty if it has not imported torch."""
    settings = {}
    if "torch" in sys.modules:
        with warnings.catch_warnings(action="ignore"):
            for name, read, _ in _accessors():
                if (value := _value(read)) is not None:
                    settings[name] = value
    return settings


def adopt(settings: Settings) -> None:
    """Use these settings, now or as soon as torch is imported. Those that are not given go back
    to what they were at first, so that none is left over from an earlier run.
    """
    global _wanted
    _wanted = settings
    if "torch" in sys.modules:
        _apply()
    else:
        torch_import.after_import(_apply)


def _apply() -> None:
    if not _original:
        _original.update(current())
    wanted = _original | _wanted
    with warnings.catch_warnings(action="ignore"):
        for name, read, write in _accessors():
            if name in wanted and _value(read) != wanted[name]:
                write(wanted[name])


def _value(read: Callable[[], Any]) -> Any:
    """None if this torch lacks the setting. Torch also refuses to read an older name for a
    precision once a newer name contradicts it, and then the newer one counts.
    """
    with suppress(AttributeError, RuntimeError):
        return read()
    return None


def _accessors() -> Iterator[tuple[str, Callable[[], Any], Callable[[Any], None]]]:
    """Each setting's name, and the functions that read and write it. Values are plain Python,
    since unpickling a dtype would import torch.
    """
    torch: Any = sys.modules["torch"]
    yield (
        "default dtype",
        lambda: str(torch.get_default_dtype()).removeprefix("torch."),
        lambda name: torch.set_default_dtype(getattr(torch, name)),
    )
    yield (
        "deterministic algorithms",
        lambda: (
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        ),
        lambda pair: torch.use_deterministic_algorithms(pair[0], warn_only=pair[1]),
    )
    # This also covers backends.cuda.matmul.allow_tf32.
    yield "matmul precision", torch.get_float32_matmul_precision, torch.set_float32_matmul_precision

    def read(path: list[str]) -> Any:
        return reduce(getattr, path, torch)

    def write(path: list[str], value: Any) -> None:
        setattr(read(path[:-1]), path[-1], value)

    for name in _ATTRIBUTES:
        yield name, partial(read, name.split(".")), partial(write, name.split("."))

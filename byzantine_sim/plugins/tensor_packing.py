"""Takes tensors and torch's other values apart for `packing`, and puts them together again."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from byzantine_sim.errors import PluginError


def fields_of(value: Any, is_original: bool) -> list[Any] | None:
    """The name of the value's kind, and then its parts. None if it cannot be taken apart.

    A tensor is saved as a view of its storage, so that tensors which share memory still do.
    """
    kind = type(value)
    if kind is torch.dtype:
        return ["dtype", str(value).removeprefix("torch.")]
    if kind is torch.device:
        return ["device", str(value)]
    if kind is torch.Size:
        return ["size", *value]
    if kind is torch.Generator:
        return ["generator", value.device, value.get_state()]
    if kind is torch.UntypedStorage:
        raw = torch.empty(0, dtype=torch.uint8, device=value.device).set_(value)
        return ["storage", value.device, raw.cpu().numpy()]
    if kind not in (Tensor, nn.Parameter) or value.layout != torch.strided:
        return None
    unusual = value.is_quantized or value.is_meta or value.is_conj() or value.is_neg()
    if unusual or (value._backward_hooks and not is_original):
        return None
    view = value.storage_offset(), tuple(value.shape), value.stride()
    role = "parameter" if kind is nn.Parameter else "leaf" if value.is_leaf else "computed"
    gradient = value.grad if value.is_leaf else None
    memory = value.untyped_storage(), value.dtype, view
    return ["tensor", *memory, role, value.requires_grad, gradient, dict(vars(value))]


def built(fields: list[Any], original: Any) -> Any:
    """The value with these fields. If there is an ``original`` in its place, that is reused."""
    kind, *parts = fields
    if kind == "dtype":
        return getattr(torch, parts[0])
    if kind == "device":
        return torch.device(parts[0])
    if kind == "size":
        return torch.Size(parts)
    if kind == "generator":
        return (original or torch.Generator(parts[0])).set_state(parts[1])
    if kind == "storage":
        return torch.tensor(np.asarray(parts[1]), device=parts[0]).untyped_storage()
    return _tensor(original, *parts)


def _tensor(
    original: Any,
    storage: torch.UntypedStorage,
    dtype: torch.dtype,
    view: tuple[Any, ...],
    role: str,
    requires_grad: bool,
    gradient: Tensor | None,
    attributes: dict[str, Any],
) -> Tensor:
    tensor = torch.empty(0, dtype=dtype, device=storage.device).set_(storage, *view)
    if role == "computed":
        tensor.requires_grad_().register_hook(_refuse)  # type: ignore[no-untyped-call]
        return tensor.clone()
    if type(original) is (nn.Parameter if role == "parameter" else Tensor):
        original.requires_grad_(False).data = tensor
        tensor = original
    elif role == "parameter":
        tensor = nn.Parameter(tensor, requires_grad=False)
    tensor.requires_grad_(requires_grad).grad = gradient
    vars(tensor).update(attributes)
    return tensor


def _refuse(gradient: Tensor) -> None:
    raise PluginError(
        "A plug-in took a gradient through a tensor that it computed in an earlier round. "
        "Checkpoints and rehearsals keep such a tensor's values, but not its graph. Call detach() "
        "on what you keep."
    )

"""A stand-in for one CUDA device, for machines that have none.

Its tensors hold real values in ordinary memory, say that they are on ``cuda:0``, and refuse what
CUDA's tensors refuse. The rules are applied to calls of torch's public functions. They are not
applied inside such a call, nor in a backward pass.
"""

import copy
import threading
from contextlib import contextmanager
from functools import wraps

import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function, has_torch_function
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)

_FACTORIES = [
    *("tensor", "as_tensor", "arange", "linspace", "eye", "randperm"),
    *("empty", "zeros", "ones", "full", "rand", "randn", "randint"),
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
]
_RECURRENT = {"lstm", "gru", "rnn_tanh", "rnn_relu"}
_PACKING = {"_pack_padded_sequence", "_pad_packed_sequence"}
# These take tensors on both devices, and a result is where the first argument is.
_ACROSS_DEVICES = {
    *("copy_", "view_as", "expand_as", "reshape_as"),
    *("backward", "_has_compatible_shallow_copy_type"),
}
_DATA = Tensor.data
_GRAD = Tensor.grad
_TO = Tensor.to


class OnGpu(Tensor):
    device = CUDA
    is_cuda = True
    is_cpu = False

    def get_device(self):
        return 0

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            if hasattr(func, "places_its_result") or GPU.is_computing:
                return func(*args, **kwargs)
            if name in ("numpy", "__array__"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy.")
            if name == "__deepcopy__":
                return _deep_copy(*args)
            if torch._C._current_graph_task_id() == -1:  # not in a backward pass
                _check_devices(name, args, kwargs)
            if name in ("backward", "grad"):  # they call the user's hooks and functions
                return _differentiate(func, args, kwargs)
            with GPU.computing():
                result = func(*args, **kwargs)
            _place_result(name, result, args, kwargs)
            return result


class StandIn:
    """The device's own state. Without ``present``, the machine is one that has no GPU."""

    def __init__(self):
        self.present = True
        self._lock = threading.RLock()
        self._thread = None
        self._idle_state = torch.Generator().manual_seed(2**40).get_state()

    @property
    def is_computing(self):
        return self._thread == threading.get_ident()

    @contextmanager
    def computing(self):
        """The CPU's kernels do the work, so its generator holds the GPU's state meanwhile."""
        if self.is_computing:
            yield
            return
        with self._lock:
            self._swap_generators()
            self._thread = threading.get_ident()
            try:
                yield
            finally:
                self._thread = None
                self._swap_generators()

    def require(self):
        if not self.present:
            raise RuntimeError("No CUDA GPUs are available")

    def rng_state(self, cuda):
        with self._lock:
            if cuda == self.is_computing:
                return torch.default_generator.get_state()
            return self._idle_state

    def set_rng_state(self, state, cuda):
        with self._lock:
            if cuda == self.is_computing:
                torch.default_generator.set_state(state)
            else:
                self._idle_state = state

    def seed(self, seed):
        """One seed gives other numbers on the GPU than on the CPU, as it does with CUDA."""
        self.set_rng_state(torch.Generator().manual_seed(seed + 1).get_state(), cuda=True)

    def _swap_generators(self):
        state = torch.default_generator.get_state()
        torch.default_generator.set_state(self._idle_state)
        self._idle_state = state


GPU = StandIn()


def install(monkeypatch):
    """Patch torch for all threads, until ``monkeypatch`` is undone."""
    # Optimizers import this on first use, and it would keep the patched functions for good.
    import torch._dynamo

    def current_device():
        GPU.require()
        return 0

    def get_rng_state(device="cuda"):
        GPU.require()
        return GPU.rng_state(cuda=True)

    def pin_memory(tensor):
        GPU.require()
        return tensor.clone()

    patch = monkeypatch.setattr
    patch(GPU, "present", True)
    for name in _FACTORIES:
        patch(torch, name, _entry_point(name, _factory(getattr(torch, name))))
    for name in "new_empty", "new_zeros", "new_ones", "new_full", "new_tensor":
        patch(Tensor, name, _entry_point(name, _factory(getattr(Tensor, name))))
    patch(Tensor, "to", _entry_point("to", _to))
    patch(Tensor, "cuda", _entry_point("cuda", lambda tensor, *_, **__: _to(tensor, CUDA)))
    patch(Tensor, "cpu", _entry_point("cpu", lambda tensor: _to(tensor, "cpu")))
    patch(Tensor, "type_as", _entry_point("type_as", _to))
    patch(Tensor, "pin_memory", _entry_point("pin_memory", pin_memory))
    patch(Tensor, "data", property(_DATA.__get__, _set_data))
    patch(Tensor, "grad", property(_GRAD.__get__, _entry_point("__set__", _set_grad)))
    patch(torch, "get_rng_state", lambda: GPU.rng_state(cuda=False))
    patch(torch, "set_rng_state", lambda state: GPU.set_rng_state(state, cuda=False))
    patch(torch.cuda, "is_available", lambda: GPU.present)
    patch(torch.cuda, "current_device", current_device)
    patch(torch.cuda, "manual_seed", GPU.seed)
    patch(torch.cuda, "manual_seed_all", GPU.seed)
    patch(torch.cuda, "get_rng_state", get_rng_state)
    patch(torch.cuda, "set_rng_state", lambda state, device=0: GPU.set_rng_state(state, cuda=True))
    # With these, torch's own layers and optimizers would call on CUDA's libraries.
    patch(torch.cuda, "is_current_stream_capturing", lambda: False)
    patch(torch.backends.cudnn, "is_acceptable", lambda tensor: False)
    if hasattr(torch, "accelerator"):
        patch(torch.accelerator, "current_accelerator", lambda check_available=False: None)
    return GPU


def _entry_point(name, implementation):
    """A TorchFunctionMode sees the call first, as it does with the function that is replaced."""

    @wraps(implementation)
    def function(*args, **kwargs):
        if has_torch_function((None, *args)):
            return handle_torch_function(function, args, *args, **kwargs)
        return implementation(*args, **kwargs)

    function.__name__ = name
    function.places_its_result = True
    return function


def _factory(original):
    def make(*args, device=None, **kwargs):
        source = args[0] if args else None
        if original.__name__ == "as_tensor" and isinstance(source, Tensor):
            return _to(original(*args, **kwargs), device or source.device)
        if not (isinstance(source, OnGpu) if device is None else _names_gpu(device)):
            return original(*args, device=device, **kwargs)
        GPU.require()
        with GPU.computing():
            return _mark(original(*args, **kwargs))

    return make


def _to(tensor, *args, copy=False, **kwargs):
    device, dtype, _, _ = torch._C._nn._parse_to(*args, **kwargs)
    if args and isinstance(args[0], OnGpu):
        device = CUDA
    to_gpu = isinstance(tensor, OnGpu) if device is None else _names_gpu(device)
    if to_gpu:
        GPU.require()
    result = _TO(
        tensor,
        device=None if to_gpu else device,
        dtype=dtype,
        copy=copy or to_gpu != isinstance(tensor, OnGpu),
        memory_format=kwargs.get("memory_format", torch.preserve_format),
    )
    return _mark(result) if to_gpu else result


def _set_data(tensor, values):
    """This is how ``Module.to`` moves a parameter, which stays the same object."""
    is_parameter = isinstance(tensor, nn.Parameter)
    with torch._C.DisableTorchFunction():
        _DATA.__set__(tensor, values)
    if isinstance(values, OnGpu):
        _mark(tensor)
        if is_parameter:
            tensor._is_param = True  # torch's own mark for a Parameter of a tensor subclass
    elif isinstance(tensor, OnGpu):
        tensor.__class__ = nn.Parameter if is_parameter else Tensor
        vars(tensor).pop("_is_param", None)


def _set_grad(tensor, gradient):
    if gradient is not None and gradient.device != tensor.device:
        _refuse_mixture()
    with torch._C.DisableTorchFunction():
        _GRAD.__set__(tensor, gradient)


def _deep_copy(tensor, memo):
    if not tensor.is_leaf:
        raise RuntimeError("Only Tensors created explicitly by the user support deepcopy")
    clone = _mark(tensor.detach().clone().requires_grad_(tensor.requires_grad))
    vars(clone).update(copy.deepcopy(vars(tensor), memo))
    return clone


def _differentiate(func, args, kwargs):
    gradients = func(*args, **kwargs)
    if gradients is not None:  # from autograd.grad: each is where its input is
        for gradient, wanted in zip(gradients, args[1], strict=True):
            if gradient is not None and isinstance(wanted, OnGpu):
                _mark(gradient)
    return gradients


def _check_devices(name, args, kwargs):
    if name in _ACROSS_DEVICES or name == "grad":
        return
    if name in ("__getitem__", "__setitem__"):
        _check_indexing(*args)
        return
    if _has_lengths(name, args):
        if isinstance(args[1], OnGpu):
            raise RuntimeError("'lengths' argument should be a 1D CPU int64 tensor")
        args = args[0], *args[2:]
    written = _tensors(kwargs.get("out"))
    if name.startswith(("__iadd", "__isub", "__imul")) or _is_in_place(name):
        written += _tensors(args[:1])
    # A CPU tensor without dimensions is passed by value, so it can be read and not written.
    read = [tensor for tensor in _tensors((args, kwargs)) if tensor.ndim]
    if not all(isinstance(tensor, OnGpu) for tensor in read + written):
        _refuse_mixture()


def _check_indexing(tensor, index, value=None):
    # An integer tensor without dimensions counts as a Python number.
    indices = [each for each in _tensors(index) if each.ndim or each.dtype == torch.bool]
    if not isinstance(tensor, OnGpu) and any(isinstance(each, OnGpu) for each in indices):
        raise RuntimeError("indices should be either on cpu or on the same device as the tensor")
    parts = index if isinstance(index, tuple) else (index,)
    is_slice = not indices and not any(isinstance(part, list) for part in parts)
    if isinstance(value, Tensor) and value.ndim and not is_slice and value.device != tensor.device:
        _refuse_mixture()


def _place_result(name, result, args, kwargs):
    if name in _PACKING:
        result = result[0]  # the lengths or batch sizes stay on the CPU
    if (name in _ACROSS_DEVICES or name == "__getitem__") and not isinstance(args[0], OnGpu):
        return
    for tensor in _tensors(result):
        _mark(tensor)
    if name in _RECURRENT and torch.backends.cudnn.enabled:
        training = args[7] if _has_lengths(name, args) else args[6]
        for tensor in _tensors(result):
            if tensor.requires_grad and not training:
                tensor.register_hook(_refuse_backward)


def _refuse_backward(gradient):
    raise RuntimeError("cudnn RNN backward can only be called in training mode")


def _refuse_mixture():
    raise RuntimeError(
        "Expected all tensors to be on the same device, but found at least two devices, cuda:0 "
        "and cpu!"
    )


def _has_lengths(name, args):
    if name in _RECURRENT:
        return isinstance(args[1], Tensor) and args[1].dtype == torch.int64
    return name in _PACKING


def _is_in_place(name):
    return name.endswith("_") and not name.endswith("__")


def _names_gpu(device):
    return type(device) is int or torch.device(device).type == "cuda"


def _tensors(nest):
    return [leaf for leaf in tree_leaves(nest) if isinstance(leaf, Tensor)]


def _mark(tensor):
    """The object itself changes its class, which keeps its place in autograd's graph."""
    tensor.__class__ = OnGpu
    return tensor

"""GPUs that compute on the CPU, so that device branches run on real values without one.

    with simulated("cuda") as gpu:
        head = BEKNN().fit(x.cuda(), y.cuda())
        with gpu.counting() as counts:
            head(query.cuda())
    counts.launches.total(), counts.waits.total()

Their tensors report ``cuda:0`` or ``mps:0``, and refuse to mix with CPU tensors or to become NumPy
arrays. The MPS device also refuses float64. Neither shows anything about a real GPU's speed,
rounding or batch limits, and neither has a backward pass. Leaving the context undoes its patches.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

SUPPORTED = torch.__version__ >= "2.14" and torch.backends.cuda.is_built()
NEEDS = "the simulated devices need the CUDA build of torch 2.14 or later"

# Operations whose result, or its shape, the host must have before it can go on.
_READS = {
    *("_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_NO_LAUNCH = {"detach", "alias", "_unsafe_view", "empty", "new_empty", "empty_like", "lift_fresh"}
# On CUDA these add floats with atomics, in an order that changes from run to run.
_ATOMIC = {"scatter_add", "scatter_add_", "index_add", "index_add_"}
# PyTorch 2.14's native_functions.yaml lists no MPS kernel for these.
_NOT_ON_MPS = {"take", "put_", "frexp", "mode", "linalg_eig", "_pdist_forward", "segment_reduce"}
_TORCH = str(Path(torch.__file__).parent)
_active = []


@dataclass
class Counts:
    """What a real device would have been asked to do.

    Attributes:
        launches: Kernels, by operation.
        waits: Times that the host waits for the device, by the caller's file and line.
        float64: Elements of the largest float64 result, by the caller's file and line.
        unordered: Float sums whose order a GPU does not fix, by the caller's file and line.
    """

    launches: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    float64: Counter = field(default_factory=Counter)
    unordered: Counter = field(default_factory=Counter)


class Simulation:
    """A running simulated device. ``counts`` covers everything since it started."""

    def __init__(self, kind):
        self.kind = kind
        self.device = torch.device(kind, 0)
        self.counts = Counts()
        self.counters = [self.counts]

    @contextmanager
    def counting(self):
        """The ``Counts`` of the block alone."""
        self.counters.append(Counts())
        try:
            yield self.counters[-1]
        finally:
            self.counters.pop()


@contextmanager
def simulated(kind="cuda"):
    """Inside it, ``kind`` ("cuda" or "mps") is the machine's one GPU."""
    if not SUPPORTED:
        pytest.skip(NEEDS)
    answers = {
        "_lazy_init": None,
        "is_available": kind == "cuda",
        "device_count": int(kind == "cuda"),
        "current_device": 0,
        "set_device": None,
        "get_device_name": "simulated",
        "get_device_capability": (9, 0),
        "synchronize": None,
        "current_stream": _Stream(),
        "stream": nullcontext(),
        "manual_seed_all": None,
        "reset_peak_memory_stats": None,
        "memory_allocated": 0,
        "max_memory_allocated": 0,
        "mem_get_info": (2**34, 2**34),
    }
    import_module("torch._dynamo")  # It keeps references to the functions that are patched below.
    torch._C._ensureCUDADeviceGuardSet()
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patches:

        def patch(owner, name, answer):
            patches.setattr(owner, name, lambda *_, **__: answer)

        def switch_on(read, write):
            stack.callback(write, read())
            write(True)

        for name, answer in answers.items():
            patch(torch.cuda, name, answer)
        patches.setenv("BELIEFTORCH_KERNELS", "torch")  # Triton would ask the real driver.
        patches.setattr(torch.cuda, "Stream", _Stream)
        patch(torch.backends.mps, "is_available", kind == "mps")
        patch(torch.mps, "synchronize", None)
        patches.setattr(torch.Tensor, "pin_memory", torch.clone)
        switch_on(torch._C._only_lift_cpu_tensors, torch._C._set_only_lift_cpu_tensors)
        switch_on(
            torch.__future__.get_overwrite_module_params_on_conversion,
            torch.__future__.set_overwrite_module_params_on_conversion,
        )
        stack.callback(torch._C._set_cudnn_enabled, torch._C._get_cudnn_enabled())
        torch._C._set_cudnn_enabled(False)
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        stack.enter_context(_Dispatch())
        if kind == "mps":
            stack.enter_context(_MpsAsCuda())
        _active.append(Simulation(kind))
        stack.callback(_active.pop)
        yield _active[-1]


class _Stream:
    """Every simulated operation is finished when it returns, so there is nothing to order."""

    def __init__(self, device=None):
        pass

    def record_event(self):
        return object()

    def wait_event(self, event):
        pass


class OnDevice(torch.Tensor):
    """A tensor that PyTorch takes for a CUDA one. ``host`` holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=torch.device("cuda", 0),
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    @property
    def device(self):
        return _active[-1].device if _active else torch.device("cuda", 0)

    @property
    def is_cuda(self):
        return self.device.type == "cuda"

    @property
    def is_mps(self):
        return self.device.type == "mps"

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def tolist(self):
        _count("waits", _caller())
        return self.host.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        _count("waits", _caller())
        return self.host.numpy(force=True).copy()

    def record_stream(self, stream):
        pass

    def data_ptr(self):
        return self.host.data_ptr()

    def __deepcopy__(self, memo):
        with torch._C._DisableTorchDispatch():
            host = self.host.clone()
        twin = OnDevice(host).requires_grad_(self.requires_grad)
        twin.__dict__.update({**self.__dict__, "host": host})
        return twin

    def __reduce_ex__(self, protocol):
        return _unpickle, (self.host,)


def _unpickle(host):
    if not _active:
        raise RuntimeError("Attempting to deserialize object on a CUDA device, but there is none")
    return OnDevice(host)


class _Dispatch(TorchDispatchMode):
    """Catches the operations that make a device tensor from none, such as ``zeros`` and ``to``."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(kind not in (OnDevice, torch.Tensor) for kind in types):
            return NotImplemented
        return _run(func, args, kwargs or {})


class _MpsAsCuda(TorchFunctionMode):
    """A build without MPS cannot make a tensor there, so below Python CUDA stands in for it."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        def renamed(value):
            is_mps = isinstance(value, str | torch.device) and str(value) in ("mps", "mps:0")
            return torch.device("cuda", 0) if is_mps else value

        if func is torch.device:
            return func(*args, **(kwargs or {}))
        return func(*map(renamed, args), **{k: renamed(v) for k, v in (kwargs or {}).items()})


def _caller():
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith((__file__, _TORCH)):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def _counters():
    return _active[-1].counters if _active else []


def _count(what, key):
    for counts in _counters():
        getattr(counts, what)[key] += 1


def _refuse_mixing(func, name, args, tensors):
    if name in _INDEXING:
        stray = [t for t in (args[0], *args[2:3]) if isinstance(t, torch.Tensor)]
    elif name in ("copy_", "_to_copy") or name.startswith("new_") or name.endswith("_like"):
        stray = []
    else:
        stray = tensors
    if any(not isinstance(t, OnDevice) and t.ndim for t in stray):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")


def _makes_host_wait(func, name, args, kwargs, to_device):
    if name == "copy_":
        return to_device != isinstance(args[1], OnDevice) and not any(args[2:])
    if name == "_to_copy":
        return to_device != isinstance(args[0], OnDevice) and not kwargs.get("non_blocking")
    if name in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in _READS


def _mapped(function, value):
    """``function`` on each tensor of an argument or result. ``tree_map`` is far slower."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(function, part) for part in value])
    return value


def _run(func, args, kwargs):
    tensors, wrappers = [], {}

    def unwrap(tensor):
        tensors.append(tensor)
        if not isinstance(tensor, OnDevice):
            return tensor
        wrappers[id(tensor.host)] = tensor
        return tensor.host

    name, hosts = func.overloadpacket.__name__, _mapped(unwrap, args)
    options = {key: _mapped(unwrap, value) for key, value in kwargs.items()}
    device = kwargs.get("device")
    to_device = bool(wrappers) if device is None else torch.device(device).type == "cuda"
    if kwargs.get("pin_memory"):
        options["pin_memory"] = False
    if not wrappers and not to_device:
        return func(*args, **options)
    if wrappers and len(wrappers) < len(tensors):
        _refuse_mixing(func, name, args, tensors)
    if name in _NOT_ON_MPS and _active and _active[-1].kind == "mps":
        raise NotImplementedError(f"{func} is not implemented for the MPS device")
    generator = kwargs.get("generator")
    if to_device and generator is not None and generator.device.type == "cpu":
        raise RuntimeError("Expected a 'cuda' device type for generator")

    if name == "copy_":
        to_device = isinstance(args[0], OnDevice)
    if _makes_host_wait(func, name, args, kwargs, to_device):
        _count("waits", _caller())
    if not func.is_view and name not in _NO_LAUNCH:
        _count("launches", name)
    if name in _ATOMIC and args[0].is_floating_point():
        _count("unordered", _caller())

    result = func(*hosts, **({**options, "device": "cpu"} if device is not None else options))

    def wrap(host):
        if host.dtype == torch.float64:
            _note_float64(host)
        if id(host) in wrappers and func._schema.is_mutable:
            return _reshaped(wrappers[id(host)], host)
        return OnDevice(host)

    return _mapped(wrap, result) if to_device else result


def _note_float64(host):
    if _active and _active[-1].kind == "mps":
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype: MPS doesn't support float64")
    line = _caller()
    for counts in _counters():
        counts.float64[line] = max(counts.float64[line], host.numel())


def _reshaped(wrapper, host):
    """The wrapper, after an in-place operation that may have changed its host's layout."""
    if (wrapper.shape, wrapper.stride()) != (host.shape, host.stride()):
        with torch._C._DisableTorchDispatch():
            before = torch._C._meta_in_tls_dispatch_include()
            torch._C._set_meta_in_tls_dispatch_include(True)
            try:
                wrapper.as_strided_(host.shape, host.stride(), host.storage_offset())
            finally:
                torch._C._set_meta_in_tls_dispatch_include(before)
    return wrapper

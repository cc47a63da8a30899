"""Makes the CPU's tensors pass for CUDA's, behind a driver that checks each call and executes the PTX."""

import contextlib
import ctypes
import sys
import types

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from torchrls.backends import gpu
from torchrls.backends.jit import driver

from . import ptx

STREAM = 0x5EED
READS = {"_local_scalar_dense", "nonzero", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "lift_fresh", "equal"}


class Operations(TorchDispatchMode):
    """Records the name, the arguments and the result of each of torch's operations that is a launch on a device."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, result = function.overloadpacket.__name__, function(*args, **kwargs or {})
        if name in READS or not (function.is_view or "empty" in name or name in ("_unsafe_view", "promote_types")):
            self.calls.append((name, args, result))
        return result

    @property
    def names(self):
        return [name for name, *_ in self.calls]


class Driver:
    """The part of `cuda.bindings.driver` that is used, with its signatures. Each call returns a status first."""

    def __init__(self):
        self.tensors, self.contexts, self.launches, self.started, self.captured = {}, [], 0, False, None

    def CUstream(self, handle):
        return ("stream", handle)

    def cuInit(self, flags):
        self.started = flags == 0
        return (0,)

    def cuDeviceGet(self, ordinal):
        return (0, ("device", ordinal)) if self.started else (3, None)

    def cuDevicePrimaryCtxRetain(self, device):
        return 0, ("context", device[1])

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)
        return (0,)

    def cuCtxPopCurrent(self):
        return 0, self.contexts.pop()

    def cuModuleLoadData(self, image):
        return (0, image[:-1].decode()) if self.contexts and image.endswith(b"\0") else (201, None)

    def cuModuleGetFunction(self, module, name):
        return (0, module) if f".entry {name.decode()}(" in module else (500, None)

    def cuLaunchKernel(self, code, blocks, gy, gz, threads, by, bz, shared, stream, pointers, extra):
        assert (gy, gz, by, bz, shared, extra, stream) == (1, 1, 1, 1, 0, 0, ("stream", STREAM))
        assert self.contexts == [("context", 0)] and blocks > 0 and 0 < threads <= 256
        count, regions = ptx.translate(code)[2], {}
        parameters = [ctypes.c_uint64.from_address(at).value for at in (ctypes.c_uint64 * count).from_address(pointers)]
        for i, address in enumerate(parameters):
            if address in self.tensors:
                size, storage = self.tensors[address]
                assert not storage.expired(), "a tensor was freed before its launch"
                regions[i + 1] = memoryview((ctypes.c_char * size).from_address(address)).cast("B")
                parameters[i] = (i + 1) << ptx.SPACING
        self.launches += 1

        def run():
            regions.get(1, bytearray())[:] = b"\xff" * len(regions.get(1, ()))  # Scratch memory starts as NaN.
            ptx.execute(code, parameters, regions, blocks, threads)

        run() if self.captured is None else self.captured.append(run)
        return (0,)

    @contextlib.contextmanager
    def capture(self):
        """Gives the launches, to be replayed. Memory that is allocated meanwhile stays, as in a graph's pool."""
        self.captured = []
        try:
            yield self.captured
        finally:
            self.captured = None


def pretend(monkeypatch):
    """From now on every tensor says that it is on CUDA. Returns the driver."""
    stand_in, data_ptr, pool = Driver(), torch.Tensor.data_ptr, []

    def noted_address(tensor):
        if tensor.numel() and tensor.is_contiguous():
            stand_in.tensors[data_ptr(tensor)] = tensor.nbytes, StorageWeakRef(tensor.untyped_storage())
            pool.extend([tensor] * (stand_in.captured is not None))
        return data_ptr(tensor)

    for name, value in {"is_cpu": False, "is_cuda": True}.items():
        monkeypatch.setattr(torch.Tensor, name, property(lambda _, value=value: value), raising=False)
    monkeypatch.setattr(torch.Tensor, "data_ptr", noted_address, raising=False)
    monkeypatch.setattr(torch.Tensor, "get_device", lambda _: 0, raising=False)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: stand_in.captured is not None)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: types.SimpleNamespace(cuda_stream=STREAM))
    monkeypatch.setitem(sys.modules, "cuda.bindings.driver", stand_in)
    monkeypatch.setattr(gpu, "_trusted", {})
    monkeypatch.setattr(driver, "_primary_context", driver._primary_context.__wrapped__)
    return stand_in

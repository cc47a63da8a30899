"""A device that, like Apple's, refuses float64. Its tensors are plain ones, whose memory is kept on the CPU.

Torch cannot forget a device, so this is for a process of its own.
"""

import lightning
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("single")
DEVICE = torch.device("single", 0)
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_memory = {}  # The CPU's storage behind each of the device's.


def _host(value):
    if isinstance(value, torch.device) and value.type == DEVICE.type:
        return torch.device("cpu")
    if not (isinstance(value, torch.Tensor) and value.device.type == DEVICE.type):
        return value
    storage = _memory[StorageWeakRef(value.untyped_storage())]
    return torch.empty(0, dtype=value.dtype).set_(storage, value.storage_offset(), value.shape, value.stride())


def _guest(value, into=None):
    if not isinstance(value, torch.Tensor):
        return value
    if value.dtype == torch.float64:
        raise TypeError("This device does not support float64.")
    real = value.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(real.data_ptr(), DEVICE, real.nbytes())
    _memory[StorageWeakRef(storage)] = real
    blank = torch._C._acc.create_empty_tensor((0,), value.dtype) if into is None else into
    place = storage, value.storage_offset(), value.shape, value.stride()
    return torch.ops.aten.set_.source_Storage_storage_offset.redispatch(_CPU, blank, *place)


def _each(change, value):
    """torch's `tree_map` would take most of an operation's time."""
    if isinstance(value, dict):
        return {name: _each(change, entry) for name, entry in value.items()}
    return type(value)([_each(change, entry) for entry in value]) if isinstance(value, (list, tuple)) else change(value)


def _run(operation, *args, **kwargs):
    if operation.overloadpacket is torch.ops.aten.set_:
        return operation.redispatch(_CPU, *args, **kwargs)
    _each((leaves := []).append, (args, kwargs))
    given = [each for each in leaves if isinstance(each, torch.Tensor)]
    crosses = any(name in operation.name() for name in ("copy", "index"))
    if not crosses and any(each.is_cpu and each.ndim for each in given):
        raise RuntimeError(f"{operation} was given tensors on two devices.")
    hosts = {id(each): _host(each) for each in given}
    args, kwargs = _each(lambda each: hosts.get(id(each)) if id(each) in hosts else _host(each), (args, kwargs))
    kinds = (str(argument.type) for argument in operation._schema.arguments)
    args = [torch.as_tensor(each) if kind == "Tensor" else each for each, kind in zip(args, kinds)]  # Numbers.
    result, originals = operation(*args, **kwargs), {id(hosts[id(each)]): each for each in given}
    for each in given:
        if each.shape != hosts[id(each)].shape:  # An output that has been resized.
            _guest(hosts[id(each)], each)
    if operation.is_view:
        place = result.shape, result.stride(), result.storage_offset()
        return torch.ops.aten.as_strided.default.redispatch(_CPU, given[0], *place)
    return _each(lambda each: originals[id(each)] if id(each) in originals else _guest(each), result)


_library, _aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_library.fallback(_run, "PrivateUse1")
_aten.impl("copy_", lambda *args: _run(torch.ops.aten.copy_.default, *args), "PrivateUse1")
torch.serialization.register_package(0, lambda storage: None, lambda storage, place: storage)  # Files load to the CPU.


class Accelerator(lightning.pytorch.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass

    @staticmethod
    def get_parallel_devices(devices):
        return [DEVICE]


def lightning_picks_it():
    trainer, strategy = lightning.Trainer, lightning.pytorch.strategies.SingleDeviceStrategy
    lightning.Trainer = lambda **options: trainer(strategy=strategy(DEVICE, Accelerator()), **options)

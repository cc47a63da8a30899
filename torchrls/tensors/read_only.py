"""A tensor that refuses writes, for a value that is worked out from others and so would ignore them."""

import copy
from typing import Any

import torch
from torch import Tensor

_WRITES = {"__set__", "__setitem__", *(f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow"))}
_HARMLESS = {"requires_grad_", "share_memory_", "squeeze_", "unsqueeze_", "detach_"}


class ReadOnly(Tensor):
    """Its views are read-only too, and all else that is made from it is a plain tensor."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        first = args[0] if args else kwargs.get("tensor")
        writes = name in _WRITES or (name.endswith("_") and not name.endswith("__") and name not in _HARMLESS)
        target = first if writes else kwargs.get("out")
        with torch._C.DisableTorchFunctionSubclass():
            if isinstance(target, cls) and not target.requires_grad:  # One that has a gradient has a life of its own.
                raise RuntimeError(
                    "This tensor is worked out from an estimator's state, so writing to it would have no effect. "
                    "Start the estimator from theta0 or from_linear, or clone() the tensor to get a copy."
                )
            result = function(*args, **kwargs)
            if type(result) is Tensor and isinstance(first, cls) and not first.requires_grad:
                shared = result.layout == torch.strided and result.untyped_storage() is first.untyped_storage()
                return read_only(result) if shared else result
        return result

    def plain(self) -> Tensor:
        with torch._C.DisableTorchFunctionSubclass():
            return self.as_subclass(Tensor)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.plain())

    def __format__(self, specification: str) -> str:
        return format(self.plain(), specification)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return copy.deepcopy(self.plain().detach())


def read_only(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(ReadOnly) if not torch.compiler.is_compiling() and type(tensor) is Tensor else tensor

"""What Python may learn about a tensor, under tracing, `vmap` and asynchronous devices."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def constant_in_graphs(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without the two seconds that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def _is_eager(tensor: Tensor) -> bool:
    plain = not torch.compiler.is_compiling() and type(tensor) in (Tensor, torch.nn.Parameter)
    return plain and not torch._C._is_tracing()


def capturing(tensor: Tensor) -> bool:
    """Whether work on it is going into a CUDA graph."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def untraced(tensor: Tensor) -> bool:
    """Whether each operation on it is carried out as it comes: not traced, nor under `torch.func`."""
    return _is_eager(tensor) and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def has_address(tensor: Tensor) -> bool:
    """Whether a kernel can be given its memory."""
    return untraced(tensor) and not tensor.is_meta


def has_values(tensor: Tensor) -> bool:
    """Whether Python can look at the values at all: not on `meta`, nor while tracing or capturing."""
    return untraced(tensor) and not (tensor.is_meta or capturing(tensor))


def can_branch(tensor: Tensor) -> bool:
    """Whether `bool` works on what is made from it. Unlike `has_values`, that holds under `torch.func.grad`."""
    if not _is_eager(tensor) or tensor.is_meta or capturing(tensor):
        return False
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    return all(transform.key().name in ("Grad", "Jvp") for transform in transforms)


def readable(tensor: Tensor) -> bool:
    """Whether Python can branch on the values without stalling a device."""
    return tensor.is_cpu and has_values(tensor)


def untracked(tensor: Tensor) -> bool:
    """Whether compiled code can read the values on the CPU, with no gradient or trace that would miss its work."""
    return not (tensor.requires_grad and torch.is_grad_enabled()) and plain_autograd(tensor)


def plain_autograd(tensor: Tensor) -> bool:
    """Whether compiled code can read the values on the CPU, and nothing but backward may need to see its work."""
    if not readable(tensor) or torch._C._functorch.is_legacy_batchedtensor(tensor) or tensor._is_zerotensor():
        return False
    modes = torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active()
    return torch.autograd.forward_ad._current_level < 0 and not modes


def differentiating() -> bool:
    """Whether any kind of derivative may be taken of what is computed now."""
    return torch.is_grad_enabled() or torch.compiler.is_compiling() or torch.autograd.forward_ad._current_level >= 0


def maybe(condition: Tensor) -> bool:
    """False only if `condition` is known to be false everywhere, so that masked work can be left out."""
    return not readable(condition) or bool(condition.any())


@constant_in_graphs
def exporting() -> bool:
    """Under `torch.export` or `torch.jit.trace`. Some versions of torch.compile take the first to be always true."""
    return torch.compiler.is_exporting() or torch._C._is_tracing()


@constant_in_graphs
def exporting_to_onnx() -> bool:
    return exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


@torch._disable_dynamo
def uncompiled(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Make the call outside any graph that torch.compile is building."""
    return function(*arguments, **options)

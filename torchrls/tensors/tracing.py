"""What Python may learn about a tensor, under tracing, `vmap` and asynchronous devices."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


def has_values(tensor: Tensor) -> bool:
    """Whether Python can look at the values at all: not on `meta`, nor while tracing or under `vmap`."""
    if torch.compiler.is_compiling() or tensor.is_meta or type(tensor) not in (Tensor, torch.nn.Parameter):
        return False
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor) or torch._C._is_tracing():
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def readable(tensor: Tensor) -> bool:
    """Whether Python can branch on the values without stalling a device."""
    return tensor.is_cpu and has_values(tensor)


def maybe(condition: Tensor) -> bool:
    """False only if `condition` is known to be false everywhere, so that masked work can be left out."""
    return not readable(condition) or bool(condition.any())


@torch.compiler.assume_constant_result
def exporting() -> bool:
    """Under `torch.export` or `torch.jit.trace`. Some versions of torch.compile take the first to be always true."""
    return torch.compiler.is_exporting() or torch._C._is_tracing()


@torch.compiler.assume_constant_result
def exporting_to_onnx() -> bool:
    return exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


@torch._disable_dynamo
def uncompiled(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Make the call outside any graph that torch.compile is building."""
    return function(*arguments, **options)

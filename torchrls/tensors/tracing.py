"""What Python may learn about a tensor, under tracing, `vmap` and asynchronous devices."""

import torch
from torch import Tensor


def has_values(tensor: Tensor) -> bool:
    """Whether Python can look at the values at all: not on `meta`, nor while tracing or under `vmap`."""
    if torch.compiler.is_compiling() or tensor.is_meta or type(tensor) not in (Tensor, torch.nn.Parameter):
        return False
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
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
    """Some versions of torch.compile take `is_exporting` to be true whenever they trace it."""
    return torch.compiler.is_exporting()

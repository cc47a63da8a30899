"""Devices that have no float64, as Apple's. A float64 state stays on the CPU there, and takes calls from the device."""

from typing import Any

import torch
from torch import Tensor

from .tracing import constant_in_graphs


@constant_in_graphs
def lacks_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):
        return False
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return True
    return False


def home_of(device: Any, dtype: torch.dtype) -> torch.device:
    """Where a state of this dtype lives, if `device` is asked for. None means the default one."""
    device = torch.empty(0, dtype=torch.float32, device=device).device
    return torch.device("cpu") if dtype == torch.float64 and lacks_float64(device) else device


def widest_real(device: torch.device) -> torch.dtype:
    return torch.float32 if lacks_float64(device) else torch.float64


def where_float64_is(tensor: Tensor) -> Tensor:
    return tensor.cpu() if lacks_float64(tensor.device) else tensor


def sent(tensor: Tensor, device: torch.device | None) -> Tensor:
    """On `device`, and in float32 if it has to be."""
    if device is None or tensor.device == device:
        return tensor
    return (tensor.to(widest_real(device)) if tensor.dtype == torch.float64 else tensor).to(device)


def returned(results: Any, given: Any) -> Any:
    """A step's results, on the device that the argument `given` came from."""
    if not isinstance(given, Tensor) or given.device == results[0].device:
        return results
    return results.map(lambda field: sent(field, given.device))

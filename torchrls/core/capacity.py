"""Refuses what the device cannot hold."""

import math
import os

import torch

from ..tensors.tracing import constant_in_graphs
from .method import Method
from .state import INTEGERS, Shapes


def check_fits(method: Method, fields: Shapes, device: torch.device) -> None:
    """Refuse a state that the device cannot hold, before allocating any of it."""
    each = sum(math.prod(shape) * (8 if name in INTEGERS else method.dtype.itemsize) for name, shape in fields.items())
    check_room(
        method.size * each,
        device,
        f"The state of {method.size:,} estimators with {method.n:,} features and {method.m:,} outputs",
        "Use fewer of them, a shorter window or delay, or float32, or shard the fleet over devices.",
    )


def check_room(needed: int, device: torch.device, what: str, remedy: str) -> None:
    """Refuse to go on if `what` needs more bytes than the device has."""
    if needed > 2**26 and needed > (available := _memory(device)):
        raise MemoryError(
            f"{what} needs {needed / 2**30:,.1f} GiB, but {device} has {available / 2**30:,.1f} GiB. {remedy}"
        )


@constant_in_graphs
def _memory(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(physical, int(limit.read()))
    except (OSError, ValueError):
        return physical

"""Memory for large tensors. Touching fresh pages for the first time can take a fifth as long as the kernel does."""

import collections
import contextlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tracing import readable

HUGE_PAGE = 2**21
KEPT_UP_TO = 2**25  # Bytes. Larger blocks go back to the system at once.

_free: collections.deque[Any] = collections.deque(maxlen=4)  # The latest blocks that no tensor uses any more.


def _reuse(length: int) -> Any:
    with contextlib.suppress(IndexError):  # Another thread may take them first.
        for _ in range(len(_free)):
            block = _free.popleft()
            if len(block) == length:
                return block
            _free.append(block)
    return None


def allocator(shape: tuple[int, ...], dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """The quickest way to `allocate` like a contiguous or expanded tensor of this shape."""
    return torch.empty_like if math.prod(shape) * dtype.itemsize < HUGE_PAGE else lambda like: allocate(like, *shape)


def allocate(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`, but if it is large then on huge pages, and on the last call's if they are free."""
    size = math.prod(shape) * like.itemsize
    if not readable(like) or size < HUGE_PAGE:
        return like.new_empty(shape)
    block = _reuse(size + 2 * HUGE_PAGE)
    if block is None:
        # NumPy asks the system for huge pages, and torch does not. They have to start on a boundary.
        block = np.empty(size + 2 * HUGE_PAGE, dtype=np.uint8)
    array = np.ndarray(shape, f"f{like.itemsize}", block, -block.ctypes.data % HUGE_PAGE)
    if size <= KEPT_UP_TO:
        # The tensor's storage holds `array` for as long as any view of it lives.
        weakref.finalize(array, _free.append, block).atexit = False
    return torch.from_numpy(array)

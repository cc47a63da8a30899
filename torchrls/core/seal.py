"""Two numbers in each estimator's state that show when something else has averaged it or rounded it.

They are u and 1/u, where u follows from the count of steps. A copy of a whole state keeps their product at 1. A mean of
two states raises it, since 1/u is convex, and a cast to fewer digits moves it.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_SCATTER, _PERIOD = 648_055, 2**20  # Their ratio is near the golden one, so that close counts get distant values.


def seal_value(steps: Any, as_real: Any) -> Any:
    """u, between 1.1 and 9.1. Kernels call this too."""
    return as_real(steps * _SCATTER & _PERIOD - 1) * (8 / _PERIOD) + 1.1


def seal_of(steps: Tensor, dtype: torch.dtype) -> Tensor:
    value = seal_value(steps, lambda whole: whole.to(dtype))
    return torch.stack([value, value.reciprocal()], -1)


def seal_slack(dtype: torch.dtype) -> float:
    """How far the product may be from 1. It admits the rounding in a running mean of states that are all the same."""
    return torch.finfo(dtype).eps ** 0.6


def is_whole(seal: Tensor) -> bool:
    return bool(((seal.prod(-1) - 1).abs() < seal_slack(seal.dtype)).all())


def first_is_whole(seal: Tensor) -> Callable[[], bool]:
    """`is_whole` for the first estimator, read straight from the CPU's memory. The seal must stay where it is."""
    number, slack = ctypes.c_double if seal.itemsize == 8 else ctypes.c_float, seal_slack(seal.dtype)
    pair = (number * 2).from_address(seal.data_ptr())
    return lambda: -slack < pair[0] * pair[1] - 1 < slack

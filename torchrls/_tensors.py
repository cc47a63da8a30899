"""Small tensor helpers that know nothing of least squares."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

SLACK = 1e-4  # How far a semidefinite matrix with a unit diagonal may be off. This admits one formed in float32.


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


def no_autocast(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Autocast would lower the precision of float32 products."""
    kind = like.device.type
    if like.dtype == torch.float32 and kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()


def as_real(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Make a tensor of `value`. Lists and arrays go to `device`; a tensor must be there already."""
    if isinstance(value, Tensor):
        if device is not None and value.device != device:
            raise ValueError(
                f"{name} is on {value.device}, but the estimator is on {device}. Move one of them with .to(device)."
            )
        tensor = (value if value.layout == torch.strided else value.to_dense()).resolve_neg()
    else:
        tensor = _from_array(value, name).to(device)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but torchrls is real. Give real and imaginary parts as separate columns.")
    return tensor


def _from_array(value: Any, name: str) -> Tensor:
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers ({error}). Pass one tensor.") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype} ({type(value).__name__}). Pass a real tensor.")
    if array.dtype.kind == "f" and array.itemsize > 8:
        array = array.astype(np.float64)
    if not (array.flags.writeable and array.dtype.isnative) or any(stride < 0 for stride in array.strides):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def pick(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where` with the condition aligned to the leading axes."""
    return torch.where(condition.reshape(*condition.shape, *[1] * (chosen.ndim - condition.ndim)), chosen, other)


def take(table: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (B, q) of each estimator's `table` (B or 1, rows, width)."""
    return table.expand(index.shape[0], -1, -1).gather(1, index[..., None].expand(-1, -1, table.shape[-1]))


def push(ring: Tensor, steps: Tensor, entry: Tensor) -> Tensor:
    """A copy of each estimator's `ring` (B, slots, ...) with `entry` in the slot of step `steps`."""
    return pick(ages(steps, ring.shape[1]) != 0, ring, entry[:, None])


def ages(steps: Tensor, slots: int) -> Tensor:
    """How many steps before step `steps` each slot of a ring was written."""
    return (steps[:, None] - torch.arange(slots, device=steps.device)) % slots


def root(value: Tensor) -> Tensor:
    """A square root that is zero, with a finite gradient, at and below zero."""
    positive = value > 0
    return torch.where(positive, torch.where(positive, value, 1).sqrt(), 0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, and zero where bottom is."""
    nonzero = bottom != 0
    return torch.where(nonzero, top / torch.where(nonzero, bottom, 1), 0)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def symmetric(matrix: Tensor) -> Tensor:
    # Any asymmetry in P grows by 1/λ a step, so it has to be exactly zero.
    return (matrix + matrix.mT) * 0.5


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none. Unlike `torch.linalg.cholesky`, it never waits for the device."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return pick(info == 0, factor, torch.nan) if maybe(info != 0) else factor


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def solve_upper(upper: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(upper, right, upper=True)


def inverse(matrix: Tensor) -> Tensor:
    """The exactly symmetric inverse of a positive-definite matrix."""
    half = solve_lower(cholesky(matrix), identity(matrix))
    return symmetric(half.mT @ half)


def as_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rows V with VᵀV = `matrix` (B, n, n), of any rank, and whether it is symmetric positive semidefinite.

    This is Cholesky with diagonal pivoting, on the matrix scaled to a unit diagonal.
    """
    n = matrix.shape[-1]
    eps = torch.finfo(matrix.dtype).eps
    scale = torch.where(diagonal(matrix) > 0, root(diagonal(matrix)), 1)
    rest = matrix / (scale[:, :, None] * scale[:, None, :])
    rows = []
    for _ in range(n):
        pivot, index = diagonal(rest).max(-1, keepdim=True)
        row = ratio(take(rest, index), root(torch.where(pivot > 4 * n * eps, pivot, 0))[..., None])
        rest = rest - row.mT * row
        rows.append(row)
    sound = (rest.abs().amax((1, 2)) <= SLACK) & (diagonal(matrix) >= 0).all(-1)
    return pick(sound, torch.cat(rows, 1) * scale[:, None, :], 0), sound

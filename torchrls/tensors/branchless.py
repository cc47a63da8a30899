"""Selections, ring buffers and guarded arithmetic that never branch on values."""

import torch
from torch import Tensor


def pick(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    """`torch.where` with the condition aligned to the leading axes."""
    return torch.where(condition.reshape((*condition.shape, *[1] * (chosen.ndim - condition.ndim))), chosen, other)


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


def off_zero(weight: Tensor) -> Tensor:
    """If it has a gradient, one rounding in place of zero, where that of its `root` would be lost."""
    return weight + (weight == 0) * torch.finfo(weight.dtype).eps if weight.requires_grad else weight


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, and zero where bottom is."""
    nonzero = bottom != 0
    return torch.where(nonzero, top / torch.where(nonzero, bottom, 1), 0)


def last_where(where: Tensor) -> Tensor:
    """The last position along axis 1 at which `where` holds, counted from 1, or 0 if there is none."""
    positions = torch.arange(1, where.shape[1] + 1, device=where.device)
    return (where * positions.reshape(-1, *[1] * (where.ndim - 2))).amax(1, True)


def last_row(rows: Tensor, where: Tensor, otherwise: Tensor) -> Tensor:
    """The last of each estimator's `rows` (B, q, width) that `where` marks, or `otherwise` if it marks none."""
    last = last_where(where)
    return torch.where(last > 0, take(rows, (last - 1).clamp(min=0))[:, 0], otherwise)


def two_sum(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The rounded sum, and what rounding dropped (Knuth)."""
    total = first + second
    taken = total - first
    return total, ((first - (total - taken)) + (second - taken)).detach()

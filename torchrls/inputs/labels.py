"""A head's targets: class labels, and any number of leading dimensions."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..core.method import Method
from ..tensors.tracing import readable


def are_labels(method: Method, x: Tensor, y: Tensor) -> bool:
    """Whether y holds a class for each row of x, and not a target for each output. Anything else is refused."""
    rows, m = tuple(x.shape[:-1]), method.m
    if m > 1 and y.shape == rows and not y.is_floating_point():
        return True
    if y.shape not in ((*rows, m), rows if m == 1 else None):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but features of shape {tuple(x.shape)} need targets of shape "
            f"{(*rows, m)}, or integer class labels of shape {rows}."
        )
    return False


def highest_label(labels: Tensor) -> Tensor:
    labels = labels.long()
    if readable(labels) and (labels < 0).any():
        raise ValueError(f"Class labels count from 0, but one is {int(labels.min())}. Leave those rows out.")
    return labels.max() if labels.numel() else labels.new_zeros(())


def one_hot(labels: Tensor, classes: int, dtype: torch.dtype) -> Tensor:
    hits = labels.long()[..., None] == torch.arange(classes, device=labels.device)
    # A label that could not be checked becomes a row that is skipped and counted.
    return torch.where(hits.any(-1, True), hits.to(dtype), torch.nan)


def flatten_rows(lead: int, x: Tensor, y: Tensor, options: dict[str, Any]) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """Make one axis of rows from all that lie between the first `lead` axes and the features."""
    rows = tuple(x.shape[:-1])
    if len(rows) <= lead + 1:
        return x, y, options
    flat, weight = (*rows[:lead], math.prod(rows[lead:])), options.get("weight")
    if weight is not None and (weight := as_real(weight, "weight", x.device)).shape == rows:
        options = options | {"weight": weight.reshape(flat)}
    return x.reshape(*flat, x.shape[-1]), y.reshape(*flat, *y.shape[len(rows) :]), options

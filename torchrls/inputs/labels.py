"""A classifier's targets, and a head's: class labels, probabilities, and any number of leading dimensions."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..core.method import Method
from ..likelihood import Bernoulli, Softmax
from ..tensors.branchless import pick
from ..tensors.tracing import readable
from .options import as_mask

SUM_SLACK = 0.02  # How far class probabilities may be from summing to 1. This admits those rounded to bfloat16.


def are_labels(method: Method, x: Tensor, y: Tensor) -> bool:
    """Whether y holds a class for each row of x, and not a target for each output. Anything else is refused."""
    rows, m = tuple(x.shape[:-1]), method.m
    if y.shape in ((*rows, m), rows if m == 1 else None):
        return False
    if isinstance(method.likelihood, Bernoulli):
        remedy = "a 0 or 1 for each output. For one class a row, use likelihood='softmax'"
    elif y.shape == rows and not y.is_floating_point():
        return True
    else:
        remedy = f"or integer class labels of shape {rows}"
        remedy += f". If this {y.dtype} holds classes, pass y.long()" * (y.shape == rows)
    raise ValueError(
        f"y has shape {tuple(y.shape)}, but features of shape {tuple(x.shape)} need targets of shape {(*rows, m)}, "
        f"{remedy}."
    )


def label_range(labels: Tensor) -> tuple[int, int]:
    """The least label and the greatest. This waits for the device."""
    if labels.numel() == 0:
        return 0, 0
    low, high = labels.aminmax()
    return int(low), int(high)


def refuse_negative(low: int) -> None:
    if low < 0:
        raise ValueError(f"Class labels count from 0, but one is {low}. Leave it out, as a head's ignore_index does.")


def one_hot(labels: Tensor, classes: int, dtype: torch.dtype) -> Tensor:
    if readable(labels):
        return torch.zeros((*labels.shape, classes), dtype=dtype, device="cpu").scatter_(-1, labels.unsqueeze(-1), 1)
    hits = labels[..., None] == torch.arange(classes, device=labels.device)
    # A label that could not be checked becomes a row that is skipped and counted.
    return torch.where(hits.any(-1, True), hits.to(dtype), torch.nan)


def plainly_probabilities(method: Method, y: Tensor) -> bool:
    """A quick test, on the CPU and in the state's dtype, that `as_probabilities` would change nothing."""
    values = y.detach().numpy()
    if not (values.min() >= 0 and values.max() <= 1):
        return False
    return isinstance(method.likelihood, Bernoulli) or abs(values.sum(-1) - 1).max() <= 4 * method.m * method.limits.eps


def as_probabilities(method: Method, x: Tensor, y: Tensor) -> Tensor:
    """A classifier's targets. NaN is missing, and so is whatever is out of range on a device that cannot be read."""
    if are_labels(method, x, y):
        low, high = label_range(y.long()) if readable(y) else (0, 0)
        refuse_negative(low)
        if high >= method.m:
            raise ValueError(f"The label {high} is out of range for {method.m} classes. Raise out_features.")
        return one_hot(y.long(), method.m, method.dtype)
    y, softmax = y.to(method.dtype), isinstance(method.likelihood, Softmax)
    bad = (y < 0) | (y > 1 + SUM_SLACK * softmax)
    if softmax:
        bad = bad | ((y.sum(-1, True) - 1).abs() > SUM_SLACK)
    if readable(bad) and bad.any():
        fault = f"A row of y is {y[bad.any(-1)][0].tolist()[:8]}" if softmax else f"y holds {y[bad][0].item():g}"
        wanted = (
            "probabilities that sum to 1, or integer labels" if softmax else "0, 1, a probability, or NaN if missing"
        )
        raise ValueError(
            f"{fault}, but this likelihood takes {wanted}. Pass no logits, and for real targets use "
            "likelihood='gaussian'."
        )
    y = torch.where(bad, torch.nan, y)
    if not softmax:
        return y
    whole = ~y.isnan().any(-1)
    y = pick(whole, y, 1)
    return pick(whole, y / y.sum(-1, True), torch.nan)


def flatten_rows(lead: int, x: Tensor, y: Tensor, options: dict[str, Any]) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """Make one axis of rows from all that lie between the first `lead` axes and the features."""
    rows = tuple(x.shape[:-1])
    if len(rows) <= lead + 1:
        return x, y, options
    flat, weight = (*rows[:lead], math.prod(rows[lead:])), options.get("weight")
    if weight is not None and (weight := as_real(weight, "weight", x.device)).shape == rows:
        options = options | {"weight": weight.reshape(flat)}
    return x.reshape(*flat, x.shape[-1]), y.reshape(*flat, *y.shape[len(rows) :]), options


def leave_out(ignored: Tensor, present: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    """The options with no weight on the `ignored` rows, and with only the `present` steps taken."""
    weight, mask = options.get("weight"), options.get("mask")
    weight = ~ignored if weight is None else as_real(weight, "weight", ignored.device)
    if ignored.ndim > present.ndim and weight.shape == (*ignored.shape, ignored.shape[-1]):
        weight = torch.where(ignored[..., None] | ignored[..., None, :], 0, weight)
    elif weight.shape in ((), ignored.shape):  # Any other shape is refused, with its cause, further on.
        weight = torch.where(ignored, 0, weight)
    mask = present if mask is None else present & as_mask(mask, tuple(present.shape), ignored.device)
    return options | {"weight": weight, "mask": mask}


def unlearned(x: Tensor, options: dict[str, Any]) -> Tensor:
    """The rows that are not finite, have no weight or are masked. An option of the wrong shape is refused later."""
    used = x.isfinite().all(-1)
    for name in ("weight", "mask"):
        given = None if options.get(name) is None else as_real(options[name], name, x.device)
        if given is not None and given.shape == used.shape[: given.ndim]:
            used = pick(given > 0, used, False)
    return ~used

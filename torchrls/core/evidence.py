"""How much of each proposed correction to a forecast the record supports.

For corrections d of errors r, the best multiple of d so far is Σdr / Σd². It is cut by the doubt in Σdr, so one that
has only been lucky gets nothing. The constants were chosen on the design half of benchmarks/forecasting.py.
"""

import torch
from torch import Tensor

from ..tensors.branchless import ratio

MEMORY = 0.998  # The discount on the record at each step.
OVERLAP = 0.6  # Forecasts H steps ahead count as independent once in 1 + OVERLAP · (H − 1) steps.
POOLED = 0.5  # The share of a channel's record that is that of all channels.
BOLDNESS = 2.0  # A correction is taken in full once its multiple is 1 / BOLDNESS beyond doubt.
PATIENCE = 4.0  # After this many independent forecasts, half of that is taken.
REACH = 4.0  # No correction passes this many times the RMS error.
SHARPNESS = 8  # Corrections are mixed in proportion to this power of what they have gained.


def width(proposals: int) -> int:
    """A record holds Σdr, Σd² and the variance of Σdr for each proposal, then Σr² and the number of steps."""
    return 3 * proposals + 2


def running_sums(added: Tensor, before: Tensor, rate: float) -> Tensor:
    """The discounted sums after each of the T steps in `added`, starting from `before`."""
    time = torch.arange(len(added) + 1, dtype=added.dtype, device=added.device)
    discounts = (rate ** (time[1:, None] - time).clamp(min=0)).tril(1)
    return torch.tensordot(discounts, torch.cat([before[None], added]), 1)


def records(before: Tensor, corrections: Tensor, errors: Tensor) -> Tensor:
    """The record (T, ..., width) after each step's H corrections (T, ..., proposals, H) of `errors` (T, ..., H)."""
    count, squares, size = corrections.shape[-2], corrections.square().sum(-1), errors.square().sum(-1, True)
    added = (corrections * errors[..., None, :]).sum(-1), squares, squares * size
    sums = map(running_sums, added, before[..., :-2].split(count, -1), (MEMORY, MEMORY, MEMORY**2))
    return torch.cat([*sums, totals(before, errors)], -1)


def totals(before: Tensor, errors: Tensor) -> Tensor:
    """The last two entries of `records`, which need no corrections."""
    size = errors.square().sum(-1, True)
    return running_sums(torch.cat([size, (size > 0).to(size.dtype)], -1), before[..., -2:], MEMORY)


def largest_correction(record: Tensor, horizon: int) -> Tensor:
    """(..., 1). Trust that was earned on small errors says nothing of a correction far larger than any of them."""
    return REACH * ratio(record[..., -2:-1], horizon * record[..., -1:]).sqrt()


def shares(record: Tensor, horizon: int) -> Tensor:
    """The multiples (..., channels, proposals) of the corrections to add. They sum to at most 1."""
    (channels, entries), overlap = record.shape[-2:], 1 + OVERLAP * (horizon - 1)
    agreement, squares, variance, size, steps = record.split([entries // 3] * 3 + [1, 1], -1)
    agreement, squares, doubt = (ratio(each, size) for each in (agreement, squares, (overlap * variance).sqrt()))
    agreement, squares = (each.lerp(each.mean(-2, True), POOLED) for each in (agreement, squares))
    doubt = doubt.lerp(doubt.mean(-2, True) / channels**0.5, POOLED)
    multiple = ratio(BOLDNESS * (agreement - doubt), squares).clamp(0, 1) * steps / (steps + PATIENCE * overlap)
    gain = (multiple * (2 * agreement - multiple * squares)).clamp(min=0)
    merit = ratio(gain, gain.amax(-1, True)) ** SHARPNESS
    return multiple * ratio(merit, merit.sum(-1, True))

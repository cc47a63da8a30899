"""The wind-up guard at O(n²), for a device on which Python cannot ask whether a feature needs it.

Each step adds rows for the few features that are most wound up, and the others wait their turn. One that is far past
the ceiling cannot wait, so its row and column of P are scaled. That is the same, unless it is correlated with others.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import threshold

from .limits import Limits

EXACT_UP_TO = 32  # Features, up to which treating all of them on every step costs little.
FEW = 6  # Rows in a step.
HEADROOM = 100.0  # How far past the ceiling a feature can wait.


class Guard(NamedTuple):
    scale: Tensor  # (B, n): for P's rows and columns
    rows: Tensor  # (B, FEW, n): to absorb with zero error
    added: Tensor  # (B, n): the information that each feature is due


def worst_axes(badness: Tensor, added: Tensor) -> Tensor:
    """Rows that hold the information `added` (B, n) along the few features of the most `badness`."""
    which = badness.topk(min(FEW, badness.shape[1]), sorted=False).indices[..., None]
    return (which == torch.arange(added.shape[1], device=added.device)) * added.sqrt()[:, None]


def lean_guard(variance: Tensor, strength: Tensor, limits: Limits, diagonal: Tensor) -> Guard:
    """`strength` (B, n) is the energy over the guard's target. Where P is still `diagonal` (B, 1), nothing waits."""
    inflation, ceiling = variance * strength, limits.ceiling / limits.target
    wound_up = inflation > ceiling
    far = torch.where(diagonal, threshold(inflation, ceiling, 1.0), threshold(inflation, HEADROOM * ceiling, 1.0))
    added = strength * wound_up
    return Guard(far.rsqrt(), worst_axes(inflation, added), added)

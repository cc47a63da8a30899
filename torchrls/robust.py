"""The part that keeps outliers from dragging the estimate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .checks.settings import between
from .tensors.branchless import ratio, root

MEDIAN = 0.6745  # The median of |e| for a standard normal e.
PACE = 0.1  # The most that the scale's logarithm moves in a step.
START = 1e-3  # The scale's first value, as a share of the first error.


@dataclass(frozen=True)
class Huber:
    """Scale a row's weight by min(1, threshold · σ / |error|), where σ is a running robust scale of the errors.

    |error| is the RMS over the outputs. σ follows the median of |error| by a tenth a step at most, so lone outliers
    barely move it and a lasting change raises it geometrically. It starts low, which keeps an outlier among the first
    rows from getting full weight. A forgetting rule sees the errors clipped at threshold · σ.
    """

    threshold: float = 1.345

    def __post_init__(self) -> None:
        between(self.threshold, "threshold", 0)

    def weigh(self, error: Tensor, used: Tensor, median: Tensor) -> tuple[Tensor, Tensor]:
        """Return a factor on each row's weight (B, rows), and the new running median (B,) of |error|."""
        size = root(error.square().mean(-1))
        counted = used & (size > 0)
        count = counted.sum(1).to(size.dtype)
        median = torch.where(median > 0, median, ratio(size.sum(1), count) * (START * count).clamp(max=1))
        limit = (self.threshold / MEDIAN * median)[:, None]
        votes = torch.where(counted, torch.where(size > median[:, None], 1, -1), 0).sum(1)
        move = PACE / 2 * ratio(votes.to(size.dtype), count)
        return torch.where(size > limit, ratio(limit, size), 1), median * (1 + move) / (1 - move)

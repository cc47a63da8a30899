"""The part that keeps outliers from dragging the estimate."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .checks.part import Part
from .checks.settings import between
from .tensors.branchless import last_row, pick, ratio, root

MEDIAN = 0.6745  # The median of |e| for a standard normal e.
PACE = 0.1  # The most that the scale's logarithm moves in a step.
START = 1e-3  # The scale's first value, as a share of the first errors.
GROSS = 5.0  # An error of this many σ says nothing of the noise.
ABSURD = 1e5  # One of this many gets no weight. Even a tiny one would set the intercept, if it came first.
WILD = 20.0  # A feature is wild when it moves by this many times its reach,
FIRST_REACH = 10.0  # which starts at this many times the first move,
RISE, FALL = 0.5, 0.05  # grows by the first share when a move passes it, and else shrinks by the second.


class Verdict(NamedTuple):
    damping: Tensor  # (B, p): a factor on each row's weight
    typical: Tensor  # (B, p): the rows whose errors count as noise
    fields: dict[str, Tensor]


def _harmonic_mean(sizes: Tensor) -> Tensor:
    """Over axis 1, of those that are not zero. No huge one can move it far."""
    return ratio((sizes > 0).sum(1).to(sizes.dtype), ratio(torch.ones_like(sizes), sizes).sum(1))


@dataclass(frozen=True)
class Huber(Part):
    r"""Gives less weight to a row with a large error, so that an outlier cannot drag the estimate.

    With $e$ the root mean square of the row's errors, and σ a running scale of them, its weight $w$ becomes

    $$w ← w \min(1, cσ / e)$$

    σ follows the median of $e$, and moves by 10 % a step at most. So lone outliers barely move it, while a lasting
    change raises it steadily. It starts low, which keeps an outlier among the first rows from getting full weight.
    A forgetting rule sees the errors clipped at cσ.

    Some rows get no weight: a lone first row, which there is nothing to judge by; one with an error of 10⁵σ; and one
    with both a gross error and a wild feature, which would tilt the fit however small its weight.

    It adds O(n) to a row. The weights are those of Huber, *Robust Estimation of a Location Parameter*.

    Args:
        threshold: c. The default keeps 95 % of least squares' efficiency on normal noise.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> y = 1 + 0.1 * torch.arange(300.0).sin()
        >>> y[200] = 1000  # This would move the mean to 4.3.
        >>> est = torchrls.RLS(1, robust=torchrls.Huber())
        >>> _ = est.run(torch.ones(300, 1), y)
        >>> round(est.theta.item(), 1)
        1.0
    """

    threshold: float = 1.345

    def __post_init__(self) -> None:
        between(self.threshold, "threshold", 0)

    def weigh(self, x: Tensor, error: Tensor, used: Tensor, state: dict[str, Tensor]) -> Verdict:
        """Judge a step's rows, whose x and errors are zero unless they are `used`.

        The state's `median` is that of |error|, and is negative while it rests on one row. `anchor` is the last row
        that was not wild, and `reach` is how far each feature usually is from there.
        """
        size, median = root(error.square().mean(-1)), state["median"]
        count = (size > 0).sum(1).to(size.dtype)
        first, lone = _harmonic_mean(size) * (START * count).clamp(max=1), (median == 0) & (count == 1)
        median = torch.where((median < 0) & (count > 0), torch.minimum(-median, first), median)
        median = torch.where(median == 0, first, median)
        sigma = median.abs()[:, None] / MEDIAN
        gross, limit = size > GROSS * sigma, self.threshold * sigma
        kept, fields = _screen_features(x.detach(), used, gross, state)
        damping = torch.where(size > limit, ratio(limit, size), 1) * (kept & (size <= ABSURD * sigma * ~lone[:, None]))
        votes = torch.where(size > 0, torch.where(size > median[:, None], 1, -1), 0).sum(1)
        move = PACE / 2 * ratio(votes.to(size.dtype), count)
        fields["median"] = torch.where(lone, -median, median * (1 + move) / (1 - move))
        return Verdict(damping, used & ~gross, fields)


def _screen_features(
    x: Tensor, used: Tensor, gross: Tensor, state: dict[str, Tensor]
) -> tuple[Tensor, dict[str, Tensor]]:
    """The rows to keep, and the new `reach` and `anchor`."""
    moves = pick(used, (x - state["anchor"][:, None]).abs(), 0)
    reach = torch.where(state["reach"] > 0, state["reach"], FIRST_REACH * _harmonic_mean(moves))
    kept = used & ~(gross & (moves > WILD * reach[:, None]).any(-1))
    moved, passed = ((moves > least).sum(1).to(x.dtype) for least in (0, reach[:, None]))
    anchor = last_row(x, kept, state["anchor"])
    return kept, {"reach": reach * (1 + ratio((RISE + FALL) * passed - FALL * moved, moved)), "anchor": anchor}

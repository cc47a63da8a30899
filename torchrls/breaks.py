"""Brown, Durbin and Evans's tests of whether a regression has stayed the same, from its recursive residuals."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .checks.arrays import as_double
from .checks.settings import one_of
from .checks.types import Array
from .checks.warning import warn
from .tensors.branchless import ratio

# For each significance: the 1975 paper's constant, and Edgerton and Wells's (1994) series for the squares.
LINES = {0.1: 0.850, 0.05: 0.948, 0.01: 1.143}
SERIES = {
    0.1: (1.2238734, -0.6700069, -0.7351697),
    0.05: (1.3581015, -0.6701218, -0.8858694),
    0.01: (1.6276236, -0.6703724, -1.2365861),
}
FEWEST = 6  # Residuals, under which that series means nothing.


class BreakTest(NamedTuple):
    """A statistic beside its bounds. The first three fields are shaped like the residuals.

    Attributes:
        statistic: Its value after each step.
        lower: The bound that it stays above if nothing has changed.
        upper: The bound that it stays under.
        rejected: Whether it has left them at any step, for each series.
    """

    statistic: Tensor
    lower: Tensor
    upper: Tensor
    rejected: Tensor


def cusum(residuals: Array, significance: float = 0.05) -> BreakTest:
    """Tests for a change that shifts the errors to one side, by their running sum over their standard deviation.

    Args:
        residuals: `(T, ...)`, as `run(record="residual")` gives them. NaN is left out.
        significance: The chance of rejecting a series that has not changed: 0.1, 0.05 or 0.01.

    Examples:
        >>> bool(cusum([0.1, -0.1] * 20 + [1.0] * 40).rejected)
        True
    """
    values, counts, total = _read(residuals, significance)
    present = counts.diff(dim=0, prepend=0 * counts[:1])
    variance = ((values - values.sum(0) / total).square() * present).sum(0) / (total - 1)
    upper = LINES[significance] * (total + 2 * counts) / total.sqrt()
    return _judged(ratio(values.cumsum(0), variance.sqrt()), -upper, upper, total)


def cusum_squares(residuals: Array, significance: float = 0.05) -> BreakTest:
    """Tests for a change in the size of the errors, by the share of their squares that has come so far.

    Args:
        residuals: As in `cusum`.
        significance: As in `cusum`.
    """
    values, counts, total = _read(residuals, significance)
    squares, line, half = values.square().cumsum(0), counts / total, total / 2 - 1
    margin = sum(term / half ** (power / 2) for power, term in enumerate(SERIES[significance], 1))
    return _judged(torch.where(squares[-1] > 0, ratio(squares, squares[-1]), line), line - margin, line + margin, total)


def _read(residuals: Any, significance: float) -> tuple[Tensor, Tensor, Tensor]:
    """The residuals with zeros for NaN, how many there have been after each step, and how many in all."""
    one_of(significance, "significance", tuple(LINES))
    if residuals is None:
        raise TypeError("There are no residuals. Record them with run(x, y, record='residual').")
    if hasattr(residuals, "residual"):
        raise TypeError("This is the whole result of run. Pass its attribute residual.")
    values = as_double(residuals, "residuals").detach()
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(f"residuals has shape {tuple(values.shape)}, but needs a time axis with some steps on it.")
    counts = values.isfinite().cumsum(0).double()
    if (counts[-1] < FEWEST).any():
        warn(
            f"A series has fewer than {FEWEST} residuals, so it is not tested. There are none until the rows determine "
            "all of θ, so drop any feature that is constant or collinear, or pass a finite P0."
        )
    return values.nan_to_num(0, 0, 0), counts, counts[-1].clamp(min=FEWEST - 1)


def _judged(statistic: Tensor, lower: Tensor, upper: Tensor, total: Tensor) -> BreakTest:
    """A series that is too short to test has no bounds."""
    lower, upper = torch.where(total < FEWEST, -torch.inf, lower), torch.where(total < FEWEST, torch.inf, upper)
    return BreakTest(statistic, lower, upper, ((statistic < lower) | (statistic > upper)).any(0))

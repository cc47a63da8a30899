"""Delay lines, from which the rows of a dynamic model are made."""

from typing import Any, NamedTuple

from torch import Tensor

RADIUS = 0.999  # No root of a C or an F lies further out.
SHRINK = 0.97  # The roots of one that does are multiplied by this, as often as it takes.
RAMP = 200  # Samples, over which the weight of a model with such a polynomial rises to full.


def ramp(steps: Any) -> Any:
    """The weight after that many steps, if it is under 1. Kernels call this too.

    The first rows are made with a wrong C or F. At full weight they would hold θ back for thousands of samples.
    """
    done = (steps + 1) * (1 / RAMP)
    return done * done * done


class Filter(NamedTuple):
    """The polynomial C of an ARMAX model, or an F of an output-error one."""

    signal: int  # The one whose lags its coefficients multiply.
    members: tuple[int, ...]  # The signals that it filters, its own among them.
    first: int  # Its first coefficient's place in θ.
    order: int


class LagLayout(NamedTuple):
    """Which signal and lag each column of a row holds. The signals are the outputs, the inputs, then the filters' own.

    With filters, a line also holds each signal filtered by 1/C or 1/F, after all of those.
    """

    columns: tuple[tuple[int, int], ...]
    depth: int  # The longest lag.
    inputs: int
    negated: tuple[int, ...]  # The signals that enter a row with a minus sign.
    filters: tuple[Filter, ...] = ()
    simulates: bool = False  # A filter's own signal is its share of the output, and not the residual.


class DelayLine(NamedTuple):
    """The latest samples of each estimator's signals, oldest first, from which a kernel makes its own rows."""

    layout: LagLayout
    lags: Tensor  # (B, depth, signals), and zero where a sample is not known
    known: Tensor

"""Delay lines, from which the rows of a dynamic model are made."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

RADIUS = 0.999  # No root of a C or an F lies further out.
SHRINK = 0.995  # The roots of one that does are multiplied by this, as often as it takes.
RAMP = 200  # Samples, over which the weight of a model with such a polynomial rises to full.
SETTLED = 1600  # Samples, after which `contraction` is 1. It is 0.99 after 400.
PAUSE = 8  # Samples after a gap that are not learned from. The filters' transient would bias θ.


def ramp(steps: Any) -> Any:
    """The weight after that many steps, if it is under 1. Kernels call this too.

    The first rows are made with a wrong C or F. At full weight they would hold θ back for thousands of samples.
    """
    done = (steps + 1) * (1 / RAMP)
    return done * done * done


def contraction(steps: Any) -> Any:
    """ρ, which rises from 0 to 1, and multiplies the roots of the filters after that many steps. Kernels call this too.

    So ARMAX starts as extended least squares, and an output-error model as ARX. Neither has the local minima in which
    a slow plant would otherwise be caught.
    """
    left = 1 - steps * (1 / SETTLED)
    left = (left + abs(left)) * 0.5
    for _ in range(4):
        left = left * left
    return 1 - left


def reflections(coefficients: Sequence[Any]) -> Iterator[Any]:
    """Schur and Cohn's reflection coefficients. Kernels call this too.

    All lie in (−1, 1) if and only if the roots of 1 + c₁q⁻¹ + … lie within `RADIUS`.
    """
    rest = [each * RADIUS ** -(i + 1) for i, each in enumerate(coefficients)]
    while rest:
        yield (last := rest.pop())
        scale = 1 / (1 - last * last)
        rest = [(each - last * mirrored) * scale for each, mirrored in zip(rest, rest[::-1])]


class Filter(NamedTuple):
    """The polynomial C of an ARMAX model, or an F of an output-error one."""

    signal: int  # The one whose lags its coefficients multiply.
    members: tuple[int, ...]  # The signals that it filters, its own among them.
    first: int  # Its first coefficient's place in θ.
    order: int


class LagLayout(NamedTuple):
    """Which signal and lag each column of a row holds. The signals are the outputs, the inputs, then the filters' own.

    With filters, a line also holds each signal filtered by 1/C or 1/F, after all of those, and last of all the samples
    that are left of a `PAUSE`.
    """

    columns: tuple[tuple[int, int], ...]
    depth: int  # The longest lag.
    outputs: int
    inputs: int
    filters: tuple[Filter, ...] = ()
    simulates: bool = False  # A filter's own signal is its share of the output, and not the residual.

    @property
    def signals(self) -> int:
        """Before any filtered copies."""
        return self.outputs + self.inputs + len(self.filters)

    @property
    def width(self) -> int:
        return 2 * self.signals + 1 if self.filters else self.signals

    @property
    def negated(self) -> tuple[int, ...]:
        """The signals that enter a row with a minus sign."""
        return (*range(self.outputs), *(each.signal for each in self.filters if self.simulates))

    @property
    def blends(self) -> bool:
        """Whether the measured output can stand in for the one that the model simulates."""
        return self.simulates and len(self.filters) == 1


class DelayLine(NamedTuple):
    """The latest samples of each estimator's signals, oldest first, from which a kernel makes its own rows."""

    layout: LagLayout
    lags: Tensor  # (B, depth, signals), and zero where a sample is not known
    known: Tensor

"""Parts that decide how much of the past a step forgets."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .checks.part import Part
from .checks.settings import between, check_definite, one_of, whole
from .checks.types import Covariance
from .tensors.branchless import ages, pick, push, ratio, root
from .tensors.linalg import diagonal, identity, solve_lower
from .tensors.tracing import constant_in_graphs


class Forgetting(Part):
    """A rule that chooses λ from the errors. Subclass it to write your own; the estimator keeps its memory."""

    def memory_shape(self, rows: int, outputs: int) -> tuple[int, ...]:
        """The shape of one estimator's memory, which starts as zeros.

        Args:
            rows: The number of rows in a step.
            outputs: The number of outputs.
        """
        return (0,)

    def choose(self, error: Tensor, used: Tensor, memory: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return λ `(B,)` and the new memory for a fleet of B estimators, without changing any argument.

        Args:
            error: `(B, rows, outputs)`, and zero in the rows that are not used.
            used: Booleans `(B, rows)`.
            memory: `(B, *memory_shape)`.
            steps: `(B,)`, the number of steps before this one.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class TwoWindows(Forgetting):
    """λ = 1 / (1 + gain · max(g, 0)), with g = √(scale · statistic) − threshold on a short and a long window."""

    short: int = 10
    long: int = 80
    gain: float = 1.0

    def __post_init__(self) -> None:
        whole(self.short, "short")
        whole(self.long, "long", self.short + 1)
        between(self.gain, "gain", 0)

    @property
    def pooled(self) -> bool:
        return True

    def constants(self, size: int) -> tuple[float, float]:
        """The scale and the threshold, for `size` errors a step."""
        raise NotImplementedError

    def memory_shape(self, rows: int, outputs: int) -> tuple[int, ...]:
        size = 1 if self.pooled else rows * outputs
        self.constants(size)
        return (self.long + 1, size)

    def choose(self, error: Tensor, used: Tensor, memory: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        recent = (ages(steps, self.long + 1) <= self.short).to(error.dtype)[..., None]
        if self.pooled:
            memory = push(memory, steps, error.square().mean(2).sum(1, True) / used.sum(1, True).clamp(min=1))
            statistic = ratio((memory * recent).sum((1, 2)), memory.sum((1, 2)))
        else:
            memory = push(memory, steps, error.flatten(1))
            statistic = self._lawley_hotelling(memory, recent)
        scale, threshold = self.constants(memory.shape[-1])
        excess = torch.where(steps > self.long, root(scale * statistic) - threshold, 0)
        return 1 / (1 + self.gain * excess.clamp(min=0)), memory

    def _lawley_hotelling(self, errors: Tensor, recent: Tensor) -> Tensor:
        """tr(S_short S_long⁻¹) of the two scatter matrices, or zero where S_long is singular."""
        long = errors - errors.mean(1, True)
        short = (errors - (errors * recent).sum(1, True) / (self.short + 1)) * recent
        scatter = long.mT @ long
        trial, info = torch.linalg.cholesky_ex(scatter.detach())
        noise = SINGULAR * torch.finfo(errors.dtype).eps * errors.square().sum(1)
        regular = (info == 0) & (diagonal(trial).square() > noise).all(-1)
        factor = torch.linalg.cholesky_ex(pick(regular, scatter, identity(scatter))).L
        return torch.where(regular, solve_lower(factor, short.mT).square().sum((1, 2)), 0)


SINGULAR = 1e3  # A scatter matrix is singular when a pivot is within this many roundings of zero.


@dataclass(frozen=True)
class FTest(TwoWindows):
    r"""Forgets only when an F-test finds the recent errors larger than the earlier ones.

    It suits a system that is steady and then jumps. With $F$ the ratio of the errors' variance in a short window to
    that in a long one, and $F_α$ the value that chance passes with probability α,

    $$λ = \frac{1}{1 + η \max(\sqrt{F} - \sqrt{F_α}, 0)}$$

    It adds O(`long`) to a step of one error. The paper is Mohseni and Bernstein, *Recursive Least Squares with
    Variable-Rate Forgetting Based on the F-Test*.

    Args:
        short: The short window holds the latest `short + 1` errors.
        long: The long window holds the latest `long + 1`. Nothing is forgotten until it is full.
        gain: η, which sets how hard to forget.
        significance: α, the test's nominal chance of firing on a step with no change.
        statistic: "hotelling" tests the vector of a step's errors (rows × outputs), whose size must stay the same and
            at most `short`. "pooled" tests one mean squared error a step, for any number of rows and outputs.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> y = torch.cat([torch.arange(100.0).sin(), torch.tensor([50.0])])  # a jump on the last step
        >>> rates = torchrls.RLS(1, forgetting=torchrls.FTest()).run(torch.ones(101, 1), y).forgetting
        >>> bool(rates[-1] < 0.9)
        True
    """

    significance: float = 1e-3
    statistic: str = "hotelling"

    def __post_init__(self) -> None:
        super().__post_init__()
        between(self.significance, "significance", 0, 1)
        one_of(self.statistic, "statistic", ("hotelling", "pooled"))
        self.constants(1)

    @property
    def pooled(self) -> bool:
        return self.statistic == "pooled"

    def constants(self, size: int) -> tuple[float, float]:
        return _f_test(self.short, self.long, self.significance, size, self.pooled)


@constant_in_graphs
def _f_test(short: int, long: int, significance: float, p: int, pooled: bool) -> tuple[float, float]:
    if pooled:
        # One degree of freedom a step is exact for fully correlated errors, and cautious for any others.
        scale, degrees = (long + 1) / (short + 1), (short + 1.0, long + 1.0)
    elif p > short or long <= p + 3:
        raise ValueError(
            f"FTest(short={short}, long={long}) is too short for {p} errors a step (rows × outputs): it needs "
            f"short ≥ {p} and long > {p + 3}. Lengthen the windows, or use statistic='pooled'."
        )
    else:
        a = (short + long - p - 1) * (long - 1) / ((long - p - 3) * (long - p))
        b = 4 + (p * short + 2) / (a - 1)
        scale, degrees = b * (long - p - 1) / (p * short * (b - 2)), (p * short, b)
    quantile = _quantile(*degrees, significance)
    # The short window lies inside the long one, so the statistic cannot pass p.
    if scale * p <= quantile:
        raise ValueError(
            f"FTest(short={short}, long={long}, significance={significance}) can never fire: its ratio is at most "
            f"{scale * p:.3g}, but must pass {quantile:.3g}. Raise long or significance."
        )
    return scale, math.sqrt(quantile)


@functools.cache
def _quantile(above: float, below: float, significance: float) -> float:
    from scipy.special import fdtri

    return 1 / float(fdtri(below, above, significance))


@dataclass(frozen=True)
class RMSRatio(TwoWindows):
    r"""Forgets whenever the recent errors are larger than the earlier ones. It is quicker than `FTest`, and jumpier.

    With $r$ the root mean square of the errors in a short window, over that in a long one,

    $$λ = \frac{1}{1 + η \max(r - 1, 0)}$$

    It adds O(`long`) to a step. It is the baseline in the paper of `FTest`.

    Args:
        short: The short window holds the latest `short + 1` errors.
        long: The long window holds the latest `long + 1`. Nothing is forgotten until it is full.
        gain: η, which sets how hard to forget.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> y = torch.cat([torch.arange(100.0).sin(), torch.tensor([50.0])])  # a jump on the last step
        >>> rates = torchrls.RLS(1, forgetting=torchrls.RMSRatio()).run(torch.ones(101, 1), y).forgetting
        >>> bool(rates[-1] < 0.9)
        True
    """

    def constants(self, size: int) -> tuple[float, float]:
        return self.long / self.short, 1.0


@dataclass(frozen=True, eq=False)
class RandomWalk(Part):
    """Follows parameters that wander at a known pace. In place of forgetting, each step begins with

    $$P ← P + Q$$

    This is the filter of Kalman, *A New Approach to Linear Filtering and Prediction Problems*, with unit measurement
    noise. It adds O(n²) to a step, or O(n³) with an intercept or the QR form.

    Args:
        Q: The covariance of one step of the walk, in units of the noise's variance: a number, a diagonal `(n,)`, a
            matrix `(n, n)`, or `(*batch, n, n)`.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(1, P0=1.0, forgetting=torchrls.RandomWalk(0.5))
        >>> _ = est.run(torch.zeros(4, 1), torch.zeros(4))  # With no input, P grows by Q a step.
        >>> round(est.P.item(), 6)
        3.0
    """

    Q: Covariance

    def __post_init__(self) -> None:
        check_definite(self.Q, "Q", singular=True)


@dataclass(frozen=True)
class Directional(Part):
    r"""Forgets only in the directions that a step's rows excite, so P cannot wind up in the others.

    With $Φ$ a basis of those directions as rows, each step begins with

    $$P ← P + \frac{1 - λ}{λ} Φ^T (Φ P^{-1} Φ^T)^{-1} Φ$$

    A step costs O(n³), or O(n²) a row in the QR form. This is SIFt-RLS, of Lai and Bernstein (arXiv:2404.10844).

    Args:
        rate: λ, the forgetting factor in those directions.
        threshold: Directions whose singular value in the weighted rows is under this do not count as excited.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(2, P0=1.0, forgetting=torchrls.Directional(0.9))
        >>> _ = est.run([[1.0, 0.0]] * 200, torch.zeros(200))  # The second feature is never excited.
        >>> est.P.diagonal().round(decimals=3)
        tensor([0.1000, 1.0000], dtype=torch.float64)
    """

    rate: float
    threshold: float = 1e-4

    def __post_init__(self) -> None:
        between(self.rate, "rate", 0, 1, closed=True)
        between(self.threshold, "threshold", 0)

    def spread(self, rows: Tensor, rate: Tensor, whiten: Callable[[Tensor], Tensor]) -> Tensor:
        """What to add to P: (1 − λ)/λ · Φᵀ(ΦP⁻¹Φᵀ)⁻¹Φ. `whiten(v)` is Uv for a U with UᵀU = P⁻¹."""
        if rows.shape[1] == 1:
            sizes, basis = torch.linalg.vector_norm(rows, dim=-1), rows
        else:
            _, sizes, basis = torch.linalg.svd(rows, full_matrices=False)
        excited = sizes >= self.threshold
        basis = pick(excited, basis, 0)
        white = whiten(basis.mT)
        gram = white.mT @ white + torch.diag_embed((~excited).to(rows.dtype))
        half = solve_lower(torch.linalg.cholesky_ex(gram).L, basis)
        return ((1 - rate) / rate)[:, None, None] * (half.mT @ half)

"""Parts that move the centre α_k of the regularization to earlier estimates."""

from dataclasses import dataclass

from torch import Tensor

from .checks.part import Part
from .checks.settings import whole
from .tensors.branchless import ages, pick


@dataclass(frozen=True)
class Center(Part):
    """Chooses the prior's centre from the latest estimates. Subclass it to write your own.

    Args:
        steps: How many estimates to keep.
    """

    steps: int

    def __post_init__(self) -> None:
        whole(self.steps, "steps")

    def choose(self, history: Tensor, theta: Tensor, done: Tensor) -> Tensor:
        """Return the centre `(B, n, m)` for a fleet of B estimators.

        Args:
            history: `(B, steps, n, m)`. Slot i % steps holds the estimate after step i, or zeros if there is none yet.
            theta: `(B, n, m)`, the latest estimate.
            done: `(B,)`, the number of steps so far.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Lagged(Center):
    """Centres the prior on an earlier estimate, so that it does not drag a short window's θ toward `theta0`.

    With $θ_k$ the estimate before step k, the centre is

    $$α_k = θ_{k - ν + 1}$$

    It adds O(n²) to a step. The paper is Hoagg, Ali, Mossberg and Bernstein, *Sliding Window Recursive Quadratic
    Optimization with Variable Regularization*.

    Args:
        steps: ν, how far back to look. The latest estimate serves until there are that many.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(1, P0=1.0, window=2, center=torchrls.Lagged())
        >>> _ = est.run(torch.ones(100, 1), torch.ones(100))  # A prior about zero would hold θ at 2/3.
        >>> round(est.theta.item(), 6)
        1.0
    """

    steps: int = 1

    def choose(self, history: Tensor, theta: Tensor, done: Tensor) -> Tensor:
        return pick(done < self.steps, theta, pick(ages(done, self.steps) == 0, history, 0).sum(1))


@dataclass(frozen=True)
class Averaged(Center):
    r"""Centres the prior on the mean of the latest estimates, which is smoother than `Lagged`, from the same paper.

    With $θ_k$ the estimate before step k, the centre is

    $$α_k = \frac{θ_k + … + θ_{k - ρ + 1}}{ρ}$$

    It adds O(n² + ρn) to a step.

    Args:
        steps: ρ, how many to average. All so far serve until there are that many.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(1, P0=1.0, window=2, center=torchrls.Averaged(3))
        >>> _ = est.run(torch.ones(100, 1), torch.ones(100))  # A prior about zero would hold θ at 2/3.
        >>> round(est.theta.item(), 6)
        1.0
    """

    def choose(self, history: Tensor, theta: Tensor, done: Tensor) -> Tensor:
        return pick(done == 0, theta, history.sum(1) / done.clamp(1, self.steps)[:, None, None])

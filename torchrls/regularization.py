"""Parts that change the strength R_k of the regularization from step to step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .checks.part import Part
from .checks.settings import between, whole
from .tensors.devices import widest_real


class Regularization(Part):
    """A schedule for R_k, as a multiple of P0⁻¹ along each of its n directions. Subclass it to write your own."""

    grows = True  # Whether a strength can ever rise. False saves the work of checking.

    def strength(self, step: Tensor, n: int) -> Tensor:
        """The multiples `(B, n)` at a step. None of them is negative.

        Args:
            step: `(B,)` for a fleet of B estimators, counted from 0.
            n: The number of features.
        """
        raise NotImplementedError

    def changed(self, step: Tensor, n: int) -> Tensor:
        """The directions `(B, q)` whose strength may differ from the step before. A step's cost grows with q.

        Args:
            step: `(B,)` for a fleet of B estimators, counted from 0.
            n: The number of features.
        """
        return torch.arange(n, device=step.device).expand(step.shape[0], n)


@dataclass(frozen=True)
class Fading(Regularization):
    """Fades the prior away, so that it steadies the first steps and does not bias the later ones.

    At step k the prior's strength is

    $$R_k = μ^k P_0^{-1}$$

    A step costs O(n³) until the cutoff. The paper is Lai, Panagou and Bernstein, *Recursive Least Squares with Fading
    Regularization for Finite-Time Convergence without Persistent Excitation*.

    Args:
        rate: μ, in (0, 1].
        cutoff: The step, counted from 0, at which the prior ends and θ becomes plain least squares. None means never.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(1, P0=0.1, regularization=torchrls.Fading(0.9, cutoff=10))
        >>> _ = est.run(torch.ones(20, 1), torch.ones(20))  # A prior that stayed would hold θ at 2/3.
        >>> round(est.theta.item(), 6)
        1.0
    """

    rate: float
    cutoff: int | None = None
    grows = False

    def __post_init__(self) -> None:
        between(self.rate, "rate", 0, 1, closed=True)
        if self.cutoff is not None:
            whole(self.cutoff, "cutoff")

    def strength(self, step: Tensor, n: int) -> Tensor:
        strength = self.rate ** step.to(widest_real(step.device))
        if self.cutoff is not None:
            strength = torch.where(step < self.cutoff, strength, 0)
        return strength[:, None].expand(-1, n)


@dataclass(frozen=True)
class RankOneFading(Regularization):
    """Fades the prior in one direction a step, in turn. It costs O(n²) a step, where `Fading` costs O(n³).

    Each visit multiplies a direction's strength by $μ^n$. So after j cycles of n steps it equals `Fading`, which is
    from the same paper:

    $$R_{jn} = μ^{jn} P_0^{-1}$$

    Args:
        rate: μ, in (0, 1].
        cutoff_cycle: The cycle, counted from 0, that removes each direction whole. The prior is then zero from step
            (`cutoff_cycle` + 1) · n on. None means never.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(1, P0=0.1, regularization=torchrls.RankOneFading(0.9, cutoff_cycle=10))
        >>> _ = est.run(torch.ones(20, 1), torch.ones(20))  # A prior that stayed would hold θ at 2/3.
        >>> round(est.theta.item(), 6)
        1.0
    """

    rate: float
    cutoff_cycle: int | None = None
    grows = False

    def __post_init__(self) -> None:
        between(self.rate, "rate", 0, 1, closed=True)
        if self.cutoff_cycle is not None:
            whole(self.cutoff_cycle, "cutoff_cycle", 0)

    def strength(self, step: Tensor, n: int) -> Tensor:
        # A direction has been visited once in each finished cycle, and once more if this cycle has reached it.
        visits = (step // n)[:, None] + torch.arange(2, device=step.device)
        levels = self.rate ** (n * visits).to(widest_real(step.device))
        if self.cutoff_cycle is not None:
            levels = torch.where(visits <= self.cutoff_cycle, levels, 0)
        return torch.where(torch.arange(n, device=step.device) < (step % n)[:, None], levels[:, 1:], levels[:, :1])

    def changed(self, step: Tensor, n: int) -> Tensor:
        return ((step - 1) % n)[:, None]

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
        """The multiples (B, n) at `step` (B,), which counts from 0. None is negative."""
        raise NotImplementedError

    def changed(self, step: Tensor, n: int) -> Tensor:
        """The directions (B, q) whose strength may differ from the step before. The cost of a step grows with q."""
        return torch.arange(n, device=step.device).expand(step.shape[0], n)


@dataclass(frozen=True)
class Fading(Regularization):
    """R_k = rateᵏ · P0⁻¹, and zero from step `cutoff` on (Lai, Panagou and Bernstein). O(n³) a step while it fades."""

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
    """Fades one direction a step, by rateⁿ (Lai, Panagou and Bernstein). O(n²) a step.

    It equals `Fading` after each cycle of n steps. Cycle `cutoff_cycle`, counted from 0, removes each direction whole,
    so R_k is zero from step (cutoff_cycle + 1) · n on.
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

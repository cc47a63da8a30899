"""Parts that put back some of the information that forgetting removes, so that P stays bounded."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .checks.part import Part
from .checks.settings import check_definite
from .tensors.compact import dense, rows_of

LOOSE = 1e-3  # Cyclic resetting warns when λⁿ is under this.


@dataclass(frozen=True, eq=False)
class Resetting(Part):
    """Adds rows that shrink P and leave θ where it is. Subclass it to write your own.

    Args:
        P_inf: Where P settles when the input dies: a number, a diagonal, a matrix, or a matrix per estimator. None
            means the estimator's P0.
    """

    P_inf: Any = None

    def __post_init__(self) -> None:
        if self.P_inf is not None:
            check_definite(self.P_inf, "P_inf")

    def rows(self, directions: Tensor, rate: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return this step's rows (B or 1, q, n) and their weights (B, q), which are not negative.

        `directions` (B or 1, n, n) holds rows V with VᵀV = P_inf⁻¹, `rate` (B,) is λ, and `steps` (B,) counts the
        steps before this one.
        """
        raise NotImplementedError

    def share(self, rate: Tensor, discount: Tensor, steps: Tensor, age: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """The least and most multiples of P_inf⁻¹ added in the last `age` steps, whose λs multiply to `discount`."""
        return torch.zeros_like(discount), torch.full_like(discount, torch.inf)


class ExponentialResetting(Resetting):
    """P⁻¹ ← λP⁻¹ + (1 − λ)P_inf⁻¹ + xᵀx (Lai and Bernstein). P never passes max(P0, P_inf). O(n³) a step."""

    def rows(self, directions: Tensor, rate: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        return dense(directions), (1 - rate)[:, None].expand(-1, directions.shape[2])

    def share(self, rate: Tensor, discount: Tensor, steps: Tensor, age: Tensor, n: int) -> tuple[Tensor, Tensor]:
        return 1 - discount, 1 - discount


class CyclicResetting(Resetting):
    """Resets one direction of P_inf a step (Lai and Bernstein). O(n²) a step; the bound on P is looser by λ¹⁻ⁿ."""

    def rows(self, directions: Tensor, rate: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        n = directions.shape[2]
        turn = steps % n
        return rows_of(directions, turn[:, None]), ((1 - rate**n) * rate ** (turn + 1 - n))[:, None]

    def share(self, rate: Tensor, discount: Tensor, steps: Tensor, age: Tensor, n: int) -> tuple[Tensor, Tensor]:
        turn = steps % n
        return rate**turn * (1 - rate ** (age - age % n)), rate ** (turn - n) - torch.where(age == steps, discount, 0)

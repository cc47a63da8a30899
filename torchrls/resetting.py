"""Parts that put back some of the information that forgetting removes, so that P stays bounded."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .checks.part import Part
from .checks.settings import check_definite
from .checks.types import Covariance
from .tensors.compact import dense, rows_of

LOOSE = 1e-3  # Cyclic resetting warns when λⁿ is under this.


@dataclass(frozen=True, eq=False)
class Resetting(Part):
    """Adds rows that shrink P and leave θ where it is. Subclass it to write your own.

    Args:
        P_inf: Where P settles when the input dies. None means the estimator's P0.
    """

    P_inf: Covariance | None = None

    def __post_init__(self) -> None:
        if self.P_inf is not None:
            check_definite(self.P_inf, "P_inf")

    def rows(self, directions: Tensor, rate: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Return this step's rows `(B or 1, q, n)` and their weights `(B, q)`, which are not negative.

        Args:
            directions: `(B or 1, n, n)` for a fleet of B estimators: rows V with VᵀV = P_inf⁻¹.
            rate: λ, `(B,)`.
            steps: `(B,)`, the number of steps before this one.
        """
        raise NotImplementedError

    def share(self, rate: Tensor, discount: Tensor, steps: Tensor, age: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """The least and most multiples of P_inf⁻¹ added in the last `age` steps, whose λs multiply to `discount`."""
        return torch.zeros_like(discount), torch.full_like(discount, torch.inf)


class ExponentialResetting(Resetting):
    """Keeps P bounded by putting back a little information in every direction on every step.

    $$P^{-1} ← λP^{-1} + (1 - λ)P_∞^{-1} + x^T x$$

    P never passes the larger of P0 and $P_∞$. A step costs O(n³), so prefer `CyclicResetting` when n is large. The
    paper is Lai and Bernstein, *Exponential Resetting and Cyclic Resetting Recursive Least Squares*.

    Args:
        P_inf: $P_∞$, where P settles when the input dies: a number, a diagonal `(n,)`, a matrix `(n, n)`, or
            `(*batch, n, n)`. None means the estimator's P0.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(2, P0=1.0, forgetting=0.9, resetting=torchrls.ExponentialResetting(2.0))
        >>> _ = est.run(torch.zeros(500, 2), torch.zeros(500))  # With plain forgetting, P would grow without limit.
        >>> est.P.diagonal().round(decimals=3)
        tensor([2., 2.], dtype=torch.float64)
    """

    def rows(self, directions: Tensor, rate: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        return dense(directions), (1 - rate)[:, None].expand(-1, directions.shape[2])

    def share(self, rate: Tensor, discount: Tensor, steps: Tensor, age: Tensor, n: int) -> tuple[Tensor, Tensor]:
        return 1 - discount, 1 - discount


class CyclicResetting(Resetting):
    r"""Keeps P bounded by putting back information in one direction a step, in turn.

    Write $P_∞^{-1}$ as the sum of $v_j^T v_j$ over its n eigendirections. At step k, with j = k mod n,

    $$P^{-1} ← λP^{-1} + \frac{1 - λ^n}{λ^{n - j - 1}} v_j^T v_j + x^T x$$

    It costs one more row a step, which is O(n²). The bound on P is that of `ExponentialResetting`, from the same paper,
    times $λ^{1 - n}$. So λ must be constant, and near 1 if n is large.

    Args:
        P_inf: $P_∞$, where P settles when the input dies: a number, a diagonal `(n,)`, a matrix `(n, n)`, or
            `(*batch, n, n)`. None means the estimator's P0.

    Examples:
        >>> import torch
        >>> import torchrls
        >>> est = torchrls.RLS(2, P0=1.0, forgetting=0.9, resetting=torchrls.CyclicResetting(2.0))
        >>> _ = est.run(torch.zeros(500, 2), torch.zeros(500))  # With plain forgetting, P would grow without limit.
        >>> est.P.diagonal().round(decimals=3)
        tensor([2., 2.], dtype=torch.float64)
    """

    def rows(self, directions: Tensor, rate: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        n = directions.shape[2]
        turn = steps % n
        return rows_of(directions, turn[:, None]), ((1 - rate**n) * rate ** (turn + 1 - n))[:, None]

    def share(self, rate: Tensor, discount: Tensor, steps: Tensor, age: Tensor, n: int) -> tuple[Tensor, Tensor]:
        turn = steps % n
        return rate**turn * (1 - rate ** (age - age % n)), rate ** (turn - n) - torch.where(age == steps, discount, 0)

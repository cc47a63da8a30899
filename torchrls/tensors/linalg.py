"""Batched linear algebra that never waits for the device."""

import torch
from torch import Tensor

from .branchless import pick, ratio, root, take
from .tracing import maybe

SLACK = 1e-4  # How far a semidefinite matrix with a unit diagonal may be off. This admits one formed in float32.


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def symmetric(matrix: Tensor) -> Tensor:
    # Any asymmetry in P grows by 1/λ a step, so it has to be exactly zero.
    return (matrix + matrix.mT) * 0.5


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none. Unlike `torch.linalg.cholesky`, it never waits for the device."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return pick(info == 0, factor, torch.nan) if maybe(info != 0) else factor


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def solve_upper(upper: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(upper, right, upper=True)


def inverse(matrix: Tensor) -> Tensor:
    """The exactly symmetric inverse of a positive-definite matrix."""
    half = solve_lower(cholesky(matrix), identity(matrix))
    return symmetric(half.mT @ half)


def as_rows(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rows V with VᵀV = `matrix` (B, n, n), of any rank, and whether it is symmetric positive semidefinite.

    This is Cholesky with diagonal pivoting, on the matrix scaled to a unit diagonal.
    """
    n = matrix.shape[-1]
    eps = torch.finfo(matrix.dtype).eps
    scale = torch.where(diagonal(matrix) > 0, root(diagonal(matrix)), 1)
    rest = matrix / (scale[:, :, None] * scale[:, None, :])
    rows = []
    for _ in range(n):
        pivot, index = diagonal(rest).max(-1, keepdim=True)
        row = ratio(take(rest, index), root(torch.where(pivot > 4 * n * eps, pivot, 0))[..., None])
        rest = rest - row.mT * row
        rows.append(row)
    semidefinite = (rest.abs().amax((1, 2)) <= SLACK) & (diagonal(matrix) >= 0).all(-1)
    return pick(semidefinite, torch.cat(rows, 1) * scale[:, None, :], 0), semidefinite

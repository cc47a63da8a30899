"""Square matrices (B, n, n) that, if they are known to be diagonal, are held as their diagonal alone, (B, 1, n).

A wide estimator's prior would otherwise take more memory than its state.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .branchless import take
from .linalg import diagonal


class Diagonals(NamedTuple):
    """A setting that gives each estimator a diagonal matrix of its own."""

    values: Tensor  # (*batch, n)


def is_compact(matrix: Tensor) -> bool:
    return matrix.shape[-2] != matrix.shape[-1]


def dense(matrix: Tensor) -> Tensor:
    return torch.diag_embed(matrix[:, 0]) if is_compact(matrix) else matrix


def diagonal_of(matrix: Tensor) -> Tensor:
    return matrix[:, 0] if is_compact(matrix) else diagonal(matrix)


def times(matrix: Tensor, other: Tensor) -> Tensor:
    return matrix.mT * other if is_compact(matrix) else matrix @ other


def rows_of(matrix: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (B, q) of each matrix."""
    if not is_compact(matrix):
        return take(matrix, index)
    return torch.where(index[..., None] == torch.arange(matrix.shape[-1], device=index.device), matrix, 0)


def fill(target: Tensor, matrix: Tensor) -> None:
    """Copy a compact matrix into a dense one."""
    diagonal(target.zero_()).copy_(matrix[:, 0])

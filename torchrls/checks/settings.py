"""Checks on constructor arguments, shared by the estimator and its parts."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..tensors.compact import Diagonals
from ..tensors.linalg import diagonal, symmetric
from ..tensors.tracing import has_values
from .arrays import as_double


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    if int(value) > 2**62:
        raise ValueError(f"{name} must be at most 2**62, but is {value}.")
    return int(value)


def as_shape(value: Any, name: str) -> tuple[int, ...]:
    """Sizes of zero or more. A lone number is the size of one axis."""
    value = value.tolist() if isinstance(value, Tensor) else value
    sizes = value if isinstance(value, Iterable) else (value,)
    return tuple(whole(size.item() if isinstance(size, Tensor) else size, f"each size in {name}", 0) for size in sizes)


def between(value: Any, name: str, low: float, high: float = math.inf, *, closed: bool = False) -> float:
    """A number above `low` and below `high`, or equal to `high` if `closed`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not (low < float(value) < high or (closed and value == high)):
        raise ValueError(f"{name} must lie in ({low}, {high}{']' if closed else ')'}, but is {value}.")
    return float(value)


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value


def check_rates(rates: Tensor) -> None:
    bad = ~((rates > 0) & (rates <= 1))
    if has_values(rates) and bad.any():
        raise ValueError(
            f"forgetting must lie in (0, 1], but got {rates[bad].flatten()[0].item()}. "
            "Use 1 to keep everything, or 1 - 1/N to remember about N steps."
        )


def as_matrix(value: Any, name: str, n: int, batch: tuple[int, ...], *, singular: bool = False) -> Tensor:
    """A number, a diagonal, a matrix or a matrix per estimator, as (1 or B, n, n) in float64, or compact."""
    if isinstance(value, Diagonals):
        check_definite(value.values.flatten(), name)
        return value.values.reshape(-1, 1, n)
    given = as_double(value, name)
    if given.shape in ((), (n,)):
        matrix = given.expand(1, 1, n)
    elif given.shape in ((n, n), (*batch, n, n)):
        matrix = given.reshape(-1, n, n)
    else:
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}, but must be a number, a diagonal ({n},), "
            f"a matrix ({n}, {n}) or a matrix per estimator {(*batch, n, n)}."
        )
    check_definite(given, name, singular=singular)
    return symmetric(matrix) if given.ndim > 1 else matrix


def check_definite(value: Any, name: str, *, singular: bool = False) -> None:
    given = as_double(value, name).detach()
    if not has_values(given) or given.numel() == 0:
        return
    if not given.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite values.")
    if given.ndim < 2:
        positive = (given >= 0 if singular else given > 0).all()
    elif given.shape[-1] != given.shape[-2]:
        raise ValueError(f"{name} has shape {tuple(given.shape)}, but a matrix must be square.")
    else:
        size = diagonal(given).abs().amax(-1)[..., None, None]
        if ((given - given.mT).abs() > 1e-4 * size).any():
            raise ValueError(f"{name} is not symmetric. Pass (M + M.mT) / 2 if that is what you mean.")
        if singular:
            positive = (torch.linalg.eigvalsh(given) >= -1e-6 * size[..., 0]).all()
        else:
            positive = (torch.linalg.cholesky_ex(given).info == 0).all()
    if not positive:
        kind, floor = ("semidefinite", "zero or more") if singular else ("definite", "above zero")
        raise ValueError(f"{name} must be positive {kind}: give a number, a diagonal or eigenvalues {floor}.")

"""The optional arguments of a call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.settings import check_definite, check_rates
from ..core.method import CYCLIC_NEEDS_CONSTANT, Method
from ..core.stream import STATISTICS
from ..core.summary import refuse_meaningless
from ..resetting import CyclicResetting
from ..tensors.devices import widest_real
from ..tensors.tracing import has_values, readable


def parse_record(record: Sequence[str] | str, method: Method, state: Any) -> tuple[str, ...]:
    names, known = (record,) if isinstance(record, str) else tuple(record), ("theta", "P", *STATISTICS)
    for name in names:
        if name not in known:
            raise ValueError(f"record can hold {', '.join(map(repr, known))}, but is {record!r}.")
        if name.startswith("bias") and not method.bias:
            raise ValueError(
                f"There is no intercept, so {name!r} cannot be recorded. Build the estimator with bias=True."
            )
        if name.endswith("stderr") or (name == "residual" and method.likelihood is not None):
            refuse_meaningless(method, state)
    return names


def as_mask(mask: Any, lead: tuple[int, ...], device: torch.device) -> Tensor:
    mask = as_real(mask, "mask", device)
    if mask.dtype != torch.bool:
        raise TypeError(f"mask must be boolean, but is {mask.dtype}. Compare it with zero, or pass it as weight.")
    if mask.shape != lead:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, but needs {lead}: one flag per estimator and step. "
            "To leave out single rows, give them zero weight."
        )
    return mask


def as_index(index: Any, method: Method, device: torch.device) -> Tensor:
    """Positions (N,) in the flattened batch, from (N,) or, for a batch of d axes, (N, d)."""
    index, batch = as_real(index, "index", device), method.batch
    listed = len(batch) == index.ndim == 1 and index.dtype is torch.int64 and readable(index)
    if listed and index.numpy().view(np.uint64).max(initial=0) < batch[0]:  # A negative one has wrapped round.
        return index
    if not batch:
        raise ValueError("index picks estimators from a fleet, but this is a single one. Build it with batch_shape.")
    if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
        raise TypeError(f"index must hold integers, but is {index.dtype}. To pick estimators by flags, use mask.")
    coordinates = index.long()[:, None] if index.ndim == 1 and len(batch) == 1 else index.long()
    if coordinates.ndim != 2 or coordinates.shape[1] != len(batch):
        wanted = "(N,)" if len(batch) == 1 else f"(N, {len(batch)})"
        raise ValueError(f"index has shape {tuple(index.shape)}, but batch_shape {batch} needs {wanted} for N rows.")
    flat = torch.zeros_like(coordinates[:, 0])
    for column, size in zip(coordinates.unbind(1), batch):
        outside = (column < 0) | (column >= size)
        if has_values(column) and outside.any():
            raise IndexError(
                f"index {index[outside][0].tolist()} is out of range for batch_shape {batch}. "
                f"Use 0 to {size - 1}, or build a larger fleet."
            )
        flat = flat * size + column
    return flat


def as_elapsed(given: Tensor, method: Method) -> Tensor:
    """On a device that cannot be read, a bad time becomes NaN, and its step is skipped and counted."""
    given = given.to(method.dtype)
    good = (given >= 0) & (given < method.limits.largest**0.5)
    if readable(given) and not good.all():
        raise ValueError(
            f"elapsed is the time since the step before, so it must be finite and not negative, but holds "
            f"{given[~good].flatten()[0].item()}. Sort the rows by time, and give the first one a time too."
        )
    return torch.where(good, given, torch.nan)


class Options:
    """Reads the optional arguments of one call into fields of its `Stream`."""

    def __init__(self, method: Method, device: torch.device, time: tuple[int, ...], batch: tuple[int, ...]) -> None:
        self.method, self.device, self.time, self.lead = method, device, time, (*time, *batch)
        self.flat = (time[0] if time else 1, torch.Size(batch).numel())

    def tensor(self, value: Any, name: str) -> Tensor:
        if isinstance(value, (int, float)):
            return torch.full((), value, dtype=widest_real(self.device), device=self.device)
        return as_real(value, name, self.device)

    def spread(self, given: Tensor, name: str, tail: tuple[int, ...]) -> Tensor:
        """(T, B, *tail) from a value per estimator, or from one that the estimators share."""
        if given.shape == (*self.lead, *tail):
            return given.reshape(*self.flat, *tail)
        if given.shape == (*self.time, *tail):
            return given.reshape(self.flat[0], 1, *tail).expand(*self.flat, *tail)
        if given.ndim == 0 and not tail:
            return given.expand(self.flat)
        raise ValueError(
            f"{name} has shape {tuple(given.shape)}, but must be {(*self.lead, *tail)}, or {(*self.time, *tail)} "
            "if the estimators share it."
        )

    def check_size(self, given: Tensor, name: str, limit: float) -> None:
        if (given.abs().double() > limit).any():
            raise ValueError(f"{name} passes {limit:.0e}, the most that {self.method.dtype} allows. Rescale the data.")

    def weights(self, weight: Any, rows: tuple[int, ...], p: int) -> dict[str, Tensor]:
        if weight is None:
            return {}
        given = self.tensor(weight, "weight")
        if given.ndim == 0:
            return {"weight": given.expand(*self.flat, p)}
        if given.shape == rows or (p == 1 and given.shape == (*rows, 1)):
            return {"weight": given.reshape(*self.flat, p)}
        if given.shape == (*rows, p):
            if self.method.likelihood is not None:
                raise ValueError(
                    f"A classifier takes no matrix over its rows. Give a weight for each, of shape {rows}."
                )
            return {"gamma": given.reshape(*self.flat, p, p)}
        raise ValueError(
            f"weight has shape {tuple(given.shape)}, but must be {rows} for a weight per row, or {(*rows, p)} for a "
            "matrix over a step's rows."
        )

    def settings(
        self,
        mask: Any = None,
        forgetting: Any = None,
        regularization: Any = None,
        center: Any = None,
        elapsed: Any = None,
    ) -> dict[str, Tensor | None]:
        if self.method.drift is not None and not (forgetting is regularization is center is None):
            raise ValueError(
                f"{type(self.method.drift).__name__} takes no forgetting, regularization or center per call, since it "
                "does not discount a cost. Use a number or FTest as forgetting."
            )
        return {
            "mask": None if mask is None else as_mask(mask, self.lead, self.device).reshape(self.flat),
            "rate": None if forgetting is None else self.rate(forgetting),
            "penalty": None if regularization is None else self.penalty(regularization),
            "center": None if center is None else self.center(center),
            "elapsed": None if elapsed is None else self.elapsed(elapsed),
        }

    def rate(self, forgetting: Any) -> Tensor:
        if isinstance(self.method.resetting, CyclicResetting):
            raise ValueError(CYCLIC_NEEDS_CONSTANT)
        given = self.tensor(forgetting, "forgetting")
        if readable(given):
            check_rates(given)
        return self.spread(given, "forgetting", ())

    def elapsed(self, elapsed: Any) -> Tensor:
        if isinstance(self.method.resetting, CyclicResetting):
            raise ValueError(f"elapsed makes λ vary. {CYCLIC_NEEDS_CONSTANT}")
        if self.method.rule is not None:
            raise ValueError("A rule chooses λ from the errors, so elapsed has nothing to scale. Use a constant λ.")
        return self.spread(as_elapsed(self.tensor(elapsed, "elapsed"), self.method), "elapsed", ())

    def penalty(self, regularization: Any) -> Tensor:
        given, n = self.tensor(regularization, "regularization"), self.method.n
        matrix = given.shape in ((*self.lead, n, n), (*self.time, n, n))
        penalty = self.spread(given, "regularization", (n, n) if matrix else ())
        if readable(given):
            check_definite(given if matrix else given.flatten(), "regularization", singular=True)
            self.check_size(given, "regularization", torch.finfo(self.method.dtype).max)
        return penalty

    def center(self, center: Any) -> Tensor:
        given, method = self.tensor(center, "center"), self.method
        if readable(given):
            if not given.isfinite().all():
                raise ValueError("center holds NaN or infinity. Give finite values.")
            self.check_size(given, "center", method.limits.largest**0.5)
        return self.spread(given, "center", (method.n, *method.outputs)).reshape(*self.flat, method.n, method.m)

"""Predictions from a state, in the caller's shape and dtype."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from ..checks.arrays import as_real
from ..core.method import Method
from ..core.rows import predict
from ..core.state import State
from ..core.uncertainty import fresh_variance, moments
from ..tensors.contexts import full_precision
from ..tensors.devices import sent
from ..tensors.tracing import exporting, readable
from .options import as_elapsed
from .steps import as_features, output_dtype

# Another way to `uncertainty.moments`, from the rows and their fresh variance. It returns None if it does not serve.
Moments = Callable[[Tensor, "Tensor | None"], "tuple[Tensor, Tensor] | None"]


class Query:
    """Features x of shape (*batch, ..., n), checked against the estimators in `state`."""

    def __init__(self, method: Method, state: State, x: Any, batch: tuple[int, ...] | None = None) -> None:
        batch = method.batch if batch is None else batch
        self.asked_from = x.device if isinstance(x, Tensor) else None
        self.x = x = as_features(x, method, state["theta"].device, batch)
        self.method, self.state, self.dtype = method, state, output_dtype(x, method)
        self.rows = x.reshape(math.prod(batch), math.prod(x.shape[len(batch) : -1]), method.n).to(method.dtype)

    def _kept(self, *names: str) -> State:
        """Backward needs these fields as they are now, and an update may come first."""
        copied = [name for name in names if name in self.state] if self.rows.requires_grad and not exporting() else []
        return self.state | {name: self.state[name].clone() for name in copied}

    def shaped(self, result: Tensor) -> Tensor:
        result = result.reshape((*self.x.shape[:-1], *self.method.outputs))
        return sent(result if result.dtype is self.dtype else result.to(self.dtype), self.asked_from)

    def mean(self) -> Tensor:
        with full_precision(self.rows):
            return self.shaped(predict(self.rows, self._kept("theta")["theta"], self.state.get("means")))

    def _per_row(self, value: Any, name: str) -> Tensor:
        given = as_real(value, name, self.x.device).to(self.method.dtype)
        if given.shape not in ((), self.x.shape[:-1]):
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, but must be a number or {tuple(self.x.shape[:-1])}."
            )
        return given.reshape(self.rows.shape[:2]) if given.ndim else given

    def distribution(self, weight: Any, elapsed: Any, quick: Moments | None = None) -> Normal:
        if self.method.likelihood is not None:
            raise TypeError("A classifier's targets are not normally distributed. Use probabilities, or sample_theta.")
        if weight is not None and readable(weight := self._per_row(weight, "weight")) and not (weight >= 0).all():
            raise ValueError("weight is negative or NaN. Give the weight that each new row would be learned with.")
        elapsed = 1.0 if elapsed is None else as_elapsed(self._per_row(elapsed, "elapsed"), self.method)
        with full_precision(self.rows):
            fresh = fresh_variance(self.state, self.rows, weight, elapsed)
            found = quick and quick(self.rows, fresh)
            found = found or moments(self.method, self._kept("theta", "P", "factor"), self.rows, fresh)
        mean, scale = map(self.shaped, found)
        if weight is not None or self.dtype is not self.method.dtype:  # Either could have made it zero.
            scale = scale.clamp(min=torch.finfo(self.dtype).tiny)
        return Normal(mean, scale, validate_args=False)

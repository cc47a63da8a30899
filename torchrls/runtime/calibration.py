"""Turns the scores of a least-squares classifier into probabilities, by a softmax with one temperature.

The temperature that fits best follows from no sum that the estimator keeps. So a head keeps a sample of the rows that
it has learned from, and fits the temperature to the scores that each would have now, had that row been left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.method import Method
from ..core.state import Gauge, State
from ..core.uncertainty import leverage

SIZE = 512  # Rows.
LONGEST = 32 * SIZE  # The sample follows about this many of the latest rows, if the head itself remembers as many.
KEYS = ("calibration_rows", "calibration_count")
WEIGHT, STEP, LABEL, FEATURES = range(4)  # The columns of a sampled row.

_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples stand in for random numbers, so that a resumed run draws the same.


class Offer(NamedTuple):
    """The rows of a call that has just been learned from, in any shape that keeps their order."""

    x: Tensor
    y: Tensor  # One-hot.
    weight: Tensor | None
    mask: Tensor | None
    steps: int  # In the call,
    done: int  # and in all.


def _array(tensor: Tensor, rows: Any = slice(None), width: int = 1) -> Any:
    """Some rows of a tensor, in NumPy."""
    if tensor.is_cpu and tensor.dtype != torch.bfloat16:
        return tensor.numpy(force=True).reshape(-1, width)[rows]
    return tensor.detach().reshape(-1, width)[rows].float().numpy(force=True)


class Sample:
    """A reservoir of labelled rows. It stays on the CPU and is no buffer, since only some ranks may have one."""

    def __init__(self, rows: Tensor, count: int) -> None:
        with torch.inference_mode(False):
            self.rows, self.count = rows.detach().to("cpu", copy=True), count
        self._fitted: tuple[object, Tensor] | None = None

    @classmethod
    def empty(cls, method: Method) -> Sample:
        return cls(torch.zeros(SIZE, FEATURES + method.n, dtype=method.dtype, device="cpu"), 0)

    def offer(self, method: Method, given: Offer, remembered: float) -> None:
        """Keep some of the rows, for a head whose fit rests on `remembered` of them. NumPy is far quicker at this."""
        p = given.x.numel() // (given.steps * method.n)
        weight: Any = 1 if given.weight is None else _array(given.weight).reshape(given.steps, p)
        weight = weight if given.mask is None else (weight * _array(given.mask)) * np.ones(p)
        offered: Any = range(given.steps * p) if isinstance(weight, int) else np.flatnonzero(weight > 0)
        reach = max(SIZE, min(LONGEST, 2 * remembered, 2 * p * (method.window or LONGEST)))
        first, self.count = self.count, self.count + len(offered)
        slots = [
            k if k < SIZE else int(k * _GOLDEN % 1 * (k + 1 if k < reach else reach)) for k in range(first, self.count)
        ]
        if not (chosen := {slot: row for row, slot in zip(offered, slots) if slot < SIZE}):
            return
        rows, new = np.array([*chosen.values()]), np.empty((len(chosen), FEATURES + method.n))
        y = _array(given.y, rows, method.m)
        later = np.arange(given.steps) if given.mask is None else _array(given.mask).cumsum()
        new[:, WEIGHT] = y.max(1) * (weight if isinstance(weight, int) else weight.ravel()[rows])
        new[:, STEP], new[:, LABEL] = given.done - 1 - later[-1] + later[rows // p], y.argmax(1)
        new[:, FEATURES:] = _array(given.x, rows, method.n)
        new[~(abs(new).max(1) < method.limits.largest)] = 0
        self.rows.numpy()[[*chosen]] = new

    def sharpness(self, method: Method, state: State, predict: Callable[[Tensor], Tensor]) -> Tensor:
        """1 / temperature. It is kept until the head next changes."""
        key = (self.count, state["steps"].device, *state["gauges"][0].tolist(), *state["reset_range"][0].tolist())
        if self._fitted is None or self._fitted[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                self._fitted = key, _fit(*self._left_out(method, state, predict))
        return self._fitted[1]

    def _left_out(self, method: Method, state: State, predict: Callable[[Tensor], Tensor]) -> tuple[Tensor, ...]:
        """The leave-one-out scores, the one-hot targets, and the weight that each row still has in the fit."""
        rows = self.rows.to(state["theta"].device)
        x, age = rows[:, FEATURES:], state["steps"] - 1 - rows[:, STEP]
        remembered = age < (2 * state["gauges"][:, Gauge.MEMORY]).clamp(max=method.window or math.inf)
        weight = rows[:, WEIGHT].clamp(min=0) * state["rate"] ** age.clamp(min=0) * remembered
        targets = (rows[:, LABEL, None] == torch.arange(method.m, device=x.device)).to(x.dtype)
        left = 1 - weight * leverage(method, state, x[None])[0]
        scores = targets - (targets - predict(x)) / left[:, None]
        usable = (left > method.limits.margin) & scores.isfinite().all(1)
        return torch.where(usable[:, None], scores, 0), targets, torch.where(usable, weight, 0)


def _fit(scores: Tensor, targets: Tensor, weight: Tensor) -> Tensor:
    """The multiple of the scores with the least log-loss, by bisection on its logarithm."""
    weight = weight / weight.max().clamp(min=1e-30)
    # Platt's smoothing, and a weak pull toward 1, keep it finite when every row is right or there are few.
    doubt = 1 / (weight.sum() + 2)
    wanted = (((1 - doubt) * targets + doubt * (1 - targets) / (targets.shape[1] - 1)) * scores).sum(1)
    logarithm = scores.new_zeros(())
    for halving in range(14):
        multiple = logarithm.exp()
        slope = multiple * weight @ (((multiple * scores).softmax(1) * scores).sum(1) - wanted) + logarithm / 4
        logarithm = logarithm - 4 * 0.5**halving * slope.sign()
    return logarithm.exp()

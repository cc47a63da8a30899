"""What a call hands to a back end, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors.allocation import allocate
from .capacity import check_room
from .method import Method
from .state import State, fit_of
from .summary import statistics_after
from .weighing import Weighing

STATISTICS = ("bias", "stderr", "bias_stderr", "residual")


class Step(NamedTuple):
    """What `update` and `run` return. In `run`, every field has a leading time axis.

    As a tuple it has five entries, up to `P`. The attributes after those are None unless `run` has recorded them.

    Attributes:
        prediction: Made before the step, shaped like y.
        error: y − prediction, or zero where that is not finite. A classifier predicts logits, and its error is y less
            their probabilities.
        forgetting: Each estimator's λ.
        theta: Its value after each step, if recorded.
        P: Its value after each step, if recorded.
        bias: The intercept after each step.
        stderr: The standard errors of θ after each step, as `summary` gives them.
        bias_stderr: Those of the intercept.
        residual: The standardised recursive residuals, shaped like y, and NaN where there is none.
    """

    prediction: Tensor
    error: Tensor
    forgetting: Tensor
    theta: Tensor | None = None
    P: Tensor | None = None

    # They are properties, since a named tuple would take any other attribute for a field.
    @property
    def bias(self) -> Tensor | None:
        return None

    @property
    def stderr(self) -> Tensor | None:
        return None

    @property
    def bias_stderr(self) -> Tensor | None:
        return None

    @property
    def residual(self) -> Tensor | None:
        return None

    @property
    def statistics(self) -> Any:
        """All four as a back end returns them, in the order of `summary.statistics_after`."""
        return None

    def having(self, **recorded: Tensor | None) -> Step:
        """The same step with these attributes too."""
        step = _Recorded(*self)
        vars(step).update(attributes(self) | recorded)
        return step

    def map(self, change: Callable[[Tensor], Tensor]) -> Step:
        fields: list[Any] = [None if field is None else change(field) for field in self]
        recorded = {name: change(value) for name, value in attributes(self).items()}
        return Step(*fields).having(**recorded) if recorded else Step(*fields)


class _Recorded(Step):
    bias = stderr = bias_stderr = residual = statistics = None  # An instance can then have its own.

    def _replace(self, **changes: Any) -> Step:  # type: ignore[override]
        return super()._replace(**changes).having(**vars(self))

    def __repr__(self) -> str:
        return repr(Step(*self))


def attributes(step: Step) -> dict[str, Any]:
    """What `having` has given it. On torch 2.9, torch.compile cannot read a named tuple's properties or __dict__."""
    return vars(step) if isinstance(step, _Recorded) else {}


def joined(steps: Sequence[Step], join: Callable[[Any], Tensor]) -> Step:
    """By `torch.stack` or `torch.cat`."""
    columns: list[Any] = [None if column[0] is None else join(column) for column in zip(*steps)]
    recorded = {name: join([vars(step)[name] for step in steps]) for name in attributes(steps[0])}
    return Step(*columns).having(**recorded) if recorded else Step(*columns)


class Mixture(NamedTuple):
    """An ensemble's state, any frozen layer that it falls back on, and room for the results of its mix."""

    weighing: Weighing
    loss: Tensor
    scales: Tensor
    layer: Tensor | None  # (n, m)
    layer_bias: Tensor | None
    mixed: Tensor  # (T, B, p, m)
    mixed_error: Tensor
    mixed_rate: Tensor  # (T, B)


class Stream(NamedTuple):
    """T steps of B estimators with p rows each. One step of it has the same fields without the time axis."""

    x: Tensor  # (T, B, p, n)
    y: Tensor  # (T, B, p, m)
    weight: Tensor | None = None  # (T, B, p)
    gamma: Tensor | None = None  # (T, B, p, p)
    mask: Tensor | None = None  # (T, B)
    rate: Tensor | None = None  # (T, B)
    penalty: Tensor | None = None  # (T, B, n, n), or (T, B) for multiples of the identity
    center: Tensor | None = None  # (T, B, n, m)
    linear: Tensor | None = None  # (T, B, n, m). Marks a quadratic: x holds its rows, and −2 · linear is its b.
    elapsed: Tensor | None = None  # (T, B)
    inputs: Tensor | None = None  # (T, B, inputs) for a `DelayLine`. Of x, only the shape then counts.

    def map(self, change: Callable[[Tensor], Tensor]) -> Stream:
        return Stream(*[None if field is None else change(field) for field in self])  # type: ignore[arg-type]

    def repeated(self, times: int) -> Stream:
        """With each column given to that many estimators."""
        return self if times == 1 else self.map(lambda field: field.repeat_interleave(times, 1))

    def during(self, time: int | slice, dtype: torch.dtype) -> Stream:
        """Some of the steps, in the state's dtype."""
        part = self._replace(mask=None).map(lambda field: field[time].to(dtype))
        return part if self.mask is None else part._replace(mask=self.mask[time])

    def discounted(self, method: Method, state: State) -> Stream:
        """With the elapsed time as each step's λ. Under a random walk it stays, and scales Q."""
        if self.elapsed is None or "Q" in state:
            return self
        rate, elapsed = state["rate"] if self.rate is None else self.rate, self.elapsed.to(method.dtype)
        return self._replace(rate=(rate.to(method.dtype) ** elapsed).clamp(min=method.limits.eps), elapsed=None)

    def needs(self, method: Method) -> tuple[str, ...]:
        """The late fields of the state that these steps use."""
        given = {"penalty": self.penalty, "center": self.center, "forces": self.linear if method.window else None}
        return tuple(name for name, field in given.items() if field is not None)


class Layout(NamedTuple):
    """The shapes and dtype in which the caller expects its results."""

    lead: tuple[int, ...]
    x: torch.Size
    y: tuple[int, ...]
    dtype: torch.dtype

    def present(self, method: Method, flat: Step, record: tuple[str, ...] = ()) -> Step:
        n, each = method.n, (*self.lead, *method.outputs)
        step = Step(
            flat.prediction.reshape(self.y).to(self.dtype),
            flat.error.reshape(self.y).to(self.dtype),
            flat.forgetting.reshape(self.lead),
            None if flat.theta is None else flat.theta.reshape(*self.lead, n, *method.outputs),
            None if flat.P is None else flat.P.reshape(*self.lead, n, n),
        )
        if (statistics := attributes(flat).get("statistics")) is None:
            return step
        stderr, bias_stderr, bias, residual = statistics.split([n, 1, 1, statistics.shape[2] - n - 2], 2)
        found = {"stderr": stderr.reshape(*self.lead, n, *method.outputs), "residual": residual.reshape(self.y)}
        found |= {"bias": bias.reshape(each), "bias_stderr": bias_stderr.reshape(each)}
        return step.having(**{name: value for name, value in found.items() if name in record})


def has_statistics(record: tuple[str, ...]) -> bool:
    return any(name in STATISTICS for name in record)


def check_results_fit(method: Method, stream: Stream, record: tuple[str, ...]) -> None:
    steps, size, rows, n = stream.x.shape
    each = method.m * (2 * rows + n * ("theta" in record)) + n * n * ("P" in record)
    each += method.m * (n + 2 + rows) * has_statistics(record)
    remedy = "Take fewer steps in a call" + ", or record less" * bool(record)
    check_room(steps * size * each * method.dtype.itemsize, stream.x.device, "The result of this call", f"{remedy}.")


def empty_results(
    method: Method, state: State, stream: Stream, record: tuple[str, ...], share: int, blank: bool = False
) -> Step:
    """Room for the results of `stream`. Unless it is to be `blank`, what is known beforehand is filled in: a λ that no
    rule chooses, and the histories of steps with no rows."""
    like, (steps, _, p, n) = state["theta"], stream.x.shape
    lead = (steps, like.shape[0])
    if blank:
        rates = like.new_empty(lead)
    elif method.rule is not None:
        rates = like.new_ones(lead)
    elif stream.rate is None:
        rates = state["rate"].clone().expand(lead)
    else:
        rates = stream.rate.to(method.dtype).repeat_interleave(share, 1)
    theta = allocate(like, *lead, n, method.m) if "theta" in record else None
    P = allocate(like, *lead, n, n) if "P" in record else None
    if p == 0 and theta is not None:
        theta.copy_(like)
    if p == 0 and P is not None:
        P.copy_(fit_of(method, state).covariance())
    step = Step(allocate(like, *lead, p, method.m), allocate(like, *lead, p, method.m), rates, theta, P)
    if not has_statistics(record):
        return step
    statistics = allocate(like, *lead, n + 2 + p, method.m)
    if p == 0:
        statistics.copy_(statistics_after(method, state, like[:, :0]))
    return step.having(statistics=statistics)

"""What a call hands to a back end and gets back, and the checks that turn a user's arguments into it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._blank import blank
from ._method import CYCLIC_NEEDS_CONSTANT, Method
from ._rows import screen
from ._settings import check_definite, check_rates
from ._state import State, fit_of
from ._tensors import as_real, as_rows, readable
from .resetting import CyclicResetting


class Step(NamedTuple):
    """What `update` and `run` return. In `run`, every field has a leading time axis.

    Attributes:
        prediction: Made before the step, shaped like y.
        error: y − prediction, or zero where that is not finite.
        forgetting: Each estimator's λ.
        theta, P: Their values after each step, if recorded.
    """

    prediction: Tensor
    error: Tensor
    forgetting: Tensor
    theta: Tensor | None = None
    P: Tensor | None = None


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
    force: Tensor | None = None  # (T, B, n, m). Marks a quadratic: x holds its rows, and −2 · force is its b.

    def map(self, change: Callable[[Tensor], Tensor]) -> Stream:
        return Stream(*[None if field is None else change(field) for field in self])  # type: ignore[arg-type]

    def during(self, time: int | slice, dtype: torch.dtype) -> Stream:
        """Some of the steps, in the state's dtype."""
        part = self.map(lambda field: field[time].to(dtype))
        return part if self.mask is None else part._replace(mask=self.mask[time])

    def needs(self, method: Method) -> tuple[str, ...]:
        """The late fields of the state that these steps use."""
        given = {"penalty": self.penalty, "center": self.center, "forces": self.force if method.window else None}
        return tuple(name for name, field in given.items() if field is not None)


class Layout(NamedTuple):
    """The shapes and dtype in which the caller expects its results."""

    lead: tuple[int, ...]
    x: torch.Size
    y: tuple[int, ...]
    dtype: torch.dtype

    def present(self, method: Method, flat: Step) -> Step:
        n = method.n
        return Step(
            flat.prediction.reshape(self.y).to(self.dtype),
            flat.error.reshape(self.y).to(self.dtype),
            flat.forgetting.reshape(self.lead),
            None if flat.theta is None else flat.theta.reshape(*self.lead, n, *method.outputs),
            None if flat.P is None else flat.P.reshape(*self.lead, n, n),
        )


def blank_results(method: Method, state: State, stream: Stream, record: tuple[str, ...], share: int) -> Step:
    """Room for the results of `stream`. What is known beforehand is filled in: a λ that no rule chooses, and the
    histories of steps with no rows."""
    like, (steps, _, p, n) = state["theta"], stream.x.shape
    lead = (steps, like.shape[0])
    if method.rule is not None:
        rates = like.new_ones(lead)
    elif stream.rate is None:
        rates = state["rate"].clone().expand(lead)
    else:
        rates = stream.rate.to(method.dtype).repeat_interleave(share, 1)
    theta = blank(like, *lead, n, method.m) if "theta" in record else None
    P = blank(like, *lead, n, n) if "P" in record else None
    if p == 0 and theta is not None:
        theta.copy_(like)
    if p == 0 and P is not None:
        P.copy_(fit_of(method, state).covariance())
    return Step(blank(like, *lead, p, method.m), blank(like, *lead, p, method.m), rates, theta, P)


def output_dtype(x: Tensor, method: Method) -> torch.dtype:
    return x.dtype if x.is_floating_point() else method.dtype


def _text(*sizes: object) -> str:
    return f"({', '.join(map(str, sizes))}{',' * (len(sizes) == 1)})"


def as_features(x: Any, method: Method, device: torch.device, batch: tuple[int, ...]) -> Tensor:
    """Check x for a prediction, which takes (*batch, ..., n)."""
    x = as_real(x, "x", device)
    if x.ndim <= len(batch) or x.shape[: len(batch)] != batch or x.shape[-1] != method.n:
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but this estimator takes {_text(*batch, '...', method.n)}. "
            "Nothing is broadcast: expand x to share it between estimators."
        )
    return x


def parse(
    method: Method, device: torch.device, batch: tuple[int, ...], timed: bool, x: Any, y: Any, **options: Any
) -> tuple[Stream, Layout]:
    """Check the arguments of `update`, or of `run` if `timed`, for estimators of shape `batch`."""
    x, y, n = as_real(x, "x", device), as_real(y, "y", device), method.n
    time = tuple(x.shape[:1]) if timed else ()
    if x.shape == (0,) and (timed or not batch):
        x = x.reshape(0, *batch, n)
        y = y.reshape(0, *batch, *method.outputs) if y.shape == (0,) else y
    lead = (*time, *batch)
    if x.ndim - len(batch) - timed not in (1, 2) or x.shape[: len(lead)] != lead or x.shape[-1] != n:
        named = ("T", *batch) if timed else batch
        remedy = (
            "To fit a filter to a 1-D signal, build lagged rows with torchrls.sysid.arx_regressors."
            if x.ndim == 1 and not batch
            else "Nothing is broadcast: put time first for run, then batch_shape, and features last."
        )
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but this estimator takes {_text(*named, n)} for one row or "
            f"{_text(*named, 'p', n)} for p rows. {remedy}"
        )
    rows = tuple(x.shape[:-1])
    if y.shape != (*rows, method.m) and not (method.m == 1 and y.shape == rows):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but x of shape {tuple(x.shape)} needs {(*rows, *method.outputs)}. "
            "Give one target per row and output, or change out_features."
        )
    p = rows[-1] if len(rows) > len(lead) else 1
    reader = _Reader(method, device, time, batch)
    stream = Stream(
        x.reshape(*reader.flat, p, n),
        y.reshape(*reader.flat, p, method.m),
        *reader.weights(options.pop("weight", None), rows, p),
        *reader.settings(**options),
    )
    return stream, Layout(lead, x.shape, tuple(y.shape), output_dtype(x, method))


def parse_quadratic(method: Method, device: torch.device, A: Any, b: Any, **options: Any) -> Stream:
    """Check the arguments of `update_quadratic`."""
    A, b, n, batch = as_real(A, "A", device), as_real(b, "b", device), method.n, method.batch
    if method.rule is not None or method.robust is not None:
        raise ValueError("A quadratic has no prediction error for a forgetting rule or Huber to judge. Use update.")
    if A.shape != (*batch, n, n) or b.shape != (*batch, n, *method.outputs):
        raise ValueError(
            f"A and b have shapes {tuple(A.shape)} and {tuple(b.shape)}, but must be {(*batch, n, n)} and "
            f"{(*batch, n, *method.outputs)}."
        )
    A, force = A.reshape(-1, n, n).to(method.dtype), b.reshape(-1, n, method.m).to(method.dtype) / -2
    if readable(A):
        check_definite(A[A.isfinite().all(-1).all(-1)], "A", singular=True)
    rows, sound = as_rows(A)
    sound = sound & (force.square().sum((1, 2)) < method.limits.largest)
    rows = torch.where(sound[:, None, None], rows, torch.nan)
    settings = _Reader(method, device, (), batch).settings(**options)
    return Stream(rows[None], torch.zeros_like(force)[None], None, None, *settings, force.nan_to_num(0, 0, 0)[None])


def parse_record(record: Sequence[str] | str) -> tuple[str, ...]:
    names = (record,) if isinstance(record, str) else tuple(record)
    if any(name not in ("theta", "P") for name in names):
        raise ValueError(f"record can hold 'theta' and 'P', but is {record!r}.")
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


class _Reader:
    """Reads the optional arguments of one call."""

    def __init__(self, method: Method, device: torch.device, time: tuple[int, ...], batch: tuple[int, ...]) -> None:
        self.method, self.device, self.time, self.lead = method, device, time, (*time, *batch)
        self.flat = (time[0] if time else 1, torch.Size(batch).numel())

    def tensor(self, value: Any, name: str) -> Tensor:
        if isinstance(value, (int, float)):
            return torch.full((), value, dtype=torch.float64, device=self.device)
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

    def weights(self, weight: Any, rows: tuple[int, ...], p: int) -> tuple[Tensor | None, Tensor | None]:
        if weight is None:
            return None, None
        given = self.tensor(weight, "weight")
        if given.ndim == 0:
            return given.expand(*self.flat, p), None
        if given.shape == rows or (p == 1 and given.shape == (*rows, 1)):
            return given.reshape(*self.flat, p), None
        if given.shape == (*rows, p):
            return None, given.reshape(*self.flat, p, p)
        raise ValueError(
            f"weight has shape {tuple(given.shape)}, but must be {rows} for a weight per row, or {(*rows, p)} for a "
            "matrix over a step's rows."
        )

    def settings(
        self, mask: Any = None, forgetting: Any = None, regularization: Any = None, center: Any = None
    ) -> tuple[Tensor | None, Tensor | None, Tensor | None, Tensor | None]:
        method, n = self.method, self.method.n
        if method.drift is not None and not (forgetting is None and regularization is None and center is None):
            raise ValueError(
                f"{type(method.drift).__name__} takes no forgetting, regularization or center per call, since it "
                "does not discount a cost. Use a number or FTest as forgetting."
            )
        if mask is not None:
            mask = as_mask(mask, self.lead, self.device).reshape(self.flat)
        if forgetting is not None:
            if isinstance(method.resetting, CyclicResetting):
                raise ValueError(CYCLIC_NEEDS_CONSTANT)
            forgetting = self.tensor(forgetting, "forgetting")
            if readable(forgetting):
                check_rates(forgetting)
            forgetting = self.spread(forgetting, "forgetting", ())
        if regularization is not None:
            given = self.tensor(regularization, "regularization")
            matrix = given.shape in ((*self.lead, n, n), (*self.time, n, n))
            regularization = self.spread(given, "regularization", (n, n) if matrix else ())
            if readable(given):
                check_definite(given if matrix else given.flatten(), "regularization", singular=True)
                self.check_size(given, "regularization", torch.finfo(method.dtype).max)
        if center is not None:
            given = self.tensor(center, "center")
            if readable(given):
                if not given.isfinite().all():
                    raise ValueError("center holds NaN or infinity. Give finite values.")
                self.check_size(given, "center", method.limits.largest**0.5)
            center = self.spread(given, "center", (n, *method.outputs)).reshape(*self.flat, n, method.m)
        return mask, forgetting, regularization, center


def refuse_invalid(method: Method, stream: Stream, name_of: Callable[[int], object]) -> None:
    """Raise at the first row that `on_invalid="skip"` would leave out, in whole or in part."""
    span = max(1, 2**20 // max(1, stream.x[0].numel()))
    for start in range(0, stream.x.shape[0], span):
        part = stream.during(slice(start, start + span), method.dtype)
        valid, seen = screen(part.x, part.y, part.weight, method.limits.largest)
        bad = ~(valid & seen.all(-1))
        if part.gamma is not None:
            bad |= ~as_rows(part.gamma.flatten(0, 1))[1].reshape(*bad.shape[:2], 1)
        if part.mask is not None:
            bad &= part.mask[..., None]
        if bad.any():
            step, estimator, row = bad.nonzero()[0].tolist()
            if not part.x[step, estimator, row].isfinite().all():
                cause = "x holds NaN or infinity"
            elif not seen[step, estimator, row].all():
                cause = "y holds NaN or infinity"
            elif screen(part.x, part.y, None, method.limits.largest)[0][step, estimator, row]:
                cause = "its weight is negative, too large or NaN"
            else:
                cause = f"its squares would overflow {method.dtype}"
            raise ValueError(
                f"Invalid data for estimator {name_of(estimator)}, row {row}, at step {start + step} of this call: "
                f"{cause}. The state is unchanged. Clean the data, mask the step, or use on_invalid='skip'."
            )

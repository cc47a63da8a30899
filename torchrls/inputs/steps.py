"""Checks the shapes of x and y, and flattens a call into a `Stream`."""

from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real
from ..checks.settings import check_definite
from ..core.method import Method
from ..core.stream import Layout, Stream
from ..tensors.linalg import as_rows
from ..tensors.tracing import readable
from .labels import as_probabilities
from .options import Options


def output_dtype(x: Tensor, method: Method) -> torch.dtype:
    return x.dtype if x.is_floating_point() else method.dtype


def _text(*sizes: object) -> str:
    return f"({', '.join(map(str, sizes))}{',' * (len(sizes) == 1)})"


def as_features(x: Any, method: Method, device: torch.device, batch: tuple[int, ...]) -> Tensor:
    """Check x for a prediction, which takes (*batch, ..., n)."""
    x = as_real(x, "x", device)
    if torch.jit.is_tracing():  # It would warn of each comparison. A wrong shape fails in the reshape that follows.
        return x
    if x.ndim <= len(batch) or x.shape[: len(batch)] != batch or x.shape[-1] != method.n:
        remedy = (
            "Nothing is broadcast: expand x to share it between estimators."
            if x.shape[-1:] == (method.n,)
            else "Put the features last. For a head, those are the outputs of the layer before it."
        )
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but this estimator takes {_text(*batch, '...', method.n)}. {remedy}"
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
    rows, y = tuple(x.shape[:-1]), y if method.likelihood is None else as_probabilities(method, x, y)
    if y.shape != (*rows, method.m) and not (method.m == 1 and y.shape == rows):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but x of shape {tuple(x.shape)} needs {(*rows, *method.outputs)}. "
            "Give one target per row and output, or change out_features."
        )
    p = rows[-1] if len(rows) > len(lead) else 1
    reader = Options(method, device, time, batch)
    given: dict[str, Any] = reader.weights(options.pop("weight", None), rows, p) | reader.settings(**options)
    stream = Stream(x.reshape(*reader.flat, p, n), y.reshape(*reader.flat, p, method.m), **given)
    return stream, Layout(lead, x.shape, tuple(y.shape), output_dtype(x, method))


def parse_quadratic(method: Method, device: torch.device, A: Any, b: Any, **options: Any) -> Stream:
    """Check the arguments of `update_quadratic`."""
    A, b, n, batch = as_real(A, "A", device), as_real(b, "b", device), method.n, method.batch
    if not (method.rule is method.robust is method.likelihood is None):
        raise ValueError("A quadratic has no prediction for a rule, Huber or a likelihood to judge. Use update.")
    if A.shape != (*batch, n, n) or b.shape != (*batch, n, *method.outputs):
        raise ValueError(
            f"A and b have shapes {tuple(A.shape)} and {tuple(b.shape)}, but must be {(*batch, n, n)} and "
            f"{(*batch, n, *method.outputs)}."
        )
    A, linear = A.reshape(-1, n, n).to(method.dtype), b.reshape(-1, n, method.m).to(method.dtype) / -2
    if readable(A):
        check_definite(A[A.isfinite().all(-1).all(-1)], "A", singular=True)
    rows, valid = as_rows(A)
    valid = valid & (linear.square().sum((1, 2)) < method.limits.largest)
    rows = torch.where(valid[:, None, None], rows, torch.nan)
    given: dict[str, Any] = Options(method, device, (), batch).settings(**options)
    return Stream(rows[None], torch.zeros_like(linear)[None], linear=linear.nan_to_num(0, 0, 0)[None], **given)

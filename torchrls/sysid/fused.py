"""Hands a model's samples to a kernel, which keeps the lags itself. Writing out rows costs more than the fit."""

from collections.abc import Set
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends.short_path import ShortPath, lagged_path
from ..checks.arrays import as_real, is_labelled
from ..core.delays import DelayLine
from ..core.stream import Step
from ..estimator import RLS
from ..inputs.options import parse_record
from ..inputs.steps import parse
from ..tensors.contexts import fork_safe
from ..tensors.tracing import has_address
from .lags import Structure, signal_dtype

OPTIONS = {"weight", "forgetting", "regularization", "center", "elapsed"}


class Repeat(NamedTuple):
    """A short path, and what it takes for granted."""

    path: ShortPath
    places: tuple[int, int]  # Of the lags, and of the flags that say which are known.
    driven: bool  # The model has inputs.

    def repeat(self, estimator: RLS, buffers: dict[str, Any], y: Any, u: Any, mask: Any) -> Step | None:
        if (u is not None) != self.driven or (buffers["lags"].data_ptr(), buffers["known"].data_ptr()) != self.places:
            return None
        u = y if u is None else u
        if not type(y) is type(u) is Tensor:
            if is_labelled(y) or is_labelled(u):
                return None
            y, u = as_real(y, "y"), as_real(u, "u")
        return estimator.repeat(self.path, u, y, None, mask) if y.dtype is u.dtype and y.is_floating_point() else None


def serves(estimator: RLS, structure: Structure, buffers: dict[str, Any], y: Tensor, options: Set[str]) -> bool:
    if not (has_address(y) and y.numel() and structure.suits_kernel and options <= OPTIONS and estimator.takes_line()):
        return False
    # The kernel trusts the line's layout, and a user may have assigned new buffers.
    shape = (*estimator.batch_shape, structure.depth, structure.width)
    place, line = estimator.theta.device, ((buffers["lags"], estimator.method.dtype), (buffers["known"], torch.bool))
    return all(
        has_address(each) and each.is_contiguous() and (each.dtype, each.shape, each.device) == (dtype, shape, place)
        for each, dtype in line
    )


def learn(
    estimator: RLS,
    line: DelayLine,
    timed: bool,
    y: Tensor,
    u: Tensor | None,
    axes: dict[str, tuple[int, ...]],
    record: Any = (),
    **options: Any,
) -> tuple[Step, Repeat | None]:
    """y and u have a last axis of signals, which the caller's have if `axes` says so."""
    method, lead, names = (
        estimator.method,
        y.shape[:-1],
        parse_record(record, estimator.method, estimator.own_buffers()),
    )
    with fork_safe():
        shaped = line.lags.new_empty(()).expand(*lead, method.n)
        stream, layout = parse(method, y.device, method.batch, timed, shaped, y.view(lead + axes["y"]), **options)
        stream = stream._replace(inputs=(y if u is None else u).reshape(*stream.x.shape[:2], -1))
        layout = layout._replace(x=torch.Size(lead + axes["y" if u is None else "u"]), dtype=signal_dtype(y, u))
        result = estimator.advance(stream, names, extra=line)
        step = layout.present(method, result.step, names)
    if result.binding is None or names or any(value is not None for name, value in options.items() if name != "mask"):
        return step, None
    places = line.lags.data_ptr(), line.known.data_ptr()
    return step, Repeat(lagged_path(result.binding, layout, line), places, u is not None)

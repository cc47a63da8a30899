"""The short way from `update` or `run` to a kernel. For a small estimator, the general checks cost more than the maths.

After a large run they are slow too, since its data has pushed torch's own code out of the caches.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._blank import blank_like
from ..._stream import Layout, Step, output_dtype
from ..._tensors import as_real
from .launch import Binding
from .threads import Launch

Direct = Callable[[dict[str, Any], Any, Any, Any, Any], "tuple[Step, int] | None"]


def make_direct(binding: Binding, layout: Layout) -> Direct:
    """Repeat a call that has passed the checks, for inputs of the same shapes.

    The result takes the module's buffers, x, y, weight and mask. It returns the step and the kernel's flags, or None if
    the call needs the general path.
    """
    method, rates, cells = binding.method, None, math.prod(layout.lead)
    if method.rule is None:
        with torch.inference_mode(False):
            rates = binding.state["rate"].expand(binding.size).reshape(method.batch).clone().expand(layout.lead)
    return checked(binding, layout, binding.launcher(cells // binding.size, layout.x[:-1].numel() // cells), rates)


def checked(binding: Binding, layout: Layout, launch: Launch, rates: Tensor | None) -> Direct:
    """The checks and the outputs around `launch`, which writes each λ unless they are constant `rates`.

    Everything is a local of a closure, since each attribute lookup here can be measured.
    """
    method, state, (lead, x_shape, y_shape, _) = binding.method, binding.state, layout
    dtype, strided, row_shape, in_place = method.dtype, torch.strided, x_shape[:-1], binding.watcher()
    address, blank, bump, new = Tensor.data_ptr, blank_like(y_shape, dtype), torch._C._increment_version, tuple.__new__
    watched = [state[name] for name in ("theta", "P", "factor", "means") if name in state]
    like_rates, blank_rates = state["theta"].new_empty(()).expand(lead), blank_like(lead, dtype)

    def direct(buffers: dict[str, Any], x: Any, y: Any, weight: Any, mask: Any) -> tuple[Step, int] | None:
        if not type(x) is type(y) is Tensor:
            if isinstance(x, Tensor) and isinstance(y, Tensor):
                return None
            x, y = as_real(x, "x"), as_real(y, "y")
        if not (x.shape == x_shape and y.shape == y_shape and x.is_cpu and y.is_cpu):
            return None
        wanted = dtype
        if not x.dtype is y.dtype is dtype:
            if x.is_complex() or y.is_complex():
                return None
            wanted, x, y = output_dtype(x, method), x.detach().to(dtype), y.detach().to(dtype)
        if x.is_neg() or y.is_neg() or not x.layout is y.layout is strided:
            return None
        if not (weight is mask is None or (_fits(weight, dtype, row_shape) and _fits(mask, torch.bool, lead))):
            return None
        # A caller may have written to the constant λ.
        if not in_place(buffers) or (rates is not None and rates._version):
            return None
        x, y = x.contiguous(), y.contiguous()
        prediction, error, chosen = blank(y), blank(y), blank_rates(like_rates) if rates is None else rates
        flags = launch(
            address(x),
            address(y),
            address(prediction),
            address(error),
            rates is None and address(chosen),
            weight is not None and address(weight),
            mask is not None and address(mask),
        )
        bump(watched)
        if wanted is not dtype:
            prediction, error = prediction.to(wanted), error.to(wanted)
        return new(Step, (prediction, error, chosen, None, None)), flags

    return direct


def _fits(value: Any, dtype: torch.dtype, shape: tuple[int, ...]) -> bool:
    """Whether an optional argument can go to a kernel as it is."""
    if type(value) is not Tensor:
        return value is None
    plain = value.is_cpu and value.layout is torch.strided and not value.is_neg()
    return plain and value.dtype is dtype and value.shape == shape and value.is_contiguous()

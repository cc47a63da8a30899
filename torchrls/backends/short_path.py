"""The short way from `update` or `run` to a kernel. For a small estimator, the general checks cost more than the maths.

After a large run they are slow too, since its data has pushed torch's own code out of the caches.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real, is_labelled
from ..core.stream import Layout, Step
from ..inputs.labels import plainly_probabilities
from ..inputs.steps import output_dtype
from ..tensors.allocation import allocator
from .binding import Binding
from .jit.threads import Launch

# Takes the module's buffers, x, y, weight and mask. Returns the step and the kernel's flags, or None if the call needs
# the general path.
ShortPath = Callable[[dict[str, Any], Any, Any, Any, Any], "tuple[Step, int] | None"]

KEPT = 8  # Short paths for each estimator, so that calls of a few shapes can alternate.


def kept(binding: Binding, key: object, make: Callable[[], ShortPath]) -> ShortPath:
    if key not in binding.short_paths:
        if len(binding.short_paths) == KEPT:
            binding.short_paths.clear()
        binding.short_paths[key] = make()
    return binding.short_paths[key]


def short_path(binding: Binding, layout: Layout) -> ShortPath:
    """Repeat a call that has passed the checks, for inputs of the same shapes."""

    def make() -> ShortPath:
        cells = math.prod(layout.lead)
        launch = binding.launcher(cells // binding.size, layout.x[:-1].numel() // cells)
        return checked(binding, layout, launch, binding.method.rule is None)

    return kept(binding, layout, make)


def checked(binding: Binding, layout: Layout, launch: Launch, constant_rate: bool) -> ShortPath:
    """The checks and the outputs around `launch`, which writes each λ unless it is constant.

    Everything is a local of a closure, since each attribute lookup here can be measured.
    """
    method, state, (lead, x_shape, y_shape, _) = binding.method, binding.state, layout
    dtype, strided, row_shape, unmoved = method.dtype, torch.strided, x_shape[:-1], binding.watcher()
    address, empty, bump, new = Tensor.data_ptr, allocator(y_shape, dtype), torch._C._increment_version, tuple.__new__
    watched = [state[name] for name in ("theta", "P", "factor", "means") if name in state]
    like_rates, empty_rates = state["theta"].new_empty(()).expand(lead), allocator(lead, dtype)

    def copy_rates() -> Tensor:
        with torch.inference_mode(False):
            return state["rate"].expand(method.size).reshape(method.batch).clone().expand(lead)

    rates, classifies = copy_rates() if constant_rate else None, method.likelihood is not None

    theta, solves = state["theta"], method.form == "qr"

    def repeat(buffers: dict[str, Any], x: Any, y: Any, weight: Any, mask: Any) -> tuple[Step, int] | None:
        nonlocal rates
        if not type(x) is type(y) is Tensor:
            if (isinstance(x, Tensor) and isinstance(y, Tensor)) or is_labelled(x) or is_labelled(y):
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
        if not unmoved(buffers) or (classifies and not plainly_probabilities(method, y)):
            return None
        if solves and theta._version != binding.version:  # Someone has written to θ, and the factor must follow.
            return None
        if rates is not None and rates._version:  # A caller has written to the λ that it was given.
            rates = copy_rates()
        x, y = x.contiguous(), y.contiguous()
        prediction, error, chosen = empty(y), empty(y), empty_rates(like_rates) if rates is None else rates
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
        if solves:
            binding.version += 1
        if wanted is not dtype:
            prediction, error = prediction.to(wanted), error.to(wanted)
        return new(Step, (prediction, error, chosen, None, None)), flags

    return repeat


def _fits(value: Any, dtype: torch.dtype, shape: tuple[int, ...]) -> bool:
    """Whether an optional argument can go to a kernel as it is."""
    if type(value) is not Tensor:
        return value is None
    plain = value.is_cpu and value.layout is torch.strided and not value.is_neg()
    return plain and value.dtype is dtype and value.shape == shape and value.is_contiguous()

"""The short way from a call to its arithmetic. For a small estimator, the general checks cost more than the maths.

After a large run they are slow too, since its data has pushed torch's own code out of the caches.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks.arrays import as_real, is_labelled
from ..core.delays import DelayLine
from ..core.method import Method
from ..core.rows import Means
from ..core.seal import first_is_whole
from ..core.stream import Layout, Step
from ..inputs.labels import plainly_probabilities
from ..inputs.steps import output_dtype
from ..tensors.allocation import allocator
from .binding import Binding
from .jit.threads import Launch
from .kernel.spec import Feed

# Takes the module's buffers, x, y, weight, mask, and an index that has been checked. Returns the step and the kernel's
# flags, or None if the call needs the general path.
ShortPath = Callable[[dict[str, Any], Any, Any, Any, Any, Any], "tuple[Step, int] | None"]

ShortForward = Callable[[dict[str, Any], Any], "Tensor | None"]  # The same for a prediction at x.

CASTS = {
    torch.float64: Tensor.double,
    torch.float32: Tensor.float,
    torch.float16: Tensor.half,
    torch.bfloat16: Tensor.bfloat16,
}
_is_tracing, _autocasts = torch._C._is_tracing, torch._C._is_any_autocast_enabled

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


def routed_path(binding: Binding, layout: Layout) -> ShortPath:
    """The same for a call with an index."""

    def make() -> ShortPath:
        launch = binding.launcher(layout.lead[0], layout.x[1:-1].numel(), Feed(routed=True))
        return checked(binding, layout, launch, False)

    return kept(binding, ("routed", layout), make)


def lagged_path(binding: Binding, layout: Layout, line: DelayLine) -> ShortPath:
    """The same for a delay line, whose inputs come as x. The caller sees to it that the line has not moved."""
    places = line.lags.data_ptr(), line.known.data_ptr()

    def make() -> ShortPath:
        steps = binding.launcher(math.prod(layout.lead) // binding.size, 1, Feed(lags=line.layout), last="known")
        return checked(binding, layout, lambda *addresses: steps(*addresses, *places), binding.method.rule is None)

    return kept(binding, (layout, places), make)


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

    def repeat(buffers: dict[str, Any], x: Any, y: Any, weight: Any, mask: Any, index: Any) -> tuple[Step, int] | None:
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
        if index is not None and not _fits(index, torch.int64, lead):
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
            index is not None and address(index),
        )
        bump(watched)
        if solves:
            binding.version += 1
        if wanted is not dtype:
            prediction, error = prediction.to(wanted), error.to(wanted)
        return new(Step, (prediction, error, chosen, None, None)), flags

    return repeat


def short_forward(method: Method, buffers: dict[str, Any]) -> ShortForward:
    """`rows.predict` for a lone estimator on the CPU, on views that are made once."""
    n, theta, seal, means = method.n, buffers["theta"], buffers["seal"], buffers.get("means", buffers["seal"])
    places, whole, biased = (seal.data_ptr(), means.data_ptr()), first_is_whole(seal), method.bias
    strided, cast, matrix = torch.strided, CASTS[method.dtype], not method.scalar
    with torch.inference_mode(False):
        _, mean_x, mean_y = Means.of(means.detach(), n) if biased else (None, None, None)
        mean_y = mean_y if matrix or mean_y is None else mean_y[0]

    def forward(buffers: dict[str, Any], x: Any) -> Tensor | None:
        if type(x) is not Tensor or (back := CASTS.get(x.dtype)) is None or not x.is_cpu or x.layout is not strided:
            return None
        if (x.requires_grad and torch.is_grad_enabled()) or _is_tracing() or (cast is Tensor.float and _autocasts()):
            return None
        same = buffers["theta"] is theta and buffers["seal"] is seal and (not biased or buffers["means"] is means)
        if not (same and (seal.data_ptr(), means.data_ptr()) == places and whole()):
            return None
        if not (shape := x.shape) or shape[-1] != n:
            return None
        rows = x if back is cast else cast(x)
        if mean_x is None or mean_y is None:
            result = rows @ theta
        else:
            rows = rows - mean_x if rows is x else rows.sub_(mean_x)
            result = torch.addmm(mean_y, rows, theta) if matrix and len(shape) == 2 else (rows @ theta).add_(mean_y)
        return result if back is cast else back(result)

    forward.memory = seal.detach(), means.detach()  # type: ignore[attr-defined]  # Their places stay theirs.
    return forward


def _fits(value: Any, dtype: torch.dtype, shape: tuple[int, ...]) -> bool:
    """Whether an optional argument can go to a kernel as it is."""
    if type(value) is not Tensor:
        return value is None
    plain = value.is_cpu and value.layout is torch.strided and not value.is_neg()
    return plain and value.dtype is dtype and value.shape == shape and value.is_contiguous()

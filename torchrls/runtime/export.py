"""An estimator's forward for ONNX: a plain linear layer in the input's dtype, since many runtimes have no float64."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from ..core.rows import intercept
from .interface import Estimator
from .stateful import stateful_modules
from .wrappers import buffers_replaced


@contextlib.contextmanager
def _unrecorded() -> Iterator[None]:
    """What is computed here enters the graph as a constant, under either exporter."""
    tracer = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield
    finally:
        torch._C._set_tracing_state(tracer)  # type: ignore[attr-defined]


def as_linear(estimator: Estimator, x: Tensor) -> Tensor:
    """The prediction at x (..., n), by an estimator with no `batch_shape`."""
    with _unrecorded(), buffers_replaced({part: part.real_buffers() for _, part in stateful_modules(estimator)}):
        model = estimator.model_fields()
        weight = model["theta"][0].to(x.dtype, copy=True)
        bias = intercept(**model)[0].to(x.dtype, copy=True) if estimator.method.bias else None
    result = x @ weight if bias is None else x @ weight + bias
    return result.squeeze(-1) if estimator.method.scalar else result

"""Compiles the kernel for CUDA, and binds it to an estimator's tensors. A call is one launch, and no read."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..checks.warning import warn
from ..core.method import Method, make_method
from ..core.start import first_state, make_constants
from ..core.state import State
from ..core.stream import Step, Stream, empty_results
from ..tensors.contexts import full_precision
from ..tensors.tracing import has_address, has_values
from . import reference
from .binding import available
from .calls import Call, Extra, address, make_table
from .jit import driver
from .jit.program import Style
from .kernel.spec import Spec, make_spec

WIDEST = 32
# One thread takes a whole step. Past this many multiply-adds in it, only a fleet is likely to beat torch's products.
LONGEST, FLEET = 2**18, 256

_trusted: dict[tuple[torch.device, torch.dtype, str], bool] = {}


def works(method: Method, like: Tensor, demanded: bool) -> bool:
    """Unless kernels are `demanded`, one must pass a check on this very device, which a capture does not allow."""
    if not (like.is_cuda and has_address(like) and driver.available() and available()):
        return False
    if not demanded and (key := (like.device, method.dtype, method.form)) not in _trusted and has_values(like):
        _trusted[key] = _passes_check(*key)
    return demanded or _trusted.get(key, False)


def pays(method: Method, size: int, rows: int) -> bool:
    return size >= FLEET or rows * method.n * (method.n + method.m) <= LONGEST


def _passes_check(device: torch.device, dtype: torch.dtype, form: str) -> bool:
    try:
        # The fleet fills no whole block, and is wide enough to need scratch memory.
        method = make_method(17, 2, batch_shape=(3,), bias=True, P0=1.0, form=form, dtype=dtype)
        with torch.device("cpu"), torch.no_grad():
            expected = first_state(method, make_constants(method, 1.0, None, 0.9), torch.device("cpu"))
            data = torch.randn(3, 3, 2, 19, dtype=dtype, generator=torch.Generator().manual_seed(0))
            state = {name: field.contiguous().to(device, copy=True) for name, field in expected.items()}
            stream = Stream(data[..., :17], data[..., 17:])
            there = stream.map(lambda field: field.to(device))
            GPUBinding(method, state).advance(there, empty_results(method, state, there, (), 1, blank=True))
            with full_precision(data):
                for time in range(len(data)):
                    expected = expected | reference.step(method, expected, stream.during(time, dtype))[0]
        if not (state["theta"].cpu() - expected["theta"]).abs().max() <= method.limits.eps**0.5:
            raise ArithmeticError("it gave a wrong θ")
    except Exception as error:  # A driver or a compiler can fail in many ways.
        warn(f"The CUDA kernel failed its check on {device} ({error}), so the slower torch back end is used.")
        return False
    return True


@functools.cache
def module_for(spec: Spec, bits: int) -> driver.Module:
    from .jit import compiler, cuda
    from .kernel.step import PROGRAM

    # Loops are written out while that can keep the matrix in registers.
    unroll = spec.n + 4 if spec.n <= (8 if spec.form == "covariance" else 6) else 4
    return compiler.compiled(PROGRAM, spec, Style(1, bits, unroll), cuda.target())


class GPUBinding:
    """The kernels of one state, whose tensors must stay where they are."""

    def __init__(self, method: Method, state: State) -> None:
        self.method, self.state, self.table = method, state, make_table(method, state)
        self._specs: dict[object, Spec] = {}

    def advance(self, stream: Stream, out: Step, share: int = 1, extra: Extra = None) -> int:
        """Queue the steps. No flags come back, so `diagnostics` gives the warnings."""
        from .kernel.data import scratch_entries

        method, state, call = self.method, self.state, Call.of(stream, out, share, extra)
        size, slot_rows = len(state["steps"]), state["ring"].shape[2] if "ring" in state else 0
        kind = call.kind or ("one" if call.rows == 1 and slot_rows <= 1 else "many")
        if (spec := self._specs.get((kind, call.feed))) is None:
            spec = self._specs[kind, call.feed] = make_spec(method, state, kind, 0, call.feed, on_gpu=True)
        sizes: dict[str, Any] = {"rows": call.rows, "slot_rows": slot_rows}
        arguments = (0, call.steps, size, call.rows, share, slot_rows, 0, *map(address, call.tensors))
        more: Any = scratch_entries(spec, sizes)
        module = module_for(spec, 8 * method.dtype.itemsize)
        module.launch(state["theta"], arguments, self.table, size, more, share if call.feed.mixes else 1)
        return 0

"""The CUDA back end for small estimators: torch plans the rows of many steps, and one Triton kernel absorbs them."""

import functools
import importlib.util
import os
from typing import Any

import torch

from ..checks.warning import warn
from ..core.method import Method, make_method
from ..core.start import first_state, make_constants
from ..core.state import Gauge, State
from ..core.stream import Stream
from . import plan as planning
from . import reference
from .plan import Absorbed, Done, finish

WIDEST = 32  # Features, and outputs, that fit on chip.


def serves(method: Method, state: State, demanded: bool) -> bool:
    if max(method.n, method.m) > WIDEST or method.diffuse or method.compensated:
        return False
    like = state["theta"]
    if demanded and not (_installed() and (like.is_cuda or os.environ.get("TRITON_INTERPRET") == "1")):
        raise RuntimeError("backend='triton' needs the triton package and an estimator on CUDA. Use backend='auto'.")
    return demanded or (like.is_cuda and _installed() and trusted(like.device, method.dtype, method.form))


@functools.cache
def _installed() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def trusted(device: torch.device, dtype: torch.dtype, form: str) -> bool:
    """Check the kernel once against the reference, on this very device."""
    try:
        method = make_method(5, 2, batch_shape=(3,), bias=dtype == torch.float64, P0=1.0, form=form, dtype=dtype)
        state = first_state(method, make_constants(method, 1.0, None, 0.9), device)
        data = torch.randn(8, 3, 2, 7, generator=torch.Generator().manual_seed(0), device="cpu").to(device, dtype)
        stream = Stream(data[..., :5], data[..., 5:])
        done = advance(method, state, stream)
        for time in range(len(data)):
            state = state | reference.step(method, state, stream.during(time, dtype))[0]
        if done is None or not (done.fields["theta"] - state["theta"]).abs().max() <= method.limits.eps**0.5:
            raise ArithmeticError("it gave a wrong θ")
    except Exception as error:  # A driver or a compiler can fail in many ways.
        warn(f"The Triton kernel failed its check on {device} ({error}), so the slower torch back end is used.")
        return False
    return True


def length(method: Method, state: State, stream: Stream) -> int:
    """The steps to plan at once. A window's rows must leave from its store, and not from the same plan."""
    return min(planning.length(method, state, stream, 2**27), method.window or 2**62)


def constants_for(n: int, m: int, qr: bool) -> dict[str, Any]:
    """What the kernel is compiled for."""
    padded_n, padded_m = (1 << (size - 1).bit_length() for size in (n, m))
    warps = 1 if padded_n * max(padded_n, padded_m) <= 256 else 4
    return {"N": max(2, padded_n), "M": padded_m, "QR": qr, "num_warps": warps}


def advance(method: Method, state: State, stream: Stream) -> Done | None:
    """Take the steps on a copy of the state. Returns None if they need the care of single steps."""
    from .triton_kernel import absorb

    plan, qr, limits = planning.make_plan(method, state, stream), method.form == "qr", method.limits
    size, steps, q = plan.weight.shape
    names = ("theta", "factor", "rotated") if qr else ("theta", "P", "theta")
    fields = {name: state[name].clone(memory_format=torch.contiguous_format) for name in names}
    prediction, rss = plan.x.new_empty(*plan.x.shape[:3], method.m), plan.x.new_empty(size, steps, method.m)
    variance, left = plan.x.new_empty(size, method.n), plan.x.new_empty(size)
    inputs = (tensor.contiguous() for tensor in (plan.values, plan.weight, plan.rate, plan.x))
    with torch.cuda.device_of(prediction):
        absorb[(size,)](
            *(fields[name] for name in names), *inputs, prediction, rss, variance, left,
            steps, q, plan.resets, plan.x.shape[2], method.n, method.m, **constants_for(method.n, method.m, qr),
        )  # fmt: skip
    forgot = plan.fields["gauges"][:, Gauge.DISCOUNT, None] < 1
    inflation = variance * plan.most_energy.clamp(min=limits.floor)
    bounded = torch.where(forgot, inflation < limits.ceiling, inflation < limits.static_ceiling)
    regular = left > (limits.margin if method.window is None else 1e-3)
    return finish(method, state, plan, Absorbed(fields, prediction, rss, 0 * variance, bounded.all() & regular.all()))

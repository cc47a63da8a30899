"""Binds kernels to an estimator's tensors."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..._method import Method
from ..._settings import warn
from ..._state import State
from ..._stream import Step, Stream
from .spec import ADDRESSES, ARGUMENTS, FIELDS, PRIOR, make_spec, numbers
from .threads import Kernel, Launch, launcher


@functools.cache
def available() -> bool:
    try:
        import numba

        from . import compiler, kernel  # noqa: F401

        if numba.config.DISABLE_JIT:
            raise ImportError("NUMBA_DISABLE_JIT is set")
    except Exception as error:  # A broken LLVM or NumPy fails in many ways.
        warn(
            f"Numba cannot load ({error}), so the slower torch back end is used. Reinstall numba to get the speed back."
        )
        return False
    return True


def widest(method: Method) -> int:
    """Beyond this n, a kernel takes one estimator at a time, in place, and vectorises along its rows.

    That rounds differently, so it must not depend on the length of a call.
    """
    # Lanes hold only half of P, which counts for more when a step passes over it several times.
    once = method.resetting is method.regularization is method.window is method.center is method.drift is None
    return 48 if once and method.form == "covariance" else 128


def lanes_for(method: Method, size: int, share: int, long: bool) -> int:
    """How many estimators a kernel takes at once. With `share`, they all come from one run of that many."""
    from .compiler import vector_bytes

    width = vector_bytes() // method.dtype.itemsize
    # Over a `long` run, two vectors hide each other's latency while both fit the first cache.
    choices = (2 * width, width) if long and method.n <= 12 else (width,) if method.n <= widest(method) else ()
    return next((lanes for lanes in choices if lanes <= size and (share == 1 or share % lanes == 0)), 1)


class Binding:
    """The kernels of one state, whose tensors must stay where they are."""

    def __init__(self, method: Method, state: State) -> None:
        self.method, self.state, self.size = method, state, state["steps"].shape[0]
        entries = []
        for name in FIELDS:
            field = state.get(name)
            entries += [0, 0] if field is None else [field.data_ptr(), field[0].numel() * (field.shape[0] > 1)]
        settings = np.array(list(numbers(method, state).values()), dtype=np.float64)
        self.table = np.concatenate([np.array(entries, dtype=np.int64), settings.view(np.int64)])
        self.slot_rows = state["ring"].shape[2] if "ring" in state else 0
        self.kernels: dict[tuple[str, int, bool], tuple[Kernel, int]] = {}

    def launcher(self, steps: int, rows: int, share: int = 1, kind: str | None = None, last: str = "mask") -> Launch:
        """Takes steps in place, given `ADDRESSES` up to `last`. Each run of `share` estimators reads the same data."""
        method, size = self.method, self.size
        key = kind or ("one" if rows == 1 and self.slot_rows <= 1 else "many"), share, steps > 1
        if key not in self.kernels:
            from .compiler import compiled
            from .kernel import emit

            spec = make_spec(method, self.state, key[0], lanes_for(method, size, share, steps > 1), share > 1)
            self.kernels[key] = compiled(emit, spec, ARGUMENTS), spec.lanes
        kernel, lanes = self.kernels[key]
        sizes = self.table.ctypes.data, steps, size, rows, share, self.slot_rows
        work = size * (steps * rows + 1) * method.n * (method.n + method.m)
        given = 1 + ARGUMENTS.index(last)
        launch = launcher(kernel, f"{given}q{8 * (len(ARGUMENTS) - given)}x", sizes, -(-size // lanes), work)
        launch.binding = self  # type: ignore[attr-defined]  # It owns the table.
        return launch

    def watcher(self) -> Callable[[dict[str, Any]], bool]:
        """Tells whether a module's buffers still lie where the kernels will look. Sharing a tensor moves its memory."""
        unread = () if make_spec(self.method, self.state, "one", 1, False).reads_prior else PRIOR
        touched = operator.itemgetter(*(name for name in FIELDS if name in self.state and name not in unread))
        where, count = Tensor.data_ptr, len(self.state)
        addresses = [*map(where, touched(self.state))]
        return lambda buffers: len(buffers) == count and [*map(where, touched(buffers))] == addresses

    def advance(self, stream: Stream, out: Step, share: int = 1) -> int:
        """Take the steps in place, and return the kernel's flags."""
        steps, _, rows, _ = stream.x.shape
        stream = stream.map(Tensor.contiguous)
        tensors = stream._asdict() | out._asdict() | {"ridge": None}
        if stream.gamma is not None:
            tensors["weight"] = stream.gamma
        if stream.penalty is not None and stream.penalty.ndim == 2:
            tensors |= {"ridge": stream.penalty, "penalty": None}
        kind = "mixed" if stream.gamma is not None else None if stream.force is None else "quadratic"
        return self.launcher(steps, rows, share, kind, ADDRESSES[-1])(*(address(tensors[name]) for name in ADDRESSES))


def address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()

"""The dispatcher. It picks a back end for each call, and feeds it slices short enough to interrupt.

- `reference`: any method on any device, a step at a time.
- `blocked`: matrix products, for wide estimators.
- `fused`: Numba kernels on the CPU.
- `triton`: a kernel for small estimators on CUDA.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch

from .._forms import Factor
from .._method import Method
from .._state import CONSTANTS, State, fit_of
from .._stream import Step, Stream, blank_results
from .._tensors import has_values, no_autocast
from . import blocked, costs, plan, reference, triton
from .fused import launch, spec

NAMES = ("auto", "torch", "blocked", "numba", "triton")

SLICE_WORK = 2**30  # Multiply-adds between two chances to interrupt.
SLICE_ENTRIES = 2**23  # Inputs at once, which a kernel may need copies of.


class Engine:
    """Advances one state in place."""

    def __init__(self, method: Method, state: State, backend: str) -> None:
        self.method, self.state, self.backend = method, state, backend
        self.size = state["steps"].shape[0]
        self.evolving = [tensor for name, tensor in state.items() if name not in CONSTANTS]
        self._binding: launch.Binding | None = None

    @property
    def binding(self) -> launch.Binding:
        if self._binding is None:
            self._binding = launch.Binding(self.method, self.state)
        return self._binding

    def choose(self, stream: Stream, recording: bool) -> str:
        """The back end for these steps. One that does not cover them hands over to the reference."""
        method, state, backend = self.method, self.state, self.backend
        if backend == "torch" or not has_values(state["theta"]) or not has_values(stream.x):
            return "torch"
        steps, _, p, _ = stream.x.shape
        planned = plan.covers(method, state, stream) and not recording
        if backend in ("auto", "triton") and planned and triton.serves(method, state, backend == "triton"):
            return "triton"
        blocks = planned and method.form == "covariance" and method.window is None
        blocks = blocks and (backend == "blocked" or (backend == "auto" and steps > 1))
        fuses = backend in ("auto", "numba") and self._fuses()
        if not (fuses or blocks):
            return "torch"
        if fuses and (backend == "numba" or costs.fused_surely_wins(method, state, stream)):
            return "numba"
        rows = plan.rows_a_step(method, state, p)
        blocks = blocks and rows <= blocked.ROWS
        if fuses and costs.fused(method, state, stream, rows) < costs.products(method, self.size, steps, rows, blocks):
            return "numba"
        return "blocked" if blocks else "torch"

    def _fuses(self) -> bool:
        return self.state["theta"].is_cpu and spec.covers(self.method) and launch.available()

    def repeats(self, stream: Stream) -> bool:
        """Whether these steps are one plain call of a kernel, which a short path can repeat."""
        if stream.gamma is not None or stream.x.numel() == 0 or self.choose(stream, False) != "numba":
            return False
        return stream.x.shape[0] <= self._length("numba", stream)

    def run(self, stream: Stream, record: tuple[str, ...] = (), share: int = 1) -> tuple[Step, bool]:
        """Take the steps. Also returns whether a row may have been skipped or a guard may have acted.

        With `share`, the stream has one column for each run of that many estimators.
        """
        like, out = self.state["theta"], blank_results(self.method, self.state, stream, record, share)
        if out.error.numel() == 0:
            return out, False
        backend = self.choose(stream, bool(record))
        if backend == "numba":
            return out, self._fused(stream, out, share)
        with torch.no_grad(), no_autocast(like):
            for part, into in self._slices(stream, out, self._length(backend, stream)):
                self._advance(backend, part if share == 1 else part.map(lambda f: f.repeat_interleave(share, 1)), into)
        return out, True

    def _length(self, backend: str, stream: Stream) -> int:
        if backend == "torch":
            return 1
        if backend == "numba":
            entries = sum(field.shape[1:].numel() for field in stream if field is not None)
            work = costs.most_work(self.method, self.state, stream)
            return max(1, min(SLICE_ENTRIES // entries, int(SLICE_WORK / work)))
        return (blocked if backend == "blocked" else triton).length(self.method, self.state, stream)

    def _slices(self, stream: Stream, out: Step, length: int) -> Iterator[tuple[Stream, Step]]:
        steps = stream.x.shape[0]
        for start in range(0, steps, length):
            time = slice(start, start + length)
            into: list[Any] = [None if field is None else field[time] for field in out]
            yield stream.during(time, self.method.dtype), Step(*into)

    def _fused(self, stream: Stream, out: Step, share: int) -> bool:
        method, flags = self.method, 0
        try:
            for part, into in self._slices(stream, out, self._length("numba", stream)):
                flags |= self.binding.advance(part, into, share)
        finally:
            torch.autograd.graph.increment_version(self.evolving)
        if out.P is not None and method.form == "qr":
            factors = out.P.flatten(0, 1)
            factors.copy_(Factor(factors, factors, factors, method.limits).covariance())
        return flags != 0

    def _advance(self, backend: str, stream: Stream, out: Step) -> None:
        method, state, steps, start = self.method, self.state, stream.x.shape[0], 0
        # The reference refits a window, so it takes the last step of each slice.
        planned = 0 if backend == "torch" else steps - (method.window is not None)
        if planned:
            done = (blocked if backend == "blocked" else triton).advance(
                method, state, stream.during(slice(planned), method.dtype)
            )
            if done is not None:
                self._commit(done[0])
                out.prediction[:planned], out.error[:planned], start = done[1].prediction, done[1].error, planned
            elif self.backend == "auto" and self._fuses():
                self._fused(stream, out, 1)
                return
        for time in range(start, steps):
            fields, step = reference.step(method, state, stream.during(time, method.dtype))
            self._commit(fields)
            out.prediction[time], out.error[time] = step.prediction, step.error
            if method.rule is not None:
                out.forgetting[time] = step.forgetting
            if out.theta is not None:
                out.theta[time] = state["theta"]
            if out.P is not None:
                out.P[time] = fit_of(method, state).covariance()

    def _commit(self, fields: State) -> None:
        """Copy all of the fields or, short of a second Ctrl-C, none."""
        try:
            for name, value in fields.items():
                self.state[name].copy_(value)
        except KeyboardInterrupt:
            self._commit(fields)
            raise

"""Picks a back end for each call, and feeds it slices short enough to interrupt."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.forms import Factor
from ..core.method import Method
from ..core.seal import seal_of
from ..core.state import CONSTANTS, State, fit_of
from ..core.stream import DelayLine, Step, Stream, empty_results
from ..tensors.contexts import no_autocast
from ..tensors.tracing import has_values, readable, untracked
from . import blocked, costs, plan, reference, triton
from .binding import Binding, available
from .kernel import spec

NAMES = ("auto", "torch", "blocked", "kernel", "triton", "numba")

SLICE_WORK = 2**30  # Multiply-adds between two chances to interrupt.
SLICE_ENTRIES = 2**23  # Inputs at once, which a kernel may need copies of.
KERNEL_QUERY = 2**15  # The most multiply-adds for each estimator in a query that a kernel answers.


def true_name(backend: str) -> str:
    return "kernel" if backend == "numba" else backend


class Result(NamedTuple):
    step: Step
    flagged: bool  # Whether a warning may be due.
    binding: Binding | None = None  # The kernel, if the steps were one plain call of it, which a short path can repeat.


class Engine:
    """Advances one state in place."""

    def __init__(self, method: Method, state: State, backend: str) -> None:
        self.method, self.state, self.backend = method, state, true_name(backend)
        self.size = state["steps"].shape[0]
        self.evolving = [tensor for name, tensor in state.items() if name not in CONSTANTS]
        self._binding: Binding | None = None

    def choose(self, stream: Stream, recording: bool) -> str:
        """The back end for these steps. One that does not cover them hands over to the reference."""
        method, state, backend = self.method, self.state, self.backend
        if backend == "torch" or not has_values(state["theta"]) or not has_values(stream.x):
            return "torch"
        steps, _, p, _ = stream.x.shape
        planned = plan.covers(method, state, stream) and not recording
        if backend in ("auto", "triton") and planned and triton.serves(method, state, backend == "triton"):
            return "triton"
        blocks = planned and blocked.covers(method, state, stream)
        blocks = blocks and (backend == "blocked" or (backend == "auto" and steps > 1))
        kernel = self.kernel_serves()
        if not (kernel or blocks):
            return "torch"
        if kernel and (backend == "kernel" or costs.kernel_surely_wins(method, state, stream)):
            return "kernel"
        rows = plan.rows_a_step(method, state, p)
        blocks = blocks and rows <= blocked.ROWS
        otherwise = costs.products(method, self.size, steps, rows, blocks)
        if kernel and costs.kernel(method, state, stream, rows) < otherwise:
            return "kernel"
        return "blocked" if blocks else "torch"

    def note_solved(self) -> None:
        """Tell the short paths that θ, as it is now, follows from the factor."""
        if self._binding is not None:
            self._binding.version = self.state["theta"]._version

    def kernel_serves(self) -> bool:
        wanted = self.backend in ("auto", "kernel") and readable(self.state["theta"])
        return wanted and spec.covers(self.method) and available()

    @property
    def binding(self) -> Binding:
        self._binding = self._binding or Binding(self.method, self.state)
        return self._binding

    def moments(self, x: Tensor, fresh: Tensor | None) -> tuple[Tensor, Tensor] | None:
        """`uncertainty.moments` by a kernel, or None if torch's products would do better, or must be recorded."""
        method = self.method
        small = x.shape[1] * method.n * (method.n + method.m) <= KERNEL_QUERY
        if not (small and x.numel() and method.window is None and untracked(x) and self.kernel_serves()):
            return None
        return self.binding.moments(x, fresh) if fresh is None or untracked(fresh) else None

    def run(
        self, stream: Stream, record: tuple[str, ...] = (), share: int = 1, line: DelayLine | None = None
    ) -> Result:
        """Take the steps. With `share`, the stream has one column for each run of that many estimators.

        A delay `line` needs `kernel_serves`.
        """
        if stream.elapsed is not None and "Q" not in self.state:
            stream, share = stream.repeated(share).discounted(self.method, self.state), 1
        like, out = self.state["theta"], empty_results(self.method, self.state, stream, record, share)
        if out.error.numel() == 0:
            return Result(out, False)
        backend = self.choose(stream, bool(record)) if line is None else "kernel"
        if backend == "kernel":
            return self._run_kernel(stream, out, share, line)
        with torch.no_grad(), no_autocast(like):
            for part, into in self._slices(stream, out, self._length(backend, stream)):
                self._advance(backend, part.repeated(share), into)
            self.state["seal"].copy_(seal_of(self.state["steps"], self.method.dtype))
        return Result(out, True)

    def _length(self, backend: str, stream: Stream) -> int:
        if backend == "torch":
            return 1
        if backend == "kernel":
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

    def _run_kernel(self, stream: Stream, out: Step, share: int, line: DelayLine | None = None) -> Result:
        method, binding, flags, length = self.method, self.binding, 0, self._length("kernel", stream)
        try:
            for part, into in self._slices(stream, out, length):
                flags |= binding.advance(part, into, share, line=line)
        finally:
            torch.autograd.graph.increment_version(self.evolving)
        if out.P is not None and method.form == "qr":
            factors = out.P.flatten(0, 1)
            factors.copy_(Factor(factors, factors, factors, method.limits).covariance())
        return Result(out, flags != 0, binding if stream.gamma is None and len(stream.x) <= length else None)

    def _advance(self, backend: str, stream: Stream, out: Step) -> None:
        method, state, steps, start = self.method, self.state, stream.x.shape[0], 0
        # The reference refits a window, so it takes the last step of each slice.
        planned = 0 if backend == "torch" else steps - (method.window is not None)
        if planned:
            advance = blocked.advance if backend == "blocked" else triton.advance
            if (done := advance(method, state, stream.during(slice(planned), method.dtype))) is not None:
                self._commit(done.fields)
                out.prediction[:planned], out.error[:planned], start = done.prediction, done.error, planned
            elif self.kernel_serves():
                self._run_kernel(stream, out, 1)
                return
        kernels = method.likelihood is not None and self.backend != "torch" and readable(stream.x) and available()
        for time in range(start, steps):
            fields, step = reference.step(method, state, stream.during(time, method.dtype), kernels)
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

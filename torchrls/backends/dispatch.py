"""Picks a back end for each call, and feeds it slices short enough to interrupt."""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.delays import DelayLine
from ..core.forms import Factor
from ..core.method import Method
from ..core.seal import seal_of
from ..core.state import CONSTANTS, State, fit_of
from ..core.stream import Mixture, Step, Stream, attributes, empty_results
from ..tensors.contexts import bypassing_autograd, full_precision, uninterrupted
from ..tensors.tracing import has_address, has_values, readable, untracked
from . import blocked, costs, gpu, lean, plan, reference
from .binding import Binding, available
from .kernel import spec

NAMES = ("auto", "torch", "blocked", "kernel", "triton", "numba")

SLICE_WORK = 2**30  # Multiply-adds between two chances to interrupt.
SLICE_ENTRIES = 2**23  # Inputs at once, which a kernel may need copies of.
KERNEL_QUERY = 2**15  # The most multiply-adds for each estimator in a query that a kernel answers.


def true_name(backend: str) -> str:
    return "kernel" if backend in ("numba", "triton") else backend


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
        self._gpu_binding: gpu.GPUBinding | None = None

    def choose(self, stream: Stream, recording: bool) -> str:
        """The back end for these steps. One that does not cover them hands over to the reference."""
        method, state, backend = self.method, self.state, self.backend
        if backend == "torch" or not has_address(state["theta"]) or not has_address(stream.x):
            return "torch"
        steps, _, p, _ = stream.x.shape
        if self.gpu_serves(p):
            return "gpu"
        blocks = plan.covers(method, state, stream) and not recording and has_values(stream.x)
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
        """On the CPU."""
        wanted = self.backend in ("auto", "kernel") and readable(self.state["theta"])
        return wanted and spec.covers(self.method) and available()

    def gpu_serves(self, rows: int) -> bool:
        method, like, demanded = self.method, self.state["theta"], self.backend == "kernel"
        if not (like.is_cuda and method.n <= gpu.WIDEST and spec.covers(method)):
            return False
        wanted = demanded or (self.backend == "auto" and gpu.pays(method, self.size, rows))
        return wanted and gpu.works(method, like, demanded)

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
        self, stream: Stream, record: tuple[str, ...] = (), share: int = 1, extra: DelayLine | Mixture | None = None
    ) -> Result:
        """Take the steps. With `share`, the stream has one column for each run of that many estimators.

        Only a kernel takes a delay line, and only the GPU's takes a mixture.
        """
        method, state, like = self.method, self.state, self.state["theta"]
        if stream.elapsed is not None and "Q" not in state:
            stream, share = stream.repeated(share).discounted(method, state), 1
        if stream.y.numel() == 0:
            return Result(empty_results(method, state, stream, record, share), False)
        backend = self.choose(stream, bool(record)) if extra is None else "kernel" if like.is_cpu else "gpu"
        out = empty_results(method, state, stream, record, share, blank=backend == "gpu")
        if backend in ("kernel", "gpu"):
            return self._run_kernel(backend, stream, out, share, extra)
        with torch.no_grad(), full_precision(like):
            for part, into in self._slices(stream, out, self._length(backend, stream)):
                self._advance(backend, part.repeated(share), into)
            state["seal"].copy_(seal_of(state["steps"], method.dtype))
        return Result(out, True)

    def _length(self, backend: str, stream: Stream) -> int:
        if backend == "kernel":
            entries = sum(field.shape[1:].numel() for field in stream if field is not None)
            work = costs.most_work(self.method, self.state, stream)
            return max(1, min(SLICE_ENTRIES // entries, int(SLICE_WORK / work)))
        if backend == "blocked":
            return blocked.length(self.method, self.state, stream)
        return len(stream.x) if backend == "gpu" else 1

    def _slices(self, stream: Stream, out: Step, length: int) -> Iterator[tuple[Stream, Step]]:
        steps = stream.x.shape[0]
        for start in range(0, steps, length):
            time = slice(start, start + length)
            yield stream.during(time, self.method.dtype), out.map(operator.itemgetter(time))

    def _run_kernel(
        self, backend: str, stream: Stream, out: Step, share: int, extra: DelayLine | Mixture | None = None
    ) -> Result:
        method, flags, length = self.method, 0, self._length(backend, stream)
        binding: Binding | gpu.GPUBinding
        if backend == "gpu":
            binding = self._gpu_binding = self._gpu_binding or gpu.GPUBinding(method, self.state)
        else:
            binding = self.binding
        try:
            for part, into in self._slices(stream, out, length):
                flags |= binding.advance(part, into, share, extra)
        finally:
            torch.autograd.graph.increment_version(self.evolving)
        if out.P is not None and method.form == "qr":
            factors = out.P.flatten(0, 1)
            with full_precision(factors):
                factors.copy_(Factor(factors, factors, factors, method.limits).covariance())
        repeats = backend == "kernel" and stream.gamma is None and len(stream.x) <= length
        return Result(out, flags != 0, self._binding if repeats else None)

    def _advance(self, backend: str, stream: Stream, out: Step) -> None:
        method, state = self.method, self.state
        if backend == "blocked" and (done := blocked.advance(method, state, stream)) is not None:
            self._commit(done.fields)
            out.prediction[:], out.error[:] = done.prediction, done.error
            return
        if backend == "blocked" and self.kernel_serves():
            self._run_kernel("kernel", stream, out, 1)
            return
        kernels = method.likelihood is not None and self.backend != "torch"
        kernels = kernels and (
            available() if readable(stream.x) else gpu.works(method, stream.x, self.backend == "kernel")
        )
        statistics = attributes(out).get("statistics")
        for time in range(len(stream.x)):
            call = stream.during(time, method.dtype)
            if statistics is None and lean.serves(method, state, call):
                lean.step(method, state, call, out.prediction[time], out.error[time])
            else:
                with bypassing_autograd(call.x):
                    fields, step = reference.step(method, state, call, kernels, statistics is not None)
                self._commit(fields)
                out.prediction[time], out.error[time] = step.prediction, step.error
                if method.rule is not None:
                    out.forgetting[time] = step.forgetting
                if statistics is not None:
                    statistics[time] = step.statistics
            if out.theta is not None:
                out.theta[time] = state["theta"]
            if out.P is not None:
                out.P[time] = fit_of(method, state).covariance()

    def _commit(self, fields: State) -> None:
        with uninterrupted():
            for name, value in fields.items():
                self.state[name].copy_(value)

"""Compiles the kernel for the CPU, and binds it to an estimator's tensors."""

import ctypes
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks.warning import warn
from ..core.method import Method
from ..core.seal import first_is_whole
from ..core.state import State
from ..core.stream import Step, Stream
from ..resetting import ExponentialResetting
from ..tensors.contexts import num_threads
from .calls import Call, Extra, address, make_table
from .jit.program import COMPILING, Effort, Style, setting
from .jit.threads import Kernel, Launch, launcher, team, team_size
from .kernel.spec import ADDRESSES, ARGUMENTS, FIELDS, PRIOR, Feed, make_spec, reads_prior

OWN_COLUMNS = Feed()
SHARED_FROM = 2**23  # Multiply-adds in a step from which the threads share each estimator, and not the fleet.


@functools.cache
def available() -> bool:
    if setting("DISABLE_JIT") == "1":
        warn("TORCHRLS_DISABLE_JIT or NUMBA_DISABLE_JIT is 1, so the slower torch back end is used.")
        return False
    try:
        with COMPILING:  # A fork in the middle of these imports would leave them locked in the child.
            from .jit import compiler, cpu, cuda  # noqa: F401
            from .kernel import adjoint, mixer, moments, step  # noqa: F401
    except Exception as error:  # A broken LLVM fails in many ways.
        warn(f"The kernels cannot load ({error}), so the slower torch back end is used. They need a working llvmlite.")
        return False
    return True


def widest(method: Method) -> int:
    """Beyond this n, a kernel takes one estimator at a time, in place, and vectorises along its rows.

    That rounds differently, so it must not depend on the length of a call.
    """
    # Lanes hold only half of P, which counts for more when a step passes over it several times.
    once = method.resetting is method.regularization is method.window is method.center is method.drift is None
    return 48 if once and method.form == "covariance" else 128


def style_for(method: Method, size: int, rows: str, share: int, long: bool, block: int = 0) -> Style:
    """With `share`, the estimators of a group all come from one run of that many."""
    from .jit.cpu import host

    n, bits = method.n, 8 * method.dtype.itemsize
    # Over a `long` run, two vectors hide each other's latency while both fit the first cache. A centre fills it.
    doubled = long and n <= 12 and method.center is None
    lanes = host().lanes(size, bits, 2 if doubled else int(n <= widest(method)), share)
    lanes = 1 if block else lanes
    unroll = n + 4 if n <= (16 if lanes > 1 and method.form == "covariance" else 8) else 4
    return Style(lanes, bits, unroll, lanes == 1, _effort(method, size, rows, lanes, block))


def _effort(method: Method, size: int, rows: str, lanes: int, block: int) -> Effort:
    """The least with which the kernel is within about a tenth of its best speed."""
    plain = method.regularization is method.window is method.center is method.drift is None and rows in ("one", "many")
    if (block and plain) or (method.n <= 5 and method.m <= 5 and size < 64 and rows != "mixed"):
        return Effort.LIGHT
    if lanes > 1 or (plain and method.form == "covariance" and method.resetting is None and method.n + method.m <= 20):
        return Effort.USUAL
    if method.n + method.m <= 8 and rows != "mixed":
        return Effort.USUAL
    return Effort.UNROLLING if method.form == "qr" and method.window is None else Effort.VECTORISING


def block_size(method: Method, size: int, rows: int) -> int:
    """How many rows a kernel absorbs at once by matrix products, or 0 if that does not pay for steps of `rows` rows."""
    n, rows = method.n, rows + method.n * isinstance(method.resetting, ExponentialResetting)
    if n < 32 or (n <= widest(method) and size >= 4 and (n <= 48 or rows < 16)) or rows * n * n < 2**14:
        return 0
    if rows < 5 and n <= 512 and rows * n <= 1024:  # A block's fixed costs outweigh so few passes over P.
        return 0
    return 16 if n < 96 else 24 if n < 256 else 40 if n < 1024 else 72


@functools.cache
def _product_kernel(bits: int) -> int:
    """The address of the code that multiplies matrices."""
    from .jit import compiler, cpu, products

    kernel = compiler.compiled(products.PROGRAM, None, Style(1, bits, 0, in_place=True), cpu.host())
    return ctypes.cast(kernel, ctypes.c_void_p).value or 0


class Binding:
    """The kernels of one state, whose tensors must stay where they are."""

    def __init__(self, method: Method, state: State) -> None:
        self.method, self.state, self.size = method, state, state["steps"].shape[0]
        self.table = make_table(method, state)
        self.slot_rows = state["ring"].shape[2] if "ring" in state else 0
        self._kernels: dict[object, tuple[Kernel, int]] = {}
        self._moments: tuple[int, Launch] | None = None  # For the latest number of rows.
        self.version = 0  # Of θ, when it was last known to follow from the factor.
        self.short_paths: dict[object, Any] = {}

    def _kernel(self, rows: str, feed: Feed, long: bool, block: int) -> tuple[Kernel, int]:
        """The kernel, and its lanes."""
        if (key := (rows, feed, long, block)) not in self._kernels:
            from .jit import compiler, cpu
            from .kernel.step import PROGRAM

            spec = make_spec(self.method, self.state, rows, block, feed)
            style = style_for(self.method, 1 if feed.routed else self.size, rows, feed.share, long, block)
            self._kernels[key] = compiler.compiled(PROGRAM, spec, style, cpu.host()), style.lanes
        return self._kernels[key]

    def launcher(
        self, steps: int, rows: int, feed: Feed = OWN_COLUMNS, kind: str | None = None, last: str = "index"
    ) -> Launch:
        """Takes steps in place, given `ADDRESSES` up to `last`. If they are routed, `steps` counts all of them."""
        method, size = self.method, self.size
        work = (1 if feed.routed else size) * (steps * rows + 1) * method.n * (method.n + method.m)
        block = 0 if feed.lags else block_size(method, 1 if feed.routed else size, rows)
        kind = kind or ("one" if rows == 1 and self.slot_rows <= 1 and not block else "many")
        kernel, lanes = self._kernel(kind, feed, steps > 1, block)
        if feed.routed:  # Each thread gets two parts of the fleet or more, and no step has vectors to make it cheap.
            size, work = 2 << (num_threads() - 1).bit_length(), 4 * work
        sizes = self.table.ctypes.data, steps, size, rows, feed.share, self.slot_rows
        given, product = 1 + ARGUMENTS.index(last), _product_kernel(8 * method.dtype.itemsize) if block else 0
        alone = ctypes.addressof(team(product, 1))
        launch = spread = launcher(kernel, (*sizes, alone), given, len(ARGUMENTS), -(-size // lanes), work)
        if block and (size < 4 or (rows + 4) * method.n**2 > SHARED_FROM):
            together = launcher(kernel, sizes, given, len(ARGUMENTS), 1, work)

            def launch(*addresses: int) -> int:
                if (threads := team_size()) == 1:
                    return spread(*addresses)
                return together(ctypes.addressof(team(product, threads)), *addresses)

        launch.memory = self.table, self.state  # type: ignore[attr-defined]  # What the addresses point to.
        return launch

    def watcher(self) -> Callable[[dict[str, Any]], bool]:
        """Tells whether a module's buffers still lie where the kernels will look, and the first seal is still whole.

        Sharing a tensor moves its memory.
        """
        unread = () if reads_prior(self.method, self.state) else PRIOR
        touched = operator.itemgetter(*(name for name in FIELDS if name in self.state and name not in unread))
        where, count = Tensor.data_ptr, len(self.state)
        addresses, whole = [*map(where, touched(self.state))], first_is_whole(self.state["seal"])
        return lambda buffers: len(buffers) == count and [*map(where, touched(buffers))] == addresses and whole()

    def advance(self, stream: Stream, out: Step, share: int = 1, extra: Extra = None) -> int:
        """Take the steps in place, and return the kernel's flags."""
        call = Call.of(stream, out, share, extra)
        launch = self.launcher(call.steps, call.rows, call.feed, call.kind, ADDRESSES[-1])
        return launch(*map(address, call.tensors))

    def moments(self, x: Tensor, fresh: Tensor | None) -> tuple[Tensor, Tensor]:
        """`uncertainty.moments`, for an estimator with no window."""
        size, rows, _ = x.shape
        if self._moments is None or self._moments[0] != rows:
            self._moments = rows, self._moments_launcher(rows)
        x, fresh, mean = (
            x.contiguous(),
            None if fresh is None else fresh.contiguous(),
            x.new_empty(size, rows, self.method.m),
        )
        scale = torch.empty_like(mean)
        self._moments[1](x.data_ptr(), address(fresh), mean.data_ptr(), scale.data_ptr())
        return mean, scale

    def _moments_launcher(self, rows: int) -> Launch:
        from .jit import compiler, cpu
        from .kernel import moments

        # Methods that differ only in how they learn share one kernel.
        bare = dataclasses.replace(self.method, rule=None, drift=None, resetting=None, regularization=None, center=None)
        sigmas, size = self.state["sigma"].shape[1] if "sigma" in self.state else 0, self.size
        spec = moments.MomentsSpec(make_spec(bare, {}, "one", 0, OWN_COLUMNS), sigmas)
        style, names = style_for(bare, size, "one", 1, False), len(moments.ARGUMENTS)
        kernel, work = compiler.compiled(moments.PROGRAM, spec, style, cpu.host()), rows * bare.n * (bare.n + bare.m)
        return launcher(
            kernel, (self.table.ctypes.data, size, rows), names, names, -(-size // style.lanes), size * work
        )

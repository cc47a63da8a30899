"""Rough times in nanoseconds, from which `backend="auto"` picks on the CPU. benchmarks/crossover.py checks them."""

import math

import torch

from ..core.method import Method
from ..core.state import State
from ..core.stream import Stream
from ..forgetting import Directional
from . import plan
from .binding import block_size, widest
from .jit.threads import team_size

PYTHON = 1.9e6  # The interpreter's share of one torch step, or of one plan.


def _most_rows(method: Method, p: int) -> int:
    """No step absorbs more rows than this."""
    return p + method.n * ((method.resetting is not None) + (method.regularization is not None))


def _dense_rows(method: Method, state: State, stream: Stream) -> float:
    """What a kernel's factorisations and full-rank changes cost in each step, counted in rows."""
    n, p, rows = method.n, stream.x.shape[2], 0.0
    if stream.gamma is not None:
        rows += p * p * (3 * p + 2 * n) / n**2
    if "penalty" in state:
        rows += 4 * n if stream.penalty is not None or method.regularization is not None else 2
    if isinstance(method.drift, Directional):
        rows += min(p, n) * (n / 2 if method.form == "covariance" else 4) + 40 * p * (p - 1) / n
    elif method.drift is not None:
        rows += 6 * n if method.form == "qr" else n / 2 * method.bias
    return rows


def most_work(method: Method, state: State, stream: Stream) -> float:
    """The most multiply-adds in a kernel's step of the whole fleet. A window may have to refit on every step."""
    _, _, p, n = stream.x.shape
    rows = _most_rows(method, p) + _dense_rows(method, state, stream) + p * (method.window or 0) / 4
    return state["steps"].shape[0] * rows * (n + 4) * (n + method.m + 4)


def kernel_surely_wins(method: Method, state: State, stream: Stream) -> bool:
    """A quick test. The reference refits a window on every step, so it never wins there."""
    return bool(method.window) or kernel(method, state, stream, _most_rows(method, stream.x.shape[2])) < PYTHON


def kernel(method: Method, state: State, stream: Stream, rows: int) -> float:
    """The steps of `stream` in a kernel, if each absorbs `rows` rows."""
    n, size = method.n, state["steps"].shape[0]
    in_lanes, slowness = size >= 4 and n <= widest(method), method.dtype.itemsize / 8
    threads = min(torch.get_num_threads(), max(1, size // (8 if in_lanes else 2)))
    if in_lanes:
        each = n * (0.4 * n + 1.4 * method.m) * slowness * (1 + (method.form == "qr"))
    else:
        # P outgrows the cache, and each rotation of a factor waits for the one before.
        each = n * (((0.4 if n <= 256 else 0.55) * n + 0.7 * method.m) * slowness + (25 if method.form == "qr" else 4))
    steps, _, p, _ = stream.x.shape
    single, blocks = rows + _dense_rows(method, state, stream), 0.0
    if block := block_size(method, size, p):
        fading = 0 if method.regularization is None else method.regularization.changed(state["steps"][:1], n).shape[1]
        single, blocks = single - (rows - fading), _blocks(method, rows - fading, block) / max(threads, team_size())
    return size * steps * (single * each / threads + blocks)


def _blocks(method: Method, rows: int, block: int) -> float:
    """One thread's time to absorb that many rows, a `block` at a time."""
    n, count, slowness = method.n, math.ceil(rows / block), method.dtype.itemsize / 8
    passes = count * n * (400 + n * (0.5 if n < 2048 else 1)) + (method.form == "qr") * n * n * method.m * 0.03
    return (passes + rows * n * (2 * n + 3 * method.m + 200) * 0.05) * slowness


def products(method: Method, size: int, steps: int, rows: int, blocked: bool) -> float:
    """`steps` steps of `rows` rows on the blocked path or the reference."""
    n, entries, slowness = method.n, size * method.n**2, method.dtype.itemsize / 4 / min(torch.get_num_threads(), 8)
    # Each copy of P is slower once it outgrows the cache.
    passes = PYTHON + entries * (5 if entries < 2**22 else 20) + (method.form == "qr") * entries * n * 0.2 * slowness
    arithmetic = size * steps * rows * (n + 96) * (n + method.m + 96) * 0.11 * slowness
    arithmetic *= 1 if method.likelihood is None else 1.5
    if blocked:
        return math.ceil(steps * rows / plan.ROWS) * passes + steps * rows * 13e3 + arithmetic
    return steps * passes + arithmetic

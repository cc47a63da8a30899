"""Runs the CPU target's code on as many threads as torch uses.

Torch's OpenMP threads are the best choice: they start in microseconds, and would otherwise spin on the very cores that
other threads need. Where they cannot be reached, and after a fork, which they do not survive, a Python pool serves.
"""

import contextlib
import ctypes
import functools
import os
import pathlib
import struct
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from enum import IntEnum
from typing import Any

import torch

from ...tensors.contexts import forked, num_threads

Kernel = Callable[[bytes], int]
Launch = Callable[..., int]

THREADED_FROM = 40_000  # Multiply-adds that make another thread worthwhile.

NO_MEMORY = 1 << 62  # A flag: the scratch memory could not be had.
LINE = 16  # A queue's counters lie this many entries apart, so that none shares a cache line.


class Queue(IntEnum):
    """The first of the int64s through which threads share a call. A counter for each thread follows."""

    FLAGS = 0
    THREADS = 1
    NUMBER = 2  # The address of omp_get_thread_num, or zero.


class Team(IntEnum):
    """The int64s through which one program calls another, on threads of its own."""

    KERNEL = 0
    PARALLEL = 1  # The address of GOMP_parallel.
    NUMBER = 2
    SIZE = 3


def team_size() -> int:
    """The threads that a program can start by itself."""
    return 1 if forked() or _openmp()[0] is None else num_threads()


@functools.cache
def team(kernel: int, size: int) -> Any:
    """A `Team` for the code at the address `kernel`."""
    parallel, number = _openmp()
    return (ctypes.c_int64 * len(Team))(kernel, ctypes.cast(parallel, ctypes.c_void_p).value or 0, number, size)


def launcher(kernel: Kernel, sizes: tuple[int, ...], given: int, count: int, groups: int, work: int) -> Launch:
    """A function of addresses that calls `kernel`, on several threads if that pays, and returns its flags.

    Of the kernel's `count` arguments, the first `given` are the sizes and then the addresses. The rest are zero.
    """
    most, pack = min(groups // 2, 1 + work // THREADED_FROM), struct.Struct(f"{1 + given}q{8 * (count - given)}x").pack
    alone = functools.partial(pack, 0, *sizes)

    def launch(*addresses: int) -> int:
        if most < 2 or (threads := min(most, num_threads())) < 2:
            flags = kernel(alone(*addresses))
        else:
            flags = _spread(kernel, threads, lambda queue: pack(queue, *sizes, *addresses))
        if flags & NO_MEMORY:
            raise MemoryError("There is no memory left for the kernel's scratch space. Use fewer rows in a step.")
        return flags

    return launch


def _spread(kernel: Kernel, threads: int, pack: Callable[[int], bytes]) -> int:
    parallel, number = (None, 0) if forked() else _openmp()
    queue = (ctypes.c_int64 * (LINE * (threads + 1)))()
    queue[Queue.THREADS], queue[Queue.NUMBER] = threads, number
    packed = pack(ctypes.addressof(queue))
    if parallel is not None:
        # OpenMP rebuilds its team when the size changes, so ask for torch's. Extra members find little to do.
        parallel(kernel, packed, torch.get_num_threads(), 0)
    else:
        helpers: list[Future[Any]] = []
        try:
            # Once the main thread has ended a pool takes no work, and this thread does it all.
            with contextlib.suppress(RuntimeError):
                helpers.extend(_pool(os.getpid()).submit(lambda: (kernel(packed), queue)) for _ in range(threads - 1))
            kernel(packed)
        finally:
            _join(helpers)
    return queue[Queue.FLAGS]


@functools.cache
def _openmp() -> tuple[Any, int]:
    """The call that starts torch's threads, and the address of the one that tells a thread its number."""
    try:
        library = ctypes.CDLL(str(pathlib.Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"))
        parallel, number = library.GOMP_parallel, library.omp_get_thread_num
    except (OSError, AttributeError):
        return None, 0
    parallel.argtypes, parallel.restype = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel, ctypes.cast(number, ctypes.c_void_p).value or 0


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, num_threads()), "torchrls")


def _join(helpers: list[Future[Any]]) -> None:
    """Wait even through Ctrl-C: the helpers are writing to tensors that must outlive them."""
    try:
        for helper in helpers:
            if not helper.cancel():
                helper.exception()
    except KeyboardInterrupt:
        _join(helpers)
        raise

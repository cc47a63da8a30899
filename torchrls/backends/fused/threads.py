"""Runs a kernel on as many threads as torch uses.

Numba's own thread pools break forked workers and concurrent callers. Torch's OpenMP threads are the best choice: they
start in microseconds, and would otherwise spin on the very cores that other threads need. Where they cannot be reached,
and after a fork, which they do not survive, a Python pool serves.
"""

from __future__ import annotations

import ctypes
import functools
import os
import pathlib
import struct
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch

from .spec import LINE, NO_MEMORY

Kernel = Callable[[bytes], int]
Launch = Callable[..., int]

THREADED_FROM = 40_000  # Multiply-adds that make another thread worthwhile.

_FIRST_PROCESS = os.getpid()


def launcher(kernel: Kernel, layout: str, sizes: tuple[int, ...], groups: int, work: int) -> Launch:
    """A function of addresses that calls `kernel`, on several threads if that pays, and returns its flags.

    The kernel's arguments are a queue, the sizes and the addresses, packed as `layout` says.
    """
    most, pack = min(groups // 2, 1 + work // THREADED_FROM), struct.Struct(layout).pack
    alone = functools.partial(pack, 0, *sizes)

    def launch(*addresses: int) -> int:
        if most < 2 or (threads := min(most, torch.get_num_threads())) < 2:
            flags = kernel(alone(*addresses))
        else:
            flags = _spread(kernel, threads, lambda queue: pack(queue, *sizes, *addresses))
        if flags & NO_MEMORY:
            raise MemoryError("There is no memory left for the kernel's scratch space. Use fewer rows in a step.")
        return flags

    return launch


def _spread(kernel: Kernel, threads: int, pack: Callable[[int], bytes]) -> int:
    process = os.getpid()
    parallel, number = _openmp() if process == _FIRST_PROCESS else (None, 0)
    queue = (ctypes.c_int64 * (LINE * (threads + 1)))(0, threads, number)
    packed = pack(ctypes.addressof(queue))
    if parallel is not None:
        # OpenMP rebuilds its team when the size changes, so ask for torch's. Spare members find little to do.
        parallel(kernel, packed, torch.get_num_threads(), 0)
    else:
        helpers = [_pool(process).submit(lambda: (kernel(packed), queue)) for _ in range(threads - 1)]
        try:
            kernel(packed)
        finally:
            _join(helpers)
    return queue[0]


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
    return ThreadPoolExecutor(max(os.cpu_count() or 1, torch.get_num_threads()), "torchrls")


def _join(helpers: list[Future[Any]]) -> None:
    """Wait even through Ctrl-C: the helpers are writing to tensors that must outlive them."""
    try:
        for helper in helpers:
            if not helper.cancel():
                helper.exception()
    except KeyboardInterrupt:
        _join(helpers)
        raise

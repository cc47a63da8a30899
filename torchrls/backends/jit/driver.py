"""Runs the CUDA target's code through NVIDIA's `cuda-bindings`, in the context and on the stream that torch uses."""

import contextlib
import functools
import importlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

WARP = 32
TABLE = 128  # The most entries in a program's table.
THREADS = 64  # In a block, unless items share it. Few, so that a small call still spreads over the device.
LARGEST_BLOCK = 256  # No more threads fit a block if each uses all the registers that it may.
SCRATCH = 2**28  # Bytes. Past this there are fewer threads than items, and each takes several.


def _driver() -> Any:
    return importlib.import_module("cuda.bindings.driver")


def available() -> bool:
    """ROCm's devices call themselves CUDA too."""
    try:
        return torch.version.hip is None and _driver() is not None
    except ImportError:
        return False


def _call(name: str, *arguments: Any) -> Any:
    """Each of these returns a status, and then any result."""
    status, *results = getattr(_driver(), name)(*arguments)
    if int(status):
        raise RuntimeError(
            f"CUDA's {name} failed with {status!r}. With backend='torch', no kernel of ours is launched."
        )
    return results[0] if results else None


@functools.cache
def _primary_context(index: int) -> Any:
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


@contextlib.contextmanager
def _on(index: int) -> Iterator[None]:
    _call("cuCtxPushCurrent", _primary_context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


class Module:
    """A program's PTX, loaded into each device at its first launch there."""

    def __init__(self, code: bytes, entries: int) -> None:
        self.code, self.entries = code, entries  # Of scratch memory, for each thread.
        self._functions: dict[int, Any] = {}

    def launch(
        self, like: torch.Tensor, arguments: Sequence[int], table: Any, items: int, extra: int = 0, share: int = 1
    ) -> None:
        """Queue the work on the device of `like`, whose dtype is the program's, and do not wait for it.

        Each item needs `extra` entries of scratch memory more. Each run of `share` items lies within one block.
        """
        index, entries, threads = like.get_device(), self.entries + extra, share * max(1, THREADS // share)
        blocks = min(-(-items // threads), max(1, SCRATCH // (threads * max(1, entries) * like.itemsize)))
        # Torch hands this memory out again only to work that is queued later on the same stream.
        scratch = like.new_empty(-(-blocks * threads // WARP) * WARP * entries)
        values = np.zeros(2 + len(arguments) + TABLE, dtype=np.int64)
        values[: 2 + len(arguments)] = scratch.data_ptr(), entries, *arguments
        values[-TABLE:][: len(table)] = table
        pointers = values.ctypes.data + 8 * np.arange(len(values), dtype=np.uint64)
        stream = _driver().CUstream(torch.cuda.current_stream(like.device).cuda_stream)
        with _on(index):
            if index not in self._functions:
                module = _call("cuModuleLoadData", self.code + b"\0")
                self._functions[index] = _call("cuModuleGetFunction", module, b"kernel")
            shape = (blocks, 1, 1, threads, 1, 1)
            _call("cuLaunchKernel", self._functions[index], *shape, 0, stream, pointers.ctypes.data, 0)

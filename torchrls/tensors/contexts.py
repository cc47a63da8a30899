"""Torch's global settings, changed for the length of our own arithmetic."""

import contextlib
import os
import pathlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC, among the flags in /proc/self/stat.


def _born_of_a_fork() -> bool:
    try:
        status = pathlib.Path("/proc/self/stat").read_bytes()
        return bool(int(status.rpartition(b")")[2].split()[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return False


_forked = _born_of_a_fork()
_local = threading.local()


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def forked() -> bool:
    """Whether this process is a fork. If its parent had used OpenMP, the next parallel operation waits for ever."""
    return _forked


def num_threads() -> int:
    """The user's `torch.get_num_threads()`, even within `fork_safe`."""
    return getattr(_local, "threads", 0) or torch.get_num_threads()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    _local.threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(_local.threads)
        _local.threads = 0


def fork_safe() -> contextlib.AbstractContextManager[Any]:
    """In a fork, keep torch's operations off OpenMP."""
    risky = _forked and not torch.compiler.is_compiling() and torch.get_num_threads() > 1
    return _one_thread() if risky else contextlib.nullcontext()


def no_autocast(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Autocast would lower the precision of float32 products."""
    kind = like.device.type
    if like.dtype == torch.float32 and kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()

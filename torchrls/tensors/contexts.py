"""Torch's global settings, changed for the length of our own arithmetic."""

import contextlib
import os
import pathlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .tracing import plain_autograd

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC, among the flags in /proc/self/stat.
_PRODUCTS: Any = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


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


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Autocast and TF32 would each lower the precision of float32 products."""
    kind = like.device.type
    if like.dtype != torch.float32 or kind == "meta":
        return contextlib.nullcontext()
    if not torch.compiler.is_compiling() and any(each.fp32_precision in ("tf32", "bf16") for each in _PRODUCTS):
        return _exact_products(kind)
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else contextlib.nullcontext()


@contextlib.contextmanager
def _exact_products(kind: str) -> Iterator[None]:
    """Torch has an old switch and new ones, and refuses to read the old if only the new have been set."""
    old, new = None, [each.fp32_precision for each in _PRODUCTS]
    with contextlib.suppress(RuntimeError):
        old = torch.get_float32_matmul_precision()
    try:
        if old is not None:
            torch.set_float32_matmul_precision("highest")
        for each in _PRODUCTS:
            each.fp32_precision = "ieee"
        with torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else contextlib.nullcontext():
            yield
    finally:
        if old is not None:
            torch.set_float32_matmul_precision(old)
        for each, value in zip(_PRODUCTS, new):
            each.fp32_precision = value


def bypassing_autograd(like: Tensor) -> contextlib.AbstractContextManager[Any]:
    """For pure work that needs no gradient. Even under `no_grad`, autograd takes a fifth of a small operation's time.

    Unlike `inference_mode`, this makes ordinary tensors, which a user's part may keep. No write in it is versioned.
    """
    return torch._C._AutoDispatchBelowADInplaceOrView() if plain_autograd(like) else contextlib.nullcontext()


def uninterrupted() -> contextlib.AbstractContextManager[Any]:
    """Keep a Ctrl-C waiting until the block has ended."""
    if torch.compiler.is_compiling() or threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    return _interrupt_later() if callable(signal.getsignal(signal.SIGINT)) else contextlib.nullcontext()


@contextlib.contextmanager
def _interrupt_later() -> Iterator[None]:
    waiting: list[Any] = []
    handler: Any = signal.signal(signal.SIGINT, lambda *arguments: waiting.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if waiting:
        handler(*waiting[0])

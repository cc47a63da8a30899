"""Keeps kernels' machine code on disk. A folder that cannot be used, or a damaged file, only costs a compilation."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pathlib
import uuid
from collections.abc import Iterator

import numba


def _paths(key: str) -> Iterator[pathlib.Path]:
    """Where a kernel may be kept, in the order that Numba tries for its own."""
    name = f"kernel-{key}.bin"
    if numba.config.CACHE_DIR:
        yield pathlib.Path(numba.config.CACHE_DIR, "torchrls", name)
        return
    yield pathlib.Path(__file__).with_name("__pycache__") / name
    home = pathlib.Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "torchrls" / name


def _sealed(code: bytes) -> bytes:
    return code + hashlib.sha256(code).digest()


def load(key: str) -> bytes | None:
    for path in _paths(key):
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            code = stored[: -hashlib.sha256().digest_size]
            if _sealed(code) == stored:
                return code
    return None


def save(key: str, code: bytes) -> None:
    for path in _paths(key):
        # Renaming a finished file means that no other process reads half of one.
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_sealed(code))
            draft.replace(path)
            return
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

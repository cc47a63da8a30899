"""Keeps machine code on disk. A folder that cannot be used, or a damaged file, only costs a compilation."""

import contextlib
import hashlib
import os
import pathlib
import uuid

import platformdirs

from .program import setting

LIMIT = 2**27  # Bytes. Past this, the files that were used longest ago are removed.


def folder() -> pathlib.Path:
    """Never inside the package, where a file would outlive `pip uninstall`."""
    chosen = setting("CACHE_DIR")
    return pathlib.Path(chosen, "torchrls") if chosen else platformdirs.user_cache_path("torchrls", appauthor=False)


def _sealed(code: bytes) -> bytes:
    return code + hashlib.sha256(code).digest()


def load(key: str) -> bytes | None:
    try:
        path = folder() / f"kernel-{key}.bin"
        stored = path.read_bytes()
    except (OSError, RuntimeError):  # The second means that the user has no home.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    code = stored[: -hashlib.sha256().digest_size]
    return code if _sealed(code) == stored else None


def save(key: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        # Renaming a finished file means that no other process reads half of one.
        draft = folder() / f"kernel-{uuid.uuid4().hex}.draft"
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(_sealed(code))
            draft.replace(draft.with_name(f"kernel-{key}.bin"))
        finally:
            draft.unlink(missing_ok=True)
        _trim(draft.parent)


def _trim(place: pathlib.Path) -> None:
    files, total = [], 0
    for file in os.scandir(place):
        with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
            if file.name.startswith("kernel-"):
                files.append((file.stat(), file.path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        total += status.st_size
        if total > LIMIT:
            pathlib.Path(path).unlink(missing_ok=True)

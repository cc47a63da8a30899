"""What the compiler is given. This can be imported without LLVM."""

import enum
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

# One program is written at a time. A fork waits for this lock, since the child could never finish the work under it.
COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=COMPILING.acquire, after_in_parent=COMPILING.release, after_in_child=COMPILING.release)


class Program(NamedTuple):
    """`write` and `scratch` take a hashable spec, which holds the program's constants, and the arguments by name."""

    arguments: tuple[str, ...]  # Each is an int64. "size" is the number of items.
    write: Callable[..., None]  # Writes the work of one group, which it gets as a third argument, a `Task`.
    scratch: Callable[..., Any]  # The entries of scratch memory whose number is known only at run time.
    sources: tuple[str, ...]  # The modules and packages whose text decides what is written.


class Effort(enum.Enum):
    """How hard LLVM works. None changes a result, and each takes about twice as long as the one before."""

    LIGHT = enum.auto()  # For code that is vectorised as it is written, and has little to gain from more.
    USUAL = enum.auto()  # It also removes repeated work, and moves it out of loops.
    VECTORISING = enum.auto()  # For long loops that are written an entry at a time.
    UNROLLING = enum.auto()  # It also writes out the loops that it has vectorised.


class Style(NamedTuple):
    """How a program is laid onto a machine."""

    lanes: int
    bits: int  # Of a real number.
    unroll: int  # Loops with fixed bounds up to this are written out.
    in_place: bool = False  # A group is one item, which stays where it lies. `along` vectorises over its entries.
    effort: Effort = Effort.USUAL


def setting(name: str) -> str | None:
    """An environment variable. Those that begin with NUMBA_ are other names for ours."""
    return os.environ.get(f"TORCHRLS_{name}", os.environ.get(f"NUMBA_{name}"))

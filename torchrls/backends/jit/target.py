"""What the compiler needs of a machine. A new one is a subclass, in a file of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .assembly import Function, Operand, Type, pointer_to
from .control import Variable
from .memory import Records, Workspace
from .values import Stage, Value


class Task(NamedTuple):
    """One group's share of a call."""

    first: Value  # The item in lane 0. The other lanes hold those that follow it.
    owned: Value  # The lanes whose results will be kept.
    work: Workspace
    flags: Variable  # Bits that the program can set, for the caller to see.


Arguments = dict[str, Value]


class Target:
    vector_bytes: int
    identity: str  # All that decides the machine code, beside the program.

    def function(
        self, names: tuple[str, ...], scratch: Callable[[Arguments], Any], write: Callable[[Arguments, Task], None]
    ) -> Function:
        """A function that takes the arguments, reserves scratch memory, and calls `write`."""
        raise NotImplementedError

    def machine(self) -> Any:
        """LLVM's target machine."""
        raise NotImplementedError

    def assemble(self, module: Any, machine: Any) -> bytes:
        return machine.emit_object(module)

    def load(self, code: bytes) -> Any:
        """Something that runs the code."""
        raise NotImplementedError

    def pointer(self, address: Value, kind: Type) -> Operand:
        """To the memory of a tensor."""
        return Stage.code.cast("inttoptr", address.raw, pointer_to(kind))

    def table_entry(self, table: Value, index: int, kind: Type) -> Value:
        """An int64 or a float64 from the argument "table", which holds what stays the same from call to call."""
        return Records.at(table, index, 0, kind).scalar()

    def barrier(self) -> None:
        """Wait until every item in this run of "share" has come this far, and see what they have written."""
        raise NotImplementedError

    def call(self, team: Value, most: Value, arguments: list[Value]) -> Value:
        """Call another program, with an item for each of at most `most` threads, and return its flags."""
        raise NotImplementedError

    # Hints, which change no result.

    def fence(self) -> None:
        """Read tiles afresh after this point."""

    def prefetch(self, pointer: Operand, size: int) -> None:
        """`size` bytes from `pointer` on will be needed soon."""

"""A function in LLVM's assembly language, written a line at a time.

`llvmlite.ir` does this by way of an object for each instruction, which makes a whole compilation a third longer.
Types are left for LLVM to check as it reads the text.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import struct
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True, eq=False)
class Type:
    """There is one object for each type, so `is` compares them."""

    name: str
    bits: int = 0  # Of a number, or of each in a vector.
    integral: bool = False
    lanes: int = 0  # Of a vector. Other types have none.
    parts: Type | None = None

    @property
    def element(self) -> Type:
        """What a vector holds, or a pointer points to. A number is its own element."""
        return self.parts or self


@functools.cache
def integer_of(bits: int) -> Type:
    return Type(f"i{bits}", bits, integral=True)


@functools.cache
def vector_of(element: Type, lanes: int) -> Type:
    return Type(f"<{lanes} x {element.name}>", element.bits, element.integral, lanes, element)


@functools.cache
def pointer_to(element: Type) -> Type:
    return Type("ptr", parts=element)


I1, I8, I32, I64 = map(integer_of, (1, 8, 32, 64))
F32, F64, VOID = Type("float", 32), Type("double", 64), Type("void")


class Operand:
    """A constant, or the result of an instruction."""

    __slots__ = ("name", "origin", "type", "typed")

    def __init__(self, kind: Type, name: str) -> None:
        self.type, self.name, self.typed = kind, name, f"{kind.name} {name}"
        self.origin: tuple[Operand, int] | None = None  # The pointer that this one lies a fixed distance from.

    def pointing_to(self, element: Type) -> Operand:
        return Operand(pointer_to(element), self.name)


def constant(kind: Type, number: float) -> Operand:
    """The same number in every lane."""
    if kind.lanes:
        return Operand(kind, f"splat ({constant(kind.element, number).typed})")
    if kind.integral:
        return Operand(kind, str(int(number)))
    # A float32 is written as the float64 of the same value.
    exact = struct.unpack("f", struct.pack("f", number))[0] if kind is F32 else number
    return Operand(kind, f"0x{struct.pack('>d', exact).hex()}")


def constants(element: Type, numbers: Sequence[int]) -> Operand:
    return Operand(vector_of(element, len(numbers)), f"<{', '.join(f'{element.name} {each}' for each in numbers)}>")


def undefined(kind: Type) -> Operand:
    return Operand(kind, "undef")


class Block:
    def __init__(self, label: str) -> None:
        self.label, self.lines = f"label %{label}", [f"{label}:"]
        self.offsets: dict[tuple[Operand, int], Operand] = {}  # The pointers made here, by their origins.


class Function:
    """A module's one function, which is named `kernel`. Instructions go to the end of `block`."""

    def __init__(self, result: Type, arguments: Sequence[Type], convention: str = "") -> None:
        self.arguments = [Operand(kind, f"%a{i}") for i, kind in enumerate(arguments)]
        self._head = f"define {convention} {result.name} @kernel({_listed(self.arguments)}) {{"
        self._declarations: dict[str, str] = {}
        self._blocks: list[Block] = []
        self._numbers = itertools.count()
        self.block = self.new_block()

    def __str__(self) -> str:
        body = (line for block in self._blocks for line in block.lines)
        return "\n".join([*self._declarations.values(), self._head, *body, "}"])

    def new_block(self) -> Block:
        self._blocks.append(Block(f"b{len(self._blocks)}"))
        return self._blocks[-1]

    def unassigned(self, kind: Type) -> Operand:
        return Operand(kind, f"%v{next(self._numbers)}")

    def assign_first(self, result: Operand, instruction: str) -> Operand:
        """Give an `unassigned` operand its value, before all else that the function does."""
        self._blocks[0].lines.insert(1, f"{result.name} = {instruction}")
        return result

    def do(self, instruction: str) -> None:
        self.block.lines.append(instruction)

    def compute(self, kind: Type, instruction: str) -> Operand:
        result = self.unassigned(kind)
        self.block.lines.append(f"{result.name} = {instruction}")
        return result

    def binary(self, operation: str, left: Operand, right: Operand, kind: Type | None = None) -> Operand:
        return self.compute(kind or left.type, f"{operation} {left.typed}, {right.name}")

    def cast(self, operation: str, operand: Operand, kind: Type) -> Operand:
        return operand if operand.type is kind else self.compute(kind, f"{operation} {operand.typed} to {kind.name}")

    def load(self, pointer: Operand, aligned: bool = True) -> Operand:
        kind = pointer.type.element
        return self.compute(kind, f"load {kind.name}, {pointer.typed}{'' if aligned else ', align 1'}")

    def store(self, operand: Operand, pointer: Operand, aligned: bool = True) -> None:
        if operand.type is not pointer.type.element:  # LLVM's pointers have no element type, so it cannot check this.
            raise TypeError(f"Cannot store {operand.type.name} in an array of {pointer.type.element.name}.")
        self.do(f"store {operand.typed}, {pointer.typed}{'' if aligned else ', align 1'}")

    def atomic(self, operation: str, pointer: Operand, operand: Operand) -> Operand:
        """Change an entry that other threads change too, and return what it was."""
        return self.compute(operand.type, f"atomicrmw {operation} {pointer.typed}, {operand.typed} monotonic")

    def insert(self, vector: Operand, entry: Operand, lane: int) -> Operand:
        return self.compute(vector.type, f"insertelement {vector.typed}, {entry.typed}, i32 {lane}")

    def call(self, callee: str | Operand, result: Type, *arguments: Operand) -> Operand:
        """Call a function by its name, or at a pointer."""
        if isinstance(callee, str) and callee not in self._declarations:
            kinds = ", ".join(argument.type.name for argument in arguments)
            self._declarations[callee] = f"declare {result.name} @{callee}({kinds})"
        name = f"@{callee}" if isinstance(callee, str) else callee.name
        instruction = f"call {result.name} {name}({_listed(arguments)})"
        if result is not VOID:
            return self.compute(result, instruction)
        self.do(instruction)
        return undefined(VOID)

    def jump(self, block: Block) -> None:
        self.do(f"br {block.label}")

    def branch(self, condition: Operand, then: Block, otherwise: Block, rare: bool = False) -> None:
        weights = ', !prof !{!"branch_weights", i32 1, i32 99}' if rare else ""
        self.do(f"br {condition.typed}, {then.label}, {otherwise.label}{weights}")


def _listed(operands: Sequence[Operand]) -> str:
    return ", ".join([operand.typed for operand in operands])

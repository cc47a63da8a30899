"""Numbers, one in each lane, with Python's operators.

A program's Python runs once, when it is compiled, and each operation on a `Value` appends LLVM instructions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .assembly import (
    F32,
    F64,
    I1,
    I8,
    I32,
    I64,
    Function,
    Operand,
    Type,
    constant,
    constants,
    integer_of,
    undefined,
    vector_of,
)
from .program import Style


class Stage:
    """The function being written. There is only ever one, under `program.COMPILING`."""

    target: Any
    style: Style
    code: Function
    real: Type  # The type of a real number.
    lanes: int
    register_lanes: int  # How many of them one register holds.
    unroll: int
    part: int | None  # Within `by_register`, the register being written for.
    across: bool  # Within `along`, the lanes are neighbouring entries of one item.

    @classmethod
    def begin(cls, target: Any, style: Style) -> None:
        cls.target, cls.style, cls.lanes, cls.unroll = target, style, style.lanes, style.unroll
        cls.real = F64 if style.bits == 64 else F32
        cls.register_lanes, cls.part, cls.across = max(1, target.vector_bytes * 8 // style.bits), None, False


def group_size() -> int:
    return Stage.style.lanes


def in_place() -> bool:
    return Stage.style.in_place


def wide(scalar: Type) -> Type:
    return scalar if Stage.lanes == 1 else vector_of(scalar, Stage.lanes)


def _shaped_as(raw: Operand, scalar: Type) -> Type:
    return vector_of(scalar, raw.type.lanes) if raw.type.lanes else scalar


def shuffle(first: Operand, second: Operand, order: list[int]) -> Operand:
    instruction = f"shufflevector {first.typed}, {second.typed}, {constants(I32, order).typed}"
    return Stage.code.compute(vector_of(first.type.element, len(order)), instruction)


def join(pieces: list[Operand]) -> Operand:
    while len(pieces) > 1:
        pieces = [shuffle(a, b, list(range(2 * a.type.lanes))) for a, b in zip(pieces[::2], pieces[1::2])]
    return pieces[0]


def splat(raw: Operand) -> Operand:
    if Stage.lanes == 1 or raw.type.lanes:
        return raw
    first = Stage.code.insert(undefined(wide(raw.type)), raw, 0)
    return shuffle(first, first, [0] * Stage.lanes)


def _narrowed(value: Value) -> Value:
    if Stage.part is None or value.raw.type.lanes <= Stage.lanes:
        return value
    return Value(shuffle(value.raw, value.raw, [Stage.part * Stage.lanes + i for i in range(Stage.lanes)]))


def _alike(*operands: Any) -> list[Operand]:
    """The operands as instructions of one type: numbers become constants, and scalars spread over the lanes."""
    if Stage.part is not None:
        operands = tuple(_narrowed(operand) if isinstance(operand, Value) else operand for operand in operands)
    kinds = [operand.raw.type for operand in operands if isinstance(operand, Value)] or [Stage.real]
    spread = any(kind.lanes for kind in kinds)
    kind = wide(kinds[0].element) if spread else kinds[0]
    raws = [operand.raw if isinstance(operand, Value) else constant(kind, operand) for operand in operands]
    return [splat(raw) for raw in raws] if spread else raws


def _intrinsic(name: str, *operands: Any) -> Value:
    raws = _alike(*operands)
    kind = raws[0].type
    suffix = f"v{kind.lanes}f{kind.bits}" if kind.lanes else f"f{kind.bits}"
    return Value(Stage.code.call(f"llvm.{name}.{suffix}", kind, *raws))


def _arithmetic(for_reals: str, for_integers: str, swap: bool = False) -> Callable[[Value, Any], Value]:
    def operator(self: Value, other: Any) -> Value:
        left, right = _alike(other, self) if swap else _alike(self, other)
        return Value(Stage.code.binary(for_integers if self.integral else for_reals, left, right))

    return operator


def _comparison(for_reals: str, for_integers: str) -> Callable[[Value, Any], Any]:
    def operator(self: Value, other: Any) -> Value:
        left, right = _alike(self, other)
        operation = f"icmp {for_integers}" if self.integral else f"fcmp {for_reals}"
        return Value(Stage.code.binary(operation, left, right, _shaped_as(left, I1)))

    return operator


class Value:
    """A real, an integer or a flag: one per lane, or one for all. Comparisons with NaN are false."""

    def __init__(self, raw: Operand) -> None:
        self.raw = raw
        self.factors: tuple[Any, Any] | None = None
        self.known: bool | None = None  # The value of a flag that is a constant.
        self.integral = raw.type.integral

    # A product that is added to something becomes one fused instruction. Nothing else is reordered, so the rounding
    # is the same for every vector width and every way of cutting a run into calls.
    def __mul__(self, other: Any) -> Value:
        product = _arithmetic("fmul", "mul")(self, other)
        product.factors = None if self.integral else (self, other)
        return product

    def __add__(self, other: Any) -> Value:
        if getattr(other, "factors", None):
            return _intrinsic("fmuladd", *other.factors, self)
        return _intrinsic("fmuladd", *self.factors, other) if self.factors else _arithmetic("fadd", "add")(self, other)

    def __sub__(self, other: Any) -> Value:
        if getattr(other, "factors", None):
            return _intrinsic("fmuladd", -other.factors[0], other.factors[1], self)
        return _arithmetic("fsub", "sub")(self, other)

    def __neg__(self) -> Value:
        return 0 - self if self.integral else Value(Stage.code.compute(self.raw.type, f"fneg {self.raw.typed}"))

    def __invert__(self) -> Value:
        return Value(Stage.code.binary("xor", self.raw, constant(self.raw.type, -1)))

    def __abs__(self) -> Value:
        return _intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("A Value is known only at run time. Branch on it with `when` or `select`.")

    __radd__, __rmul__, __rsub__ = __add__, __mul__, _arithmetic("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    __and__, __or__, __xor__ = _arithmetic("", "and"), _arithmetic("", "or"), _arithmetic("", "xor")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("olt", "ole", "ogt", "oge"), ("slt", "sle", "sgt", "sge"))
    __eq__, __ne__ = _comparison("oeq", "eq"), _comparison("one", "ne")  # type: ignore[assignment]

    def lane(self, index: int) -> Operand:
        raw = self.raw
        return (
            Stage.code.compute(raw.type.element, f"extractelement {raw.typed}, i32 {index}") if raw.type.lanes else raw
        )


def real(number: float) -> Value:
    return Value(constant(wide(Stage.real), number))


def integer(number: int | Value) -> Value:
    return number if isinstance(number, Value) else Value(constant(I64, number))


def to_real(number: int | Value) -> Value:
    if isinstance(number, int):
        return real(number)
    return Value(Stage.code.cast("sitofp", number.raw, _shaped_as(number.raw, Stage.real)))


def spread_real(number: Value) -> Value:
    """One float64, as a real in every lane."""
    return Value(splat(Stage.code.cast("fptrunc", number.raw, Stage.real)))


def truncated(number: Value) -> Value:
    return Value(Stage.code.cast("fptosi", number.raw, I64))


def byte(condition: Value) -> Value:
    """A flag as torch stores it."""
    return Value(Stage.code.cast("zext", splat(condition.raw), wide(I8)))


def first_lane(value: Value) -> Value:
    return Value(value.lane(0))


def flag(truth: bool) -> Value:
    value = Value(constant(wide(I1), truth))
    value.known = truth
    return value


def lane_numbers() -> Value:
    return integer(0) if Stage.lanes == 1 else Value(constants(I64, range(Stage.lanes)))


def select(condition: Value, chosen: Any, other: Any) -> Value:
    raws = _alike(chosen, other)
    if condition.raw.type.lanes:
        raws = [splat(raw) for raw in raws]
    if condition.known is not None:
        return Value(raws[0] if condition.known else raws[1])
    return intact(
        Value(Stage.code.compute(raws[0].type, f"select {condition.raw.typed}, {raws[0].typed}, {raws[1].typed}"))
    )


def intact(value: Value) -> Value:
    """Make LLVM build the vector before it stores it.

    It would turn a select into a masked store, which is ten times slower on AMD, and a gather into several narrow
    stores, which the next wide load has to wait for.
    """
    return value if value.integral or Stage.lanes == 1 else _intrinsic("arithmetic.fence", value)


def rounded(product: Value) -> Value:
    """The product as a number of its own, which no sum will fuse with."""
    return Value(product.raw)


def sqrt(value: Value) -> Value:
    return _intrinsic("sqrt", value)


def exp(value: Value) -> Value:
    """For arguments up to zero, and never so small that products of the result turn subnormal. It calls no library."""
    bits, fraction, lowest, terms = (64, 52, -200, 13) if Stage.real is F64 else (32, 23, -36, 7)
    value, rounder = maximum(value, lowest), 1.5 * 2**fraction
    shifted = value * math.log2(math.e) + rounder  # Its last bits hold the nearest power of two.
    power = shifted - rounder
    rest = (value - power * 0.693359375) + power * 2.121944400546905827679e-4  # ln 2 in two parts, the first exact.
    series = rest * (1 / math.factorial(terms))
    for term in range(terms - 1, 0, -1):
        series = (series + 1 / math.factorial(term)) * rest
    whole = _shaped_as(shifted.raw, integer_of(bits))
    exponent = Value(Stage.code.cast("bitcast", shifted.raw, whole)) + (2 ** (bits - fraction - 2) - 1)
    return (series + 1) * Value(Stage.code.cast("bitcast", (exponent * 2**fraction).raw, shifted.raw.type))


def finite(value: Value) -> Value:
    """Zero in place of NaN or infinity."""
    return select(abs(value) < math.inf, value, 0)


def maximum(first: Value, second: Any) -> Value:
    return select(first > second, first, second)


def minimum(first: Value, second: Any) -> Value:
    return select(first < second, first, second)


def ratio(top: Any, bottom: Value) -> Value:
    return select(bottom != 0, top / bottom, 0)


def shrunk(value: Value, rate: Value) -> Value:
    """value · rate, or zero near underflow. It would otherwise stick at a subnormal, which is slow ever after."""
    product = value * rate
    return select((product > (1e-290 if Stage.real is F64 else 1e-34)) | (rate == 1), product, 0)


def power(base: Value, exponent: Value | int, most: int) -> Value:
    """base ** exponent by squaring, for whole exponents up to `most`."""
    result = real(1)
    for bit in range(most.bit_length()):
        result = select((integer(exponent) & (1 << bit)) != 0, result * base, result)
        base = base * base
    return result


def some(condition: Value) -> Value:
    """Whether the condition holds in any lane."""
    if not condition.raw.type.lanes:
        return condition
    return Value(Stage.code.cast("bitcast", condition.raw, integer_of(Stage.lanes))) != 0


def every(condition: Value) -> Value:
    return ~some(~condition)

"""Vectors, loops and branches for writing a kernel as ordinary Python.

The Python runs once, while Numba compiles, and each operation on a `Value` appends LLVM instructions. So `if` and
`for` on Python values cost nothing at run time, while `when` and `span` become machine branches and loops.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir

I64, I32, I8 = ir.IntType(64), ir.IntType(32), ir.IntType(8)


class Stage:
    """The function being written. Numba compiles under a global lock, so there is only ever one."""

    builder: Any
    lanes: int
    register_lanes: int  # How many of them one register holds.
    part: int | None = None  # Within `by_register`, the register being written for.
    across: bool = False  # Within `along`, the lanes are neighbouring entries of one estimator.
    real: Any
    scratch: Any  # The memory that holds the tiles.
    unroll: int  # Loops with fixed bounds up to this are written out.


def wide(scalar: Any) -> Any:
    return scalar if Stage.lanes == 1 else ir.VectorType(scalar, Stage.lanes)


def _scalar(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def shuffle(first: Any, second: Any, order: list[int]) -> Any:
    return Stage.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(order)), order))


def join(pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        pieces = [shuffle(a, b, list(range(2 * a.type.count))) for a, b in zip(pieces[::2], pieces[1::2])]
    return pieces[0]


def _constant(kind: Any, number: float) -> Any:
    scalar = _scalar(kind)
    one = ir.Constant(scalar, int(number) if isinstance(scalar, ir.IntType) else float(number))
    return one if scalar is kind else ir.Constant(kind, [one] * kind.count)


def splat(raw: Any) -> Any:
    if Stage.lanes == 1 or isinstance(raw.type, ir.VectorType):
        return raw
    first = Stage.builder.insert_element(ir.Constant(wide(raw.type), ir.Undefined), raw, I32(0))
    return shuffle(first, first, [0] * Stage.lanes)


def _narrowed(value: Value) -> Value:
    if Stage.part is None or getattr(value.raw.type, "count", 0) <= Stage.lanes:
        return value
    return Value(shuffle(value.raw, value.raw, [Stage.part * Stage.lanes + i for i in range(Stage.lanes)]))


def _alike(*operands: Any) -> list[Any]:
    """The operands as instructions of one type: numbers become constants, and scalars spread over the lanes."""
    kinds = [operand.raw.type for operand in operands if isinstance(operand, Value)] or [Stage.real]
    if Stage.part is not None:
        operands = tuple(_narrowed(operand) if isinstance(operand, Value) else operand for operand in operands)
        kinds = [operand.raw.type for operand in operands if isinstance(operand, Value)]
    spread = any(isinstance(kind, ir.VectorType) for kind in kinds)
    raws = [
        o.raw if isinstance(o, Value) else _constant(wide(_scalar(kinds[0])) if spread else kinds[0], o)
        for o in operands
    ]
    return [splat(raw) for raw in raws] if spread else raws


def call(name: str, result: Any, *arguments: Any) -> Any:
    module = Stage.builder.module
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return Stage.builder.call(function, arguments)


def _intrinsic(name: str, *operands: Any) -> Value:
    raws = _alike(*operands)
    kind = raws[0].type
    suffix = f"v{kind.count}" * isinstance(kind, ir.VectorType) if hasattr(kind, "count") else ""
    return Value(call(f"llvm.{name}.{suffix}{_scalar(kind).intrinsic_name}", kind, *raws))


def _arithmetic(for_reals: str, for_integers: str, swap: bool = False) -> Callable[[Value, Any], Value]:
    def operator(self: Value, other: Any) -> Value:
        left, right = _alike(other, self) if swap else _alike(self, other)
        return Value(getattr(Stage.builder, for_integers if self.integral else for_reals)(left, right))

    return operator


def _comparison(symbol: str) -> Callable[[Value, Any], Any]:
    def operator(self: Value, other: Any) -> Value:
        compare = Stage.builder.icmp_signed if self.integral else Stage.builder.fcmp_ordered
        return Value(compare(symbol, *_alike(self, other)))

    return operator


class Value:
    """A real, an integer or a flag: one per lane, or one for all. Comparisons with NaN are false."""

    def __init__(self, raw: Any) -> None:
        self.raw = raw
        self.factors: tuple[Any, Any] | None = None
        self.known: bool | None = None  # The value of a flag that is a constant.
        self.integral = isinstance(_scalar(raw.type), ir.IntType)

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
        return 0 - self if self.integral else Value(Stage.builder.fneg(self.raw))

    def __invert__(self) -> Value:
        return Value(Stage.builder.not_(self.raw))

    def __abs__(self) -> Value:
        return _intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("A Value is known only at run time. Branch on it with `when` or `select`.")

    __radd__, __rmul__, __rsub__ = __add__, __mul__, _arithmetic("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")  # type: ignore[assignment]

    def lane(self, index: int) -> Any:
        spread = isinstance(self.raw.type, ir.VectorType)
        return Stage.builder.extract_element(self.raw, I32(index)) if spread else self.raw


def real(number: float) -> Value:
    return Value(_constant(wide(Stage.real), number))


def integer(number: int | Value) -> Value:
    return number if isinstance(number, Value) else Value(I64(number))


def as_real(number: int | Value) -> Value:
    return real(number) if isinstance(number, int) else Value(Stage.builder.sitofp(number.raw, Stage.real))


def flag(truth: bool) -> Value:
    value = Value(_constant(wide(ir.IntType(1)), truth))
    value.known = truth
    return value


def lane_numbers() -> Value:
    return Value(I64(0) if Stage.lanes == 1 else ir.Constant(wide(I64), list(range(Stage.lanes))))


def select(condition: Value, chosen: Any, other: Any) -> Value:
    raws = _alike(chosen, other)
    if isinstance(condition.raw.type, ir.VectorType):
        raws = [splat(raw) for raw in raws]
    if condition.known is not None:
        return Value(raws[0] if condition.known else raws[1])
    return intact(Value(Stage.builder.select(condition.raw, *raws)))


def intact(value: Value) -> Value:
    """Make LLVM build the vector before it stores it.

    It would turn a select into a masked store, which is ten times slower on AMD, and a gather into several narrow
    stores, which the next wide load has to wait for.
    """
    return value if value.integral or Stage.lanes == 1 else _intrinsic("arithmetic.fence", value)


def sqrt(value: Value) -> Value:
    return _intrinsic("sqrt", value)


def maximum(first: Value, second: Any) -> Value:
    return select(first > second, first, second)


def minimum(first: Value, second: Any) -> Value:
    return select(first < second, first, second)


def ratio(top: Any, bottom: Value) -> Value:
    return select(bottom != 0, top / bottom, 0)


def shrunk(value: Value, rate: Value) -> Value:
    """value · rate, or zero near underflow. It would otherwise stick at a subnormal, which is slow ever after."""
    product = value * rate
    return select((product > (1e-290 if isinstance(Stage.real, ir.DoubleType) else 1e-34)) | (rate == 1), product, 0)


def power(base: Value, exponent: Value | int, most: int) -> Value:
    """base ** exponent by squaring, for whole exponents up to `most`."""
    result = real(1)
    for bit in range(most.bit_length()):
        result = select((integer(exponent) & (1 << bit)) != 0, result * base, result)
        base = base * base
    return result


def some(condition: Value) -> Value:
    """Whether the condition holds in any lane."""
    if not isinstance(condition.raw.type, ir.VectorType):
        return condition
    return Value(Stage.builder.bitcast(condition.raw, ir.IntType(Stage.lanes))) != 0


def every(condition: Value) -> Value:
    return ~some(~condition)


def allocate(kind: Any, count: int = 1) -> Any:
    """Room on the stack, which LLVM turns into registers if every index into it is a constant."""
    with Stage.builder.goto_block(Stage.builder.function.entry_basic_block):
        Stage.builder.position_at_start(Stage.builder.block)
        return Stage.builder.bitcast(Stage.builder.alloca(ir.ArrayType(kind, count)), kind.as_pointer())


class Variable:
    """A value that loops and branches can change."""

    def __init__(self, first: Value, spread: bool = True) -> None:
        self.spread = spread
        self.slot = allocate(wide(_scalar(first.raw.type)) if spread else first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(Stage.builder.load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        Stage.builder.store(splat(new.raw) if self.spread else new.raw, self.slot)


def span(start: Any, stop: Any = None) -> Iterator[Any]:
    """`range`, as a machine loop unless it is fixed and short."""
    start, stop = (0, start) if stop is None else (start, stop)
    if isinstance(start, int) and isinstance(stop, int) and (stop <= Stage.unroll or stop - start <= 1):
        yield from range(start, stop)
    else:
        yield from loop(start, stop)


def loop(start: Any, stop: Any) -> Iterator[Value]:
    """`range`, always as a machine loop."""
    counter = Variable(integer(start), spread=False)
    for _ in repeat(lambda: counter.value < stop):
        index = counter.value
        yield index
        counter.value = index + 1


def repeat(*conditions: Callable[[], Value]) -> Iterator[None]:
    """`while`, with the conditions joined by a lazy `and`."""
    builder = Stage.builder
    test, after = builder.append_basic_block("test"), builder.append_basic_block("after")
    builder.branch(test)
    builder.position_at_end(test)
    for condition in conditions:
        holds, onward = condition(), builder.append_basic_block("body")
        builder.cbranch(holds.raw, onward, after)
        builder.position_at_end(onward)
    yield None
    builder.branch(test)
    builder.position_at_end(after)


def fence() -> None:
    """Make LLVM read tiles afresh. Otherwise it keeps their values in registers from pass to pass, and spills them."""
    Stage.builder.asm(ir.FunctionType(ir.VoidType(), [Stage.scratch.type]), "", "r,~{memory}", [Stage.scratch], True)


def by_register() -> Iterator[None]:
    """Write a pass over tiles once for each register of a group. Doing all at once would run out of registers."""
    lanes = Stage.lanes
    if lanes <= Stage.register_lanes:
        yield None
        return
    Stage.lanes = Stage.register_lanes
    for Stage.part in range(lanes // Stage.lanes):  # noqa: B020
        yield None
    Stage.lanes, Stage.part = lanes, None


def total(term: Callable[[Any], Value], start: Any, stop: Any = None) -> Value:
    if isinstance(start, int) and isinstance(stop, int | None) and 4 <= (stop or start) <= Stage.unroll:
        # Two chains of additions halve the wait for the result.
        terms = [term(index) for index in span(start, stop)]
        if len(terms) >= 4:
            return sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])
    result = Variable(real(0))
    for index in span(start, stop):
        result.value = result.value + term(index)
    return result.value


@contextlib.contextmanager
def when(condition: Value) -> Iterator[None]:
    """Run the block, for all lanes, if the condition holds in any."""
    with Stage.builder.if_then(some(condition).raw):
        yield


@contextlib.contextmanager
def rarely(condition: Value) -> Iterator[None]:
    """`when` for a seldom-run block, which is kept small and out of the way."""
    with Stage.builder.if_then(some(condition).raw, likely=False), unrolling(0):
        fence()
        yield
        fence()


@contextlib.contextmanager
def unrolling(most: int) -> Iterator[None]:
    before, Stage.unroll = Stage.unroll, min(most, Stage.unroll)
    yield
    Stage.unroll = before

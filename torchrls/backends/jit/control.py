"""Variables, loops and branches.

`if` and `for` on Python values are settled while the program is written, and cost nothing at run time. `when` and
`span` become machine branches and loops.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from .assembly import Operand, Type, pointer_to
from .values import Stage, Value, integer, join, real, some, splat, wide


def on_stack(kind: Type, count: int = 1) -> Operand:
    """Room on the stack, which LLVM turns into registers if every index into it is a constant."""
    room = kind.name if count == 1 else f"[{count} x {kind.name}]"
    return Stage.code.assign_first(Stage.code.unassigned(pointer_to(kind)), f"alloca {room}")


class Variable:
    """A value that loops and branches can change."""

    def __init__(self, first: Value, spread: bool = True) -> None:
        self.spread = spread
        self.slot = on_stack(wide(first.raw.type.element) if spread else first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(Stage.code.load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        Stage.code.store(splat(new.raw) if self.spread else new.raw, self.slot)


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
    code = Stage.code
    test, after = code.new_block(), code.new_block()
    code.jump(test)
    code.block = test
    for condition in conditions:
        holds, onward = condition(), code.new_block()
        code.branch(holds.raw, onward, after)
        code.block = onward
    yield None
    code.jump(test)
    code.block = after


def fence() -> None:
    """Make LLVM read tiles afresh. Otherwise it keeps their values in registers from pass to pass, and spills them."""
    Stage.target.fence()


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


def joined(parts: list[Value]) -> Value:
    """One value for all lanes, from one for each turn of `by_register`."""
    return Value(join([part.raw for part in parts]))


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
def when(condition: Value, rare: bool = False) -> Iterator[None]:
    """Run the block, for all lanes, if the condition holds in any."""
    code = Stage.code
    then, after = code.new_block(), code.new_block()
    code.branch(some(condition).raw, then, after, rare)
    code.block = then
    yield
    code.jump(after)
    code.block = after


@contextlib.contextmanager
def rarely(condition: Value) -> Iterator[None]:
    """`when` for a seldom-run block, which is kept small and out of the way."""
    with when(condition, rare=True), unrolling(0):
        fence()
        yield
        fence()


@contextlib.contextmanager
def unrolling(most: int) -> Iterator[None]:
    before, Stage.unroll = Stage.unroll, min(most, Stage.unroll)
    yield
    Stage.unroll = before


def barrier() -> None:
    Stage.target.barrier()

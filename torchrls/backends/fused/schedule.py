"""Which groups of estimators a thread takes, in the vector language."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from llvmlite import ir

from .memory import Records, Workspace
from .simd import I32, I64, Stage, Value, Variable, integer, lane_numbers, loop, maximum, minimum, repeat, select, when
from .spec import LINE, NO_MEMORY


@contextlib.contextmanager
def reporting(work: Workspace, queue: Value) -> Iterator[Variable]:
    """Run the block if the workspace could be had. The flags that it raises also go to the threads' queue."""
    result = Variable(select(work.address == 0, integer(NO_MEMORY), 0), spread=False)
    with when(work.address != 0):
        yield result
    work.close()
    with when((queue != 0) & (result.value != 0)):
        Stage.builder.atomic_rmw("or", Records.at(queue, 0, 0, I64).pointers[0], result.value.raw, "monotonic")


def groups(size: Value, queue: Value) -> Iterator[tuple[Value, Value]]:
    """The first estimator of each group, and the lanes that it owns.

    Groups are whole vectors. The first owns only the remainder, and the second, which follows it on the same thread,
    overwrites what it wrote for the other lanes.
    """
    count = (size + (Stage.lanes - 1)) // Stage.lanes
    spare = count * Stage.lanes - size
    for index in _claim(queue, count):
        yield (
            maximum(index * Stage.lanes - spare, 0),
            lane_numbers() < select(index == 0, Stage.lanes - spare, Stage.lanes),
        )


def _claim(queue: Value, count: Value) -> Iterator[Value]:
    """A thread starts on its own share, whose state is still in its cache from the last call, then helps the others."""
    builder, shared = Stage.builder, queue != 0
    threads, own, start, stop = (Variable(integer(value), spread=False) for value in (1, 0, 0, 0))

    def entry(index: int | Value) -> Value:
        return Records.at(queue, index, 0, I64).pointers[0]

    with when(shared):
        threads.value, address = Value(builder.load(entry(1))), Value(builder.load(entry(2)))
        with when(address != 0):
            number = builder.inttoptr(address.raw, ir.FunctionType(I32, []).as_pointer())
            own.value = Value(builder.zext(builder.call(number, []), I64))
    length = maximum(count // (32 * threads.value), 2)
    for turn in loop(0, threads.value):
        share = (own.value + turn) % threads.value
        begin, end = count * share // threads.value, count * (share + 1) // threads.value
        start.value, stop.value = begin, end

        def more() -> Value:
            with when(shared):
                start.value = begin + Value(
                    builder.atomic_rmw("add", entry(LINE * (share + 1)), length.raw, "monotonic")
                )
                stop.value = minimum(start.value + length, end)
            return start.value < stop.value

        for _ in repeat(more):
            yield from loop(start.value, stop.value)
            start.value = stop.value

"""Matrix products for an item in place: a program of their own, which other programs call on all the threads.

Torch's BLAS has no entry point that compiled code can count on. Nor would it keep KKᵀ exactly symmetric, as this does:
each entry is one chain of fused operations, in an order that depends on neither its place nor the threads.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .control import Variable, loop, on_stack, when
from .memory import Array, Records, Sums, Tile, across, address_of, vector_width
from .program import Program
from .target import Arguments, Task
from .values import Stage, Value, integer, maximum, minimum, real, select

HEIGHT = 6  # Rows of the result at once. With two vectors for each, they fill twelve of sixteen registers.
DEPTH = 512  # Terms of each sum at once, so that those rows of the left factor stay in the first cache.
PACKED = 2**18  # Bytes of the right factor at once, which stay in the second.
THREADED_FROM = 100_000  # Multiply-adds that make another thread worthwhile.

ARGUMENTS = (
    *("size", "rows", "columns", "inner", "factors"),
    *("left", "left_row", "left_step", "right", "right_row", "right_step", "result", "low", "result_row"),
)


class Matrix(NamedTuple):
    entries: Array
    row: Any  # The distance from one row to the next,
    step: Any = 1  # and from one column to the next.

    @property
    def T(self) -> "Matrix":
        return Matrix(self.entries, self.step, self.row)

    def at(self, row: Any, column: Any = 0) -> Any:
        """The entries from this one on."""
        return self.entries + (row * self.row + column * self.step)

    def beyond(self, row: Any, column: Any) -> "Matrix":
        return self._replace(entries=self.at(row, column))


def multiply(
    team: Value, result: Matrix, left: Matrix, right: Matrix, shape: tuple[Any, Any, Any], gain: Any = 1, keep: Any = 0
) -> Value:
    """result ← keep · result + gain · left · right, given the rows, inner size and columns. Returns the call's flags.

    `team` is the address that `threads.team` gives for this program. The result's rows are contiguous.
    """
    (rows, inner, columns), factors = map(integer, shape), Tile(on_stack(Stage.real, 2))
    factors[0], factors[1] = (factor if isinstance(factor, Value) else real(factor) for factor in (gain, keep))
    low = result.entries.low if isinstance(result.entries, Sums) else None
    arguments: list[Any] = [rows, columns, inner, address_of(factors)]
    for factor in (left, right):
        arguments += [address_of(factor.entries), factor.row, factor.step]
    arguments += [address_of(result.entries), 0 if low is None else address_of(low), result.row]
    work = rows * maximum(columns, vector_width()) * (inner + 4)
    return Stage.target.call(team, work // THREADED_FROM + 1, [*map(integer, arguments)])


def pieces_of(start: Any, stop: Any, length: Any) -> Iterator[tuple[Value, Value]]:
    """The start and length of each piece of a range."""
    for piece in loop(0, (integer(stop) - start + (length - 1)) // length):
        first = piece * length + start
        yield first, minimum(stop - first, length)


def _write(_: None, given: Arguments, task: Task) -> None:
    """An item is a share of the result's rows or, if it is wide, of its columns."""
    rows, columns, inner, width = given["rows"], given["columns"], given["inner"], vector_width()
    left, right = (
        Matrix(Records.at(given[name], 0, 0), given[f"{name}_row"], given[f"{name}_step"]) for name in ("left", "right")
    )
    room = PACKED * 8 // Stage.style.bits
    packed, spill, factors = task.work.tile(room), task.work.tile(HEIGHT * width), Records.at(given["factors"], 0, 0)

    def share(count: Value, unit: int, split: Value) -> list[Value]:
        ends = ((count + (unit - 1)) // unit * (task.first + end) // given["size"] * unit for end in (0, 1))
        return [select(split, minimum(end, count), whole) for end, whole in zip(ends, (0, count))]

    my_rows, my_columns = share(rows, HEIGHT, rows >= columns), share(columns, width, rows < columns)
    breadth = integer(room) // (width * maximum(minimum(inner, DEPTH), 1)) * width
    for first, count in pieces_of(*my_columns, breadth):  # type: ignore[call-arg]
        for start, depth in pieces_of(0, maximum(inner, 1), DEPTH):  # With no terms, the result is still scaled.
            depth, keep = minimum(depth, inner), select(start == 0, factors[1], 1)
            for column, filled in pieces_of(0, count, width):
                _pack(packed + column * depth, right.beyond(start, first + column), depth, filled)
            for row, height in pieces_of(*my_rows, HEIGHT):  # type: ignore[call-arg]
                strip = [left.at(row + minimum(integer(i), height - 1), start) for i in range(HEIGHT)]
                for column, filled in pieces_of(0, count, width):
                    corner = row * given["result_row"] + first + column
                    for i in range(HEIGHT):
                        Records.at(given["result"], corner + i * given["result_row"] + 2 * width, 0).prefetch(1)
                    sums = _sums(strip, left.step, packed + column * depth, depth)
                    _add(given, corner, sums, spill, (height, filled), factors[0], keep)


def _pack(panel: Tile, right: Matrix, depth: Value, filled: Value) -> None:
    """Copy a vector's worth of columns so that they can be read in order, with zeros for those past the edge."""
    width = vector_width()
    with when(whole := (filled == width) & (right.step == 1)):
        for k in loop(0, depth):
            with across():
                panel[k * width] = right.at(k)[0]
    with when(~whole):
        for k in loop(0, depth):
            with across():
                panel[k * width] = real(0)
        for j in loop(0, filled):
            for k in loop(0, depth):
                panel[k * width + j] = right.at(k, j)[0]


def _sums(strip: list[Records], step: Value, panel: Tile, depth: Value) -> list[Value]:
    with across():
        sums = [Variable(real(0)) for _ in strip]
        for k in loop(0, depth):
            entries = panel[k * vector_width()]
            for total, row in zip(sums, strip):
                total.value += (row + k * step).scalar() * entries
        return [total.value for total in sums]


def _add(
    given: Arguments,
    corner: Value,
    sums: list[Value],
    spill: Tile,
    shape: tuple[Value, Value],
    gain: Value,
    keep: Value,
) -> None:
    (height, filled), width, stride = shape, vector_width(), given["result_row"]
    result, low = (Records.at(given[name], corner, 0) for name in ("result", "low"))

    def add(at: Value, total: Value) -> None:
        result[at] = select(keep == 0, 0, result[at] * keep) + gain * total

    with when(plain := (height == HEIGHT) & (filled == width) & (given["low"] == 0)), across():
        for i, total in enumerate(sums):
            add(i * stride, total)
    with when(~plain):
        with across():
            for i, total in enumerate(sums):
                spill[i * width] = total
        for row in loop(0, height):
            with when(whole := (filled == width) & (given["low"] != 0)), across():
                Sums(result, low).add(row * stride, gain * spill[row * width], keep)
            for j in loop(0, select(whole, 0, filled)):
                with when(given["low"] == 0):
                    add(row * stride + j, spill[row * width + j])
                with when(given["low"] != 0):
                    Sums(result, low).add(row * stride + j, gain * spill[row * width + j], keep)


PROGRAM = Program(ARGUMENTS, _write, lambda spec, given: 0, ())

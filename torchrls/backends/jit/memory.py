"""Where a program keeps things: the tensors' own memory, a record per lane, and scratch tiles, a vector per entry."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from .assembly import I64, Operand, Type, undefined, vector_of
from .control import Variable, on_stack, span, total
from .values import Stage, Value, in_place, intact, integer, join, real, rounded, select, shuffle, splat, wide


def offset(pointer: Operand, by: Any) -> Operand:
    """`by` entries further on. Fixed offsets are added up and reused here, which leaves LLVM far less to fold."""
    if isinstance(by, Value):
        instruction = f"getelementptr {pointer.type.element.name}, {pointer.typed}, {by.raw.typed}"
        return Stage.code.compute(pointer.type, instruction)
    start, before = pointer.origin or (pointer, 0)
    if (distance := int(before + by)) == 0:
        return start
    known = Stage.code.block.offsets
    if (key := (start, distance)) not in known:
        known[key] = offset(start, integer(distance))
        known[key].origin = key
    return known[key]


def _load(pointer: Operand, count: int) -> Operand:
    return Stage.code.load(pointer.pointing_to(vector_of(pointer.type.element, count)), aligned=False)


def _store(raw: Operand, pointer: Operand) -> None:
    Stage.code.store(raw, pointer.pointing_to(raw.type), aligned=False)


def _weave(first: Operand, second: Operand, odd: int) -> Operand:
    """Half of a 2×2 transpose within each pair of entries, which is one instruction on every CPU."""
    return shuffle(first, second, [i + odd + side for i in range(0, Stage.lanes, 2) for side in (0, Stage.lanes)])


def pieces(count: Any, widths: tuple[int, ...]) -> Iterator[tuple[Any, int]]:
    """The starts and widths of pieces that cover `count` entries, as wide as `widths` allow."""
    done: Any = 0
    for width in (*widths, 1):
        number = (count - done) // width
        for piece in span(number):
            yield done + piece * width, width
        done = done + number * width


def along(count: Any) -> Iterator[Any]:
    """`span` over neighbouring entries, which an item `in_place` takes a vector at a time. Read scalars beforehand."""
    if not in_place():
        yield from span(count)
        return
    for i, width in pieces(count, (vector_width(), Stage.register_lanes)):
        with across(width):
            yield i


def vector_width() -> int:
    return 2 * Stage.register_lanes


@contextlib.contextmanager
def across(width: int | None = None) -> Iterator[None]:
    """Within it, an index into an item `in_place` stands for that many neighbouring entries."""
    Stage.lanes = width or vector_width()
    Stage.across = Stage.lanes > 1
    yield
    Stage.lanes, Stage.across = 1, False


def total_along(term: Callable[[Any], Value], count: Any) -> Value:
    """`total` for an item `in_place`, a vector at a time."""
    width = Stage.register_lanes
    with across(width):
        sums = Variable(real(0))
        for piece in span(count // width):
            sums.value += term(piece * width)
        parts = [Value(sums.value.lane(lane)) for lane in range(width)]
    while len(parts) > 1:
        parts = [first + second for first, second in zip(parts[::2], parts[1::2])]
    return parts[0] + total(term, count // width * width, count)


class Records:
    """One record in memory for each lane. `records[i]` is entry i of every lane's record."""

    def __init__(self, pointers: list[Operand], adjacent: bool = False) -> None:
        self.pointers, self.adjacent = pointers, adjacent

    @classmethod
    def at(cls, address: Value, first: Any, stride: Any, kind: Type | None = None) -> Records:
        """Records `stride` entries apart, the first of them `first` entries after `address`."""
        start = offset(Stage.target.pointer(address, kind or Stage.real), first)
        known = stride if isinstance(stride, int) else None
        if known == 0:
            return cls([start] * Stage.lanes)
        return cls([offset(start, stride * lane) for lane in range(Stage.lanes)], known == 1)

    @property
    def shared(self) -> bool:
        return self.pointers[0] is self.pointers[-1]

    def __add__(self, by: Any) -> Records:
        """The same records from entry `by` on, which may differ between lanes."""
        if isinstance(by, Value) and by.raw.type.lanes:
            return Records([offset(pointer, Value(by.lane(i))) for i, pointer in enumerate(self.pointers)])
        if self.shared:
            return Records([offset(self.pointers[0], by)] * Stage.lanes)
        return Records([offset(pointer, by) for pointer in self.pointers], self.adjacent)

    def __getitem__(self, index: Any) -> Value:
        here, code = self + index, Stage.code
        if Stage.across:
            return Value(_load(here.pointers[0], Stage.lanes))
        if here.shared:
            return Value(splat(code.load(here.pointers[0])))
        if here.adjacent:
            return Value(_load(here.pointers[0], Stage.lanes))
        vector = undefined(wide(here.pointers[0].type.element))
        for lane, pointer in enumerate(here.pointers):
            vector = code.insert(vector, code.load(pointer), lane)
        return intact(Value(vector))

    def __setitem__(self, index: Any, value: Value) -> None:
        here = self + index
        if Stage.across or (here.adjacent and not here.shared):
            _store(splat(value.raw), here.pointers[0])
        else:
            for lane, pointer in enumerate(here.pointers):
                Stage.code.store(value.lane(lane), pointer)

    def read(self, count: Any, put: Callable[[Any, Value], None]) -> None:
        """Call `put(i, records[i])` for the first `count` entries, two at a time."""
        for i, width in pieces(count, () if self.shared else (2,)):
            if width == 1:
                put(i, self[i])
                continue
            pairs = [_load(offset(pointer, i), 2) for pointer in self.pointers]
            even, odd = join(pairs[::2]), join(pairs[1::2])
            put(i, Value(_weave(even, odd, 0)))
            put(i + 1, Value(_weave(even, odd, 1)))

    def write(self, count: Any, get: Callable[[Any], Value]) -> None:
        """Set the first `count` entries to `get(i)`, several at a time."""
        for i, width in pieces(count, () if self.shared else (4, 2)):
            entries = [splat(get(i + j).raw) for j in range(width)]
            if width == 1:
                self[i] = Value(entries[0])
                continue
            woven = [[_weave(entries[j], entries[j + 1], odd) for j in range(0, width, 2)] for odd in (0, 1)]
            for lane, pointer in enumerate(self.pointers):
                start, pairs = lane - lane % 2, woven[lane % 2]
                order = [start, start + 1, Stage.lanes + start, Stage.lanes + start + 1][:width]
                _store(intact(Value(shuffle(pairs[0], pairs[-1], order))).raw, offset(pointer, i))

    def scalar(self) -> Value:
        """The first entry of the first record, as one value for all lanes."""
        return Value(Stage.code.load(self.pointers[0]))

    def prefetch(self, count: int) -> None:
        """Ask for `count` entries from the first record on."""
        Stage.target.prefetch(self.pointers[0], count * Stage.style.bits // 8)


class Tile:
    """Scratch memory with one vector per entry. They lie `stride` apart, if other threads' entries come between."""

    def __init__(self, pointer: Operand, stride: int = 1) -> None:
        self.pointer, self.stride = pointer, stride

    def __add__(self, by: Any) -> Tile:
        return Tile(offset(self.pointer, by if self.stride == 1 else by * self.stride), self.stride)

    def __getitem__(self, index: Any) -> Value:
        entry = self._entry(index)
        return Value(_load(entry, Stage.lanes) if Stage.across else Stage.code.load(entry))

    def __setitem__(self, index: Any, value: Value) -> None:
        (_store if Stage.across else Stage.code.store)(splat(value.raw), self._entry(index))

    def read(self, count: Any, put: Callable[[Any, Value], None]) -> None:
        """As `Records.read`, so that a caller need not know which kind of array it has."""
        for i in span(count):
            put(i, self[i])

    def scalar(self) -> Value:
        """The first entry alone, even within `along`."""
        return Value(Stage.code.load(self.pointer))

    def _entry(self, index: Any) -> Operand:
        pointer = (self + index).pointer
        if Stage.part is None:
            return pointer
        return offset(pointer.pointing_to(wide(Stage.real)), Stage.part)


class Sums:
    """An array of running sums. With a `low` array, each keeps there what rounding has dropped from it."""

    def __init__(self, high: Array, low: Array | None = None) -> None:
        self.high, self.low = high, low

    def __add__(self, by: Any) -> Sums:
        return Sums(self.high + by, None if self.low is None else self.low + by)

    def __getitem__(self, index: Any) -> Value:
        return self.high[index]

    def __setitem__(self, index: Any, value: Value) -> None:
        """For a value near the old one, since the low part stays."""
        self.high[index] = value

    def read(self, count: Any, put: Callable[[Any, Value], None]) -> None:
        self.high.read(count, put)

    def put(self, index: Any, value: Any, where: Value) -> None:
        assign(self.high, index, value, where)
        if self.low is not None:
            assign(self.low, index, 0, where)

    def add(self, index: Any, change: Value, scale: Value | None = None) -> None:
        """sum ← scale · sum + change."""
        old = self.high[index] if scale is None else self.high[index] * scale
        if self.low is None:
            self.high[index] = old + change
            return
        # Knuth's two-sum.
        old, change = rounded(old), rounded(change) + (self.low[index] if scale is None else self.low[index] * scale)
        self.high[index] = total = old + change
        taken = total - old
        self.low[index] = (old - (total - taken)) + (change - taken)


Array = Tile | Records | Sums


def table_entry(table: Value, index: int, kind: Type = I64) -> Value:
    return Stage.target.table_entry(table, index, kind)


def address_of(array: Array) -> Value:
    if isinstance(array, Sums):
        return address_of(array.high)
    return Value(Stage.code.cast("ptrtoint", array.pointer if isinstance(array, Tile) else array.pointers[0], I64))


def assign(array: Array, index: Any, value: Any, where: Value) -> None:
    array[index] = select(where, value, array[index])


class Workspace:
    """Hands out tiles from one block, which lasts for one call."""

    def __init__(self, reserve: Callable[[Value], Tile]) -> None:
        """`reserve` takes the entries that the tiles need. Whatever it adds to those lies at `self.extra`."""
        # The total is not known until the whole program is written, so `close` fills it in.
        self.used, self.total = 0, Value(Stage.code.unassigned(I64))
        self.start = reserve(self.total)
        self.extra = self.start + self.total

    def tile(self, size: int) -> Tile:
        self.used += size
        return self.start + (self.used - size)

    def local(self, size: int) -> Tile:
        """A tile that, if it is short, stays in registers even across a `fence`."""
        return Tile(on_stack(wide(Stage.real), size)) if size <= 2 else self.tile(size)

    def close(self) -> None:
        Stage.code.assign_first(self.total.raw, f"add i64 {self.used}, 0")

"""A group of estimators, one to a lane: access to their fields, and the values that the phases of a step share."""

from collections.abc import Callable, Iterator
from typing import Any

from ...core.rows import SETTLED
from ...core.state import WARNED, Count
from ..jit.assembly import F64, I64
from ..jit.control import loop, rarely, span
from ..jit.memory import Array, Records, Sums, Tile, along, assign, table_entry
from ..jit.target import Task
from ..jit.values import Value, in_place, integer, ratio, select, spread_real, truncated
from .spec import FIELDS, NUMBERS, Spec

AddToRSS = Callable[[Any, Value], None]  # Called with each output and the rise in its residual sum of squares.


def field_of(table: Value, name: str, first: Value, size: int | None = None, kind: Any = None) -> Records:
    """A field where it lies. Without a `size`, its stride is read at run time, and is zero if it is shared."""
    index = 2 * FIELDS.index(name)
    stride = table_entry(table, index + 1) if size is None else size
    return Records.at(table_entry(table, index), first * stride, stride, kind)


class Group:
    # Set by each step for the phases that follow.
    steps: Value  # The number of steps before this one.
    active: Value  # The lanes that take this step. The others have λ = 1 and rows of zeros.
    rate: Value
    note_guard: Callable[[Any, Value], None] | None = None  # Told each feature, and the information added along it.

    def __init__(self, spec: Spec, table: Value, task: Task) -> None:
        self.spec, self.n, self.m, self.limits = spec, spec.n, spec.m, spec.limits
        self.table, self.work, self.first, self.flags = table, task.work, task.first, task.flags
        self.closing: list[Callable[[], None]] = []
        self.theta = self.loaded("theta", spec.n * spec.m)

    def field(self, name: str, size: int | None = None, kind: Any = None) -> Records:
        return field_of(self.table, name, self.first, size, kind)

    def loaded(self, name: str, size: int) -> Array:
        """A field copied to a tile now and back after the last step."""
        array = self._copied(self.field(name, size), size)
        if not in_place():
            self.closing.append(lambda: self.field(name, size).write(size, array.__getitem__))
        return array

    def sums(self, name: str, high: Array, size: int) -> Sums:
        """A field that has been loaded as `high`, with its low part if it has one."""
        return Sums(high, self.loaded(f"{name}_low", size) if self.spec.compensated else None)

    def loaded_sums(self, name: str, size: int) -> Sums:
        return self.sums(name, self.loaded(name, size), size)

    def constant(self, name: str, size: int) -> Array:
        return self._copied(self.field(name), size)

    def _copied(self, records: Records, size: int) -> Array:
        if in_place():
            return records
        tile = self.work.tile(size)
        records.read(size, tile.__setitem__)
        return tile

    def entries(self, start: Any, stop: int) -> Iterator[Any]:
        """A loop over a row's entries. Beside blocks it is `along`, since nothing else would vectorise it."""
        return (start + i for i in along(stop - start)) if self.spec.block else span(start, stop)

    def read_row(self, name: str, index: Any, row: Array) -> None:
        """Load a row of an n × n field. The index may differ between lanes."""
        if name not in self.spec.compact:
            (self.field(name) + index * self.n).read(self.n, row.__setitem__)
            return
        entry = self.field(name)[index]
        for j in span(self.n):
            row[j] = select(integer(index) == j, entry, 0)

    def number(self, name: str) -> Value:
        return spread_real(table_entry(self.table, 2 * len(FIELDS) + NUMBERS.index(name), F64))

    def whole_number(self, name: str) -> Value:
        return truncated(table_entry(self.table, 2 * len(FIELDS) + NUMBERS.index(name), F64))

    def count(self, what: Count, where: Value, times: Value | int = 1) -> None:
        with rarely(where):
            counts = self.field("counts", len(Count), I64)
            assign(counts, int(what), counts[int(what)] + times, where)
            self.flags.value = self.flags.value | integer((what in WARNED) << what)

    def limit_downdate(self, weight: Value, variance: Value) -> tuple[Value, Value]:
        """The share of information left by removing a row, and the weight that leaves at least the margin."""
        left = 1 - weight * variance
        return left, select(left > self.limits.margin, weight, (1 - self.limits.margin) / variance)

    def set_targets(self, row: Tile, theta: Array) -> None:
        """Give a row the targets that `theta` fits exactly."""
        n, m = self.n, self.m
        for k in span(m):
            row[n + k] = row[0] * theta[k]
        for i in span(1, n):
            for k in span(m):
                row[n + k] = row[n + k] + row[i] * theta[i * m + k]

    def add_linear(self, form: Any, linear: Callable[[Any], Value]) -> None:
        """Add −2 · linearᵀθ to a form's cost. `linear` gives its entries in θ's order."""
        column = self.work.tile(self.n)
        for k in loop(0, self.m):
            for i in span(self.n):
                column[i] = linear(i * self.m + k)
            form.add_linear(column, k)

    def centre(self, means: Sums, row: Tile, weight: Value, unit: Value | None = None) -> Value:
        """Centre a row in place, move the means, and return the row's new weight. A negative weight takes it out."""
        before, share = means[0], weight if unit is None else weight * unit
        means.add(0, share if unit is None else share * unit)
        after = means[0]
        step, first = ratio(share, after), (before == 0) & (share != 0)
        for i in self.entries(0, self.n + self.m):
            mean, value = means[1 + i], row[i]
            row[i] = centred = value - (mean if unit is None else unit * mean)
            if means.low is None:
                means[1 + i] = select(first, value * step, mean + step * centred)
                continue
            row[i] = centred = centred - (means.low[1 + i] if unit is None else unit * means.low[1 + i])
            means.add(1 + i, step * centred)
            means.put(
                1 + i, select(first, value * step, means[1 + i]), first | (abs(means.low[1 + i]) < SETTLED * abs(mean))
            )
        return select(after != 0, weight * (before / after), weight)

"""Forgetting rules and resetting in the vector language. Each mirrors its namesake, whose docstring gives the maths."""

from typing import Any

from ...forgetting import SINGULAR
from ..jit.control import Variable, loop, rarely, span, total, unrolling, when
from ..jit.memory import Array, Tile, assign
from ..jit.values import Value, flag, maximum, power, ratio, real, select, sqrt
from .blocks import Block
from .covariance import Covariance
from .factor import Factor
from .group import Group


class TwoWindows:
    """`FTest` and `RMSRatio`, in O(1) a step from running sums of each window's errors and their products."""

    def __init__(self, group: Group) -> None:
        assert group.spec.rule is not None
        self.group = group
        self.short, self.long, self.size, self.pooled = group.spec.rule
        self.block = self.size + self.size**2
        self.sums = group.loaded("sums", 1 + 2 * self.block)
        self.peak, self.recent, self.all = self.sums, self.sums + 1, self.sums + (1 + self.block)
        self.entry, self.leaving = group.work.tile(self.size), group.work.tile(self.size)

    def _include(self, sums: Array, entry: Tile, sign: Value) -> None:
        size = self.size
        for i in span(size):
            signed = sign * entry[i]
            sums[i] = sums[i] + signed
            for j in span(0 if self.pooled else i + 1):
                sums[size + i * size + j] = sums[size + i * size + j] + signed * entry[j]

    def _magnitude(self) -> Value:
        size = self.size
        return self.all[0] if self.pooled else total(lambda i: self.all[size + i * size + i], size)

    def choose(self, gap: Value | None) -> Value:
        """Take in `entry`, and return λ. In the lanes of a `gap`, the oldest entry comes round again."""
        group, size, slots = self.group, self.size, self.long + 1
        ring, slot = group.field("memory", slots * size), group.steps % slots

        def aged(age: Any) -> Any:
            return ring + select(slot >= age, slot - age, slot + (slots - age)) * size

        on, here = select(group.active, 1, 0), ring + slot * size
        if gap is not None:
            here.read(size, lambda i, oldest: assign(self.entry, i, oldest, gap))
        for sums, gone in ((self.recent, aged(self.short + 1)), (self.all, here)):
            gone.read(size, self.leaving.__setitem__)
            self._include(sums, self.leaving, -on)
            self._include(sums, self.entry, on)
        here.write(size, lambda i: select(group.active, self.entry[i], self.leaving[i]))

        # Sum afresh now and then, and whenever the sums have shrunk to where old rounding errors would show.
        peak, shrunk = self.peak[0], self._magnitude() < self.peak[0] * group.limits.eps**0.25
        stale = group.active & ((peak == 0) | (shrunk & (peak > group.limits.floor)) | (group.steps & 1023 == 1023))
        with rarely(stale):
            for i in span(1 + 2 * self.block):
                assign(self.sums, i, 0, stale)
            for age in loop(0, slots):
                aged(age).read(size, self.leaving.__setitem__)
                self._include(self.all, self.leaving, select(stale, 1, 0))
                self._include(self.recent, self.leaving, select(stale & (age <= self.short), 1, 0))
        assign(self.peak, 0, maximum(maximum(self._magnitude(), group.limits.floor), self.peak[0]), group.active)

        statistic = ratio(self.recent[0], self.all[0]) if self.pooled else self._lawley_hotelling()
        excess = sqrt(maximum(group.number("scale") * statistic, 0)) - group.number("threshold")
        ready = group.steps > self.long
        return 1 / (1 + group.number("gain") * select(ready if gap is None else ready & ~gap, maximum(excess, 0), 0))

    def _lawley_hotelling(self) -> Value:
        """tr(S_short S_long⁻¹), by applying to both the elimination that makes S_long diagonal."""
        size, work = self.size, self.group.work
        short, long = work.tile(size * size), work.tile(size * size)
        statistic, regular = Variable(real(0)), Variable(flag(True))
        with unrolling(3):
            for scatter, sums, count in ((short, self.recent, self.short + 1), (long, self.all, self.long + 1)):
                for i in span(size):
                    for j in span(i + 1):
                        scatter[i * size + j] = sums[size + i * size + j] - sums[i] * (sums[j] * (1 / count))
            for k in span(size):
                pivot, own = long[k * size + k], short[k * size + k]
                regular.value &= pivot > SINGULAR * self.group.limits.eps * self.all[size + k * size + k]
                statistic.value += own / pivot
                for i in span(k + 1, size):
                    for j in span(k + 1, i + 1):
                        a, b = long[i * size + k] / pivot, long[j * size + k] / pivot
                        long[i * size + j] -= a * long[j * size + k]
                        short[i * size + j] += a * b * own - a * short[j * size + k] - b * short[i * size + k]
        return select(regular.value, statistic.value, 0)


class Resetting:
    def __init__(self, group: Group, rate: Value) -> None:
        self.group, self.kind, n = group, group.spec.resetting, group.n
        self.row, self.compact = group.work.tile(n + group.m), "reset_rows" in group.spec.compact
        if self.kind == "cyclic":
            self.base_rate, self.first_weight = rate, (1 - power(rate, n, n)) / power(rate, n - 1, n)
        else:
            self.directions = group.constant("reset_rows", n if self.compact else n * n)

    def this_step(self) -> tuple[Any, Any, Value]:
        """The first of its rows, their number, and the weight of each."""
        group, n = self.group, self.group.n
        if self.kind != "cyclic":
            return 0, n, 1 - group.rate
        turn = group.steps % n
        return turn, 1, select(group.active, self.first_weight * power(self.base_rate, turn, n - 1), 0)

    def push(self, block: Block, index: Value) -> None:
        """Queue one of this step's rows, unless it has no weight."""
        first, _, weight = self.this_step()
        with when(weight > 0):
            self.group.read_row("reset_rows", index + first, self.row)
            block.push(self.row, weight, True, index if self.kind == "diagonal" else None)

    def apply(self, form: Covariance | Factor) -> None:
        group, n, row, (turn, _, weight) = self.group, self.group.n, self.row, self.this_step()
        if self.kind == "cyclic":
            group.read_row("reset_rows", turn, row)
            form.add_information(row, weight)
            return
        diagonal = self.kind == "diagonal"
        with when(group.rate < 1):
            for i in span(n) if diagonal and n <= 8 and isinstance(form, Covariance) else loop(0, n):
                for j in [i] if diagonal else span(n):
                    row[j] = self.directions[j if self.compact else i * n + j]
                form.add_information(row, weight, i if diagonal else None)

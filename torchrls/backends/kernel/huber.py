"""`Huber` in the vector language. Its namesake has the maths."""

from collections.abc import Callable
from typing import Any

from ...robust import ABSURD, FALL, FIRST_REACH, GROSS, MEDIAN, PACE, RISE, START, WILD
from ..jit.control import Variable, loop, rarely, span, total
from ..jit.memory import assign
from ..jit.values import Value, flag, minimum, ratio, real, select, sqrt
from .data import Data
from .group import Group


class Huber:
    # Set by `weigh`, and as in `screening.Data`.
    typical: Value  # How many rows are.
    undamping: Value

    def __init__(self, group: Group, data: Data) -> None:
        self.group, self.data, self.median = group, data, group.loaded("median", 1)
        self.reach, self.anchor = group.loaded("reach", group.n), group.loaded("anchor", group.n)

    def _size(self, r: Any) -> Value:
        errors, m = self.data.errors(r), self.group.m
        return sqrt(total(lambda k: errors[k] * errors[k], m) * (1 / m))

    def _move(self, r: Any, i: Any) -> Value:
        return select(self.data.weight(r)[0] > 0, abs(self.data.row(r)[i] - self.anchor[i]), 0)

    def _harmonic_mean(self, size: Callable[[Any], Value]) -> tuple[Value, Value]:
        """And the number of rows whose size is not zero."""
        count = total(lambda r: select(size(r) > 0, 1, 0), self.data.rows)
        return ratio(count, total(lambda r: ratio(1, size(r)), self.data.rows)), count

    def _start(self) -> Value:
        """Give a first value to whatever has none. Returns the lanes whose row is a lone first one."""
        lone, unset, median = Variable(flag(False)), Variable(flag(False)), self.median[0]
        with rarely(median <= 0):
            mean, count = self._harmonic_mean(self._size)
            first, lone.value = mean * minimum(START * count, 1), (median == 0) & (count == 1)
            assign(self.median, 0, select(median == 0, first, minimum(-median, first)), (median <= 0) & (count > 0))
        for i in span(self.group.n):
            unset.value |= self.reach[i] == 0
        with rarely(unset.value):
            for i in loop(0, self.group.n):
                moves, _ = self._harmonic_mean(lambda r: self._move(r, i))
                assign(self.reach, i, FIRST_REACH * moves, self.reach[i] == 0)
        return lone.value

    def weigh(self) -> None:
        """Scale each row's weight and errors in place."""
        group, data, n, lone = self.group, self.data, self.group.n, self._start()
        median = self.median[0]
        sigma = abs(median) * (1 / MEDIAN)
        limit, (moved, passed, anchor) = group.number("huber") * sigma, (group.work.tile(n) for _ in range(3))
        count, votes, typical, full, damped = (Variable(real(0)) for _ in range(5))
        for i in span(n):
            moved[i], passed[i], anchor[i] = real(0), real(0), self.anchor[i]
        for r in span(data.rows):
            size, weight, wild = self._size(r), data.weight(r)[0], Variable(flag(False))
            for i in span(n):
                move, reach = self._move(r, i), self.reach[i]
                moved[i], passed[i] = moved[i] + select(move > 0, 1, 0), passed[i] + select(move > reach, 1, 0)
                wild.value |= move > WILD * reach
            gross = size > GROSS * sigma
            kept = (weight > 0) & ~(gross & wild.value)
            for i in span(n):
                assign(anchor, i, data.row(r)[i], kept)
            damping = select(kept & (size <= select(lone, 0, ABSURD * sigma)), select(size > limit, limit / size, 1), 0)
            count.value += select(size > 0, 1, 0)
            votes.value += select(size > 0, select(size > median, 1, -1), 0)
            typical.value += select((weight > 0) & ~gross, 1, 0)
            full.value += select(gross, 0, weight * size * size)
            damped.value += weight * damping * size * size
            data.weight(r)[0] = weight * damping
            for k in span(group.m):
                data.errors(r)[k] *= damping
        for i in span(n):
            change = (RISE + FALL) * passed[i] - FALL * moved[i]
            self.reach[i] *= 1 + (change if group.spec.one_row else ratio(change, moved[i]))
            self.anchor[i] = anchor[i]
        move = PACE / 2 * ratio(votes.value, count.value)
        self.median[0] = select(lone, -median, median * (1 + move) / (1 - move))
        self.typical, self.undamping = typical.value, ratio(full.value, damped.value)

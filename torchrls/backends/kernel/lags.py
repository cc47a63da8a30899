"""A delay line in the vector language, which spares writing out a model's rows. `sysid/` has the rules."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from ...core.delays import PAUSE, SHRINK, Filter, contraction, ramp, reflections
from ..jit.assembly import I8
from ..jit.control import Variable, loop, rarely, repeat, span, total
from ..jit.memory import Records, Tile, assign
from ..jit.target import Arguments
from ..jit.values import Value, byte, finite, flag, minimum, real, select, some, to_real
from .covariance import Covariance
from .factor import Factor
from .group import Group


class Lags:
    """The latest samples, oldest first and NaN where they are not known, and after them the present one."""

    def __init__(self, group: Group, given: Arguments) -> None:
        assert group.spec.lags is not None
        self.group, self.layout = group, group.spec.lags
        self.signals, self.width, self.blends = self.layout.signals, self.layout.width, self.layout.blends
        self.past = size = self.layout.depth * self.width
        self.line = group.work.tile(size + self.width)
        self.now = self.line + size
        self.lags, self.known = (
            Records.at(given[name], group.first * size, size, kind) for name, kind in (("lags", None), ("known", I8))
        )
        self.lags.read(size, self.line.__setitem__)
        for i in span(size):
            self.line[i] = select(self.known[i] != 0, self.line[i], math.nan)
        group.closing.append(self._store)
        self.order = max((each.order for each in self.layout.filters), default=0)
        self.powers = group.work.tile(1 + self.order)  # Of the contraction.

    def _store(self) -> None:
        self.lags.write(self.past, lambda i: finite(self.line[i]))
        for i in span(self.past):
            self.known[i] = byte(abs(self.line[i]) < math.inf)

    def _entry(self, i: int, filtered: bool = False) -> Value:
        """Of the row, or of the gradient."""
        signal, lag = self.layout.columns[i]
        value = self.now[signal + self.signals * filtered - lag * self.width]
        if self.blends and signal == self.signals - 1:
            y = self.now[self.signals * filtered - lag * self.width]
            value = select(abs(y) < math.inf, y + self.powers[lag] * (value - y), value)
        return -value if signal in self.layout.negated else value

    def read(self, y: Records, u: Records, put: Callable[[Any, Value], None]) -> None:
        """Take the present sample, and call `put` with each entry of its row."""
        y.read(self.group.m, self.now.__setitem__)
        u.read(self.layout.inputs, (self.now + self.group.m).__setitem__)
        if self.layout.filters:
            rho, self.powers[0] = contraction(to_real(self.group.steps)), real(1)
            for lag in range(self.order):
                self.powers[lag + 1] = self.powers[lag] * (rho if len(self.layout.filters) == 1 else 1)
        for i in range(self.group.n):
            put(i, self._entry(i))

    def paused(self) -> Value:
        """The lanes whose filters are still recovering from a gap."""
        return self.now[-1] > 0 if self.layout.filters else flag(False)

    def linearise(self, row: Tile, error: Value, weight: Tile) -> Value:
        """Make the row the prediction's gradient, with the target that keeps its error. Returns its squared length."""
        n, theta, used = self.group.n, self.group.theta, weight[0] > 0
        weight[0] *= minimum(ramp(to_real(self.group.steps)), 1)
        self._filter(range(1, 1 + self.layout.inputs))
        for i in range(n):
            row[i] = select(used, self._entry(i, filtered=True), 0)
        row[n] = total(lambda i: row[i] * theta[i], n) + error
        return total(lambda i: row[i] * row[i], n)

    def _filter(self, signals: Iterable[int]) -> None:
        for signal in signals:
            filtered = self.now + (self.signals + signal)
            filtered[0] = finite(self.now[signal])
            if self.blends and signal == 0:
                filtered[0] = select(abs(self.now[0]) < math.inf, self.now[0], self.now[self.signals - 1])
            for each in (each for each in self.layout.filters if signal in each.members or self.blends):
                for lag in range(1, each.order + 1):
                    coefficient = self.group.theta[each.first + lag - 1] * self.powers[lag]
                    filtered[0] -= coefficient * finite(filtered[-lag * self.width])

    def shift(self, form: Covariance | Factor, where: Value) -> None:
        """Let the present sample pass, in some lanes."""
        if self.layout.filters:
            self._advance_filters(form)
        for i in span(self.past):
            value = self.line[i + self.width]
            value = select(abs(value) < math.inf, value, math.nan) if self.layout.filters else value
            self.line[i] = select(where, value, self.line[i])

    def _advance_filters(self, form: Covariance | Factor) -> None:
        layout, gap = self.layout, flag(False)
        self.now[0] = y = select(abs(self.now[0]) < self.group.spec.limits.largest**0.5, self.now[0], math.nan)
        for each in layout.filters:
            self._stabilise(each, form)
        for each in layout.filters:
            columns = [i for i, (signal, _) in enumerate(layout.columns) if signal in each.members]
            own = sum((self._entry(i) * self.group.theta[i] for i in columns), real(0))
            own, guess = (own, self.now[each.signal - self.width]) if layout.simulates else (y - own, real(0))
            guess = select(abs(y) < math.inf, y, guess) if self.blends else guess
            known = abs(own) < math.inf
            self.now[each.signal], gap = finite(select(known, own, guess)), gap | ~known
        self._filter((0, *range(1 + layout.inputs, self.signals)))
        self.now[self.width - 1] = select(gap, PAUSE, select(self.paused(), self.now[-1] - 1, 0))

    def _is_unstable(self, each: Filter) -> Value:
        unstable = flag(False)
        for reflection in reflections([self.group.theta[each.first + i] for i in range(each.order)]):
            unstable |= abs(reflection) >= 1
        return unstable & self.group.active

    def _stabilise(self, each: Filter, form: Covariance | Factor) -> None:
        theta, n = self.group.theta, self.group.n
        with rarely(changed := self._is_unstable(each)):
            unstable = Variable(changed)
            for _ in repeat(lambda: some(unstable.value)):
                for i in range(each.order):
                    assign(theta, each.first + i, theta[each.first + i] * SHRINK ** (i + 1), unstable.value)
                unstable.value = self._is_unstable(each)
            if isinstance(form, Factor):
                for row in loop(0, n):
                    form.z.put(row, total(lambda j: form.U[row * n + j] * theta[j], row, n), changed)

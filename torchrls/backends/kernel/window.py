"""A sliding window in the vector language: subtract the step that leaves, and refit before that loses accuracy."""

from typing import Any, NamedTuple

from ...core.state import Gauge, Wear
from ..jit.control import Variable, loop, rarely, span, total, unrolling, when
from ..jit.memory import Array, Records, Sums, Tile, assign
from ..jit.values import Value, flag, maximum, real, select, shrunk, sqrt
from .covariance import Covariance
from .data import Data
from .factor import Factor
from .group import Group
from .parts import Resetting
from .penalty import Penalty
from .statistics import Statistics

WEIGHT, UNIT, VALUES = range(3)  # The parts of a stored row.

LAPS = 16  # Refit at least once in this many windows.
SWING = 256.0  # Refit when the variance inflation has moved by this factor since the last refit,
COLLAPSE = 1e-3  # or when one step leaves less than this share of some information, or of the estimate's size.


class _Fresh(NamedTuple):
    """What a refit builds up."""

    fit: Factor
    energy: Tile
    means: Sums
    linear: Tile


class Window:
    def __init__(self, group: Group, data: Data) -> None:
        assert group.spec.window is not None
        self.data = data
        self.group, self.slots, n, m = group, group.spec.window, group.n, group.m
        self.width, self.slot_rows = VALUES + n + m, data.slot_rows
        self.wear = group.loaded("wear", len(Wear))
        self.base_discount = group.loaded("base_discount", 1)
        self.stale, self.entry = Variable(flag(False)), group.work.tile(self.width)
        self.base = Factor(group, Sums(group.work.tile(n * n)), Sums(group.work.tile(n * m)))
        if group.spec.resetting:
            self._load(self.base)
            group.closing.append(self._store_base)

    def _base_row(self, i: Any) -> Records:
        n, m = self.group.n, self.group.m
        return self.group.field("base", n * (n + m)) + i * (n + m)

    def _load(self, factor: Factor) -> None:
        n, m = self.group.n, self.group.m
        for i in loop(0, n):
            self._base_row(i).read(n, (factor.U + i * n).__setitem__)
            (self._base_row(i) + n).read(m, (factor.z + i * m).__setitem__)

    def _store_base(self) -> None:
        n, m = self.group.n, self.group.m
        for i in loop(0, n):
            self._base_row(i).write(n, (self.base.U + i * n).__getitem__)
            (self._base_row(i) + n).write(m, (self.base.z + i * m).__getitem__)

    def _stored(self, slot: Value, row: Any) -> Records:
        stride = self.slots * self.width if self.group.spec.one_row else None
        return self.group.field("ring", stride) + (slot * self.slot_rows + row) * self.width

    def _forces(self, slot: Value) -> Records:
        """The linear term of a stored quadratic. One that leaves forces a refit."""
        size = self.group.n * self.group.m
        return self.group.field("forces", self.slots * size) + slot * size

    def begin(self, time: Value, resetting: Resetting | None) -> None:
        """Store this step, before its rows are centred, in place of the step that leaves."""
        slot, self.stale.value = self.group.steps % self.slots, self.wear[Wear.INFLATION] == 0
        self._swap_rows(slot, time)
        self._swap_rate(slot)
        self.base_discount[0] = shrunk(self.base_discount[0], self.group.rate)
        if resetting is not None:
            with unrolling(0):
                self.base.pending.value = sqrt(self.base_discount[0])
                resetting.apply(self.base)
                self.base_discount[0] = select(self.base.pending.value == 1, 1, self.base_discount[0])

    def _swap_rows(self, slot: Value, time: Value) -> None:
        group, data, rows, width = self.group, self.data, self.data.rows, self.width
        for r in span(self.slot_rows):
            stored, gone = self._stored(slot, r), self.leaving(r)
            stored.read(width, gone.__setitem__)
            given = flag(True) if isinstance(r, int) and isinstance(rows, int) else rows > r
            own = r if isinstance(r, int) else select(rows > r, r, 0)
            unit = data.unit(own)
            self.entry[WEIGHT] = select(given, data.weight(own)[0], 0)
            self.entry[UNIT] = real(1) if unit is None else unit
            for i in span(width - VALUES):
                self.entry[VALUES + i] = data.row(own)[i]
            stored.write(width, lambda i: select(group.active, self.entry[i], gone[i]))
        for i in span(group.n * group.m * group.spec.forces):
            forces, linear = self._forces(slot), data.input("linear", time, group.n * group.m)
            self.stale.value |= forces[i] != 0
            assign(forces, i, linear[i] if data.quadratic else 0, group.active)

    def _swap_rate(self, slot: Value) -> None:
        group, rates = self.group, self.group.field("rates", self.slots) + slot
        oldest = rates[0]
        rates[0] = select(group.active, group.rate, oldest)
        assign(self.wear, Wear.DISCOUNT, self.wear[Wear.DISCOUNT] / oldest * group.rate, group.active)
        with rarely(underflowed := group.active & (self.wear[Wear.DISCOUNT] < group.limits.floor)):
            # A product that has underflowed cannot be divided back up.
            product = Variable(real(1))
            for i in loop(0, self.slots):
                product.value *= group.field("rates", self.slots)[i]
            assign(self.wear, Wear.DISCOUNT, product.value, underflowed)

    def leaving(self, row: Any) -> Any:
        return self.data.row(self.data.rows) + row * self.width

    def watch(self, inflation: Value) -> None:
        """Ask for a refit if the inflation has left the range in which rounding errors stay harmless."""
        before = self.wear[Wear.INFLATION]
        steady = (inflation <= before * SWING) & (inflation * SWING >= before) & (inflation < self.group.limits.ceiling)
        self.stale.value |= ~steady

    def watch_removal(self, left: Value) -> None:
        self.stale.value |= ~(left > COLLAPSE)

    def leave(self, form: Covariance | Factor, means: Sums | None) -> None:
        group = self.group
        for r in span(self.slot_rows):
            gone = self.leaving(r)
            weight = select(group.active, gone[WEIGHT] * self.wear[Wear.DISCOUNT], 0)
            with when(weight > 0):
                if means is not None:
                    mass = means[0]
                    weight = -group.centre(means, gone + VALUES, -weight, gone[UNIT])
                    self.stale.value |= ~(means[0] >= COLLAPSE * mass)
                self.watch_removal(form.remove(gone + VALUES, weight))

    def residuals(self, means: Array | None, steps: Value) -> tuple[Tile, Value, Value]:
        """Each output's sum of squares after `steps` steps, and the sums of the discounts and of their squares."""
        group, n, m, row = self.group, self.group.n, self.group.m, self.entry + VALUES
        rss, discount, rows, squares = group.work.tile(m), Variable(real(1)), Variable(real(0)), Variable(real(0))
        slot = Variable(steps % self.slots)
        for k in span(m):
            rss[k] = real(0)
        for _ in loop(0, self.slots):
            slot.value = select(slot.value == 0, self.slots - 1, slot.value - 1)
            for r in span(self.slot_rows):
                self._stored(slot.value, r).read(self.width, self.entry.__setitem__)
                own = select((self.entry[WEIGHT] > 0) & (self.entry[UNIT] != 0), discount.value, 0)
                rows.value, squares.value = rows.value + own, squares.value + own * own
                for i in span(0 if means is None else n + m):
                    row[i] -= self.entry[UNIT] * means[1 + i]  # type: ignore[index]
                for k in span(m):
                    error = row[n + k] - total(lambda i: row[i] * group.theta[i * m + k], n)
                    rss[k] += own * self.entry[WEIGHT] * error * error
            discount.value *= (group.field("rates", self.slots) + slot.value)[0]
        return rss, rows.value, squares.value

    def _size(self, means: Array | None) -> Value:
        theta, n, m = self.group.theta, self.group.n, self.group.m
        size = total(lambda i: theta[i] * theta[i], n * m)
        return size if means is None else size + total(lambda k: means[k] * means[k], 1 + n, 1 + n + m)

    def keep_estimate(self) -> None:
        """Save θ, to which a refit ties any direction that the window says nothing about."""
        self.before = self.group.work.tile(self.group.n * self.group.m)
        for i in span(self.group.n * self.group.m):
            self.before[i] = self.group.theta[i]

    def settle(self, form: Any, statistics: Statistics, penalty: Penalty, ceiling: Value) -> Value:
        """Refit the lanes that need it. Returns those that were guarded."""
        group, guarded, means, energy = self.group, Variable(flag(False)), statistics.means, statistics.energy
        self.watch(form.inflation(energy))
        due = (group.steps + 1) % (LAPS * self.slots) == 0
        for i in span(group.n if group.spec.diffuse else 0):
            self.stale.value |= form.U[i * group.n + i] == 0
        stale = group.active & (self.stale.value | due | ~(self._size(means) >= COLLAPSE**2 * self.wear[Wear.PEAK]))
        with rarely(stale):
            guarded.value = self._refit(form, statistics, penalty, ceiling, stale)
            assign(self.wear, Wear.INFLATION, form.inflation(energy), stale)
            assign(self.wear, Wear.PEAK, 0, stale)
        assign(self.wear, Wear.PEAK, maximum(self._size(means), self.wear[Wear.PEAK]), group.active)
        return guarded.value

    def _refit(self, form: Any, statistics: Statistics, penalty: Penalty, ceiling: Value, stale: Value) -> Value:
        group, n, m, means = self.group, self.group.n, self.group.m, statistics.means
        for i in span(n * m):
            assign(group.theta, i, self.before[i], stale)
        fresh = self._start_afresh(statistics)
        assign(self.wear, Wear.DISCOUNT, self._replay(fresh, penalty, statistics.gauges[Gauge.PRIOR]), stale)
        for i in span(n):
            energy = select(fresh.energy[i] > 0, fresh.energy[i], group.field("prior_energy")[i])
            assign(statistics.energy, i, energy, stale)
        guarded = fresh.fit.guard(statistics.energy, ceiling, stale)
        if group.spec.forces:
            group.add_linear(fresh.fit, fresh.linear.__getitem__)
        fresh.fit.solve(stale)
        form.copy_from(fresh.fit, stale)
        if means is not None:
            for ours, theirs in ((means.high, fresh.means.high), (means.low, fresh.means.low)):
                if ours is not None and theirs is not None:
                    for i in span(1 + n + m):
                        assign(ours, i, theirs[i], stale)
        return guarded

    def _start_afresh(self, statistics: Statistics) -> _Fresh:
        """A fit of only the terms that never leave the window."""
        group, n, m, tile = self.group, self.group.n, self.group.m, self.group.work.tile
        energy, means = tile(n), Sums(tile(1 + n + m), tile(1 + n + m) if group.spec.compensated else None)
        fresh = _Fresh(Factor(group, Sums(tile(n * n)), Sums(tile(n * m)), energy), energy, means, tile(n * m))
        if group.spec.resetting:
            fresh.fit.copy_from(self.base, flag(True))
        else:
            self._load(fresh.fit)
        fresh.fit.forget(self.base_discount[0])
        for i in span(n):
            energy[i] = real(0)
        for i in span(n * m * group.spec.forces):
            fresh.linear[i] = real(0)
        if group.spec.bias:
            group.field("base_means", 1 + n + m).read(1 + n + m, lambda i, mean: means.put(i, mean, flag(True)))
            means[0] *= statistics.gauges[Gauge.DISCOUNT]
        return fresh

    def _replay(self, fresh: _Fresh, penalty: Penalty, prior: Value) -> Value:
        """Absorb the prior's n rows and then the window's, newest first. Returns the product of the window's λs."""
        group, n, m, row = self.group, self.group.n, self.group.m, self.entry + VALUES
        discount, weight, newest = Variable(real(1)), Variable(real(0)), group.steps % self.slots
        for turn in loop(0, n + self.slots * self.slot_rows):  # One loop keeps the code small.
            with when(turn < n):
                weight.value = prior * penalty.direction(turn)
                for i in span(n + m):
                    row[i] = penalty.row[i]
            with when(turn >= n):
                age, r = (turn - n) // self.slot_rows, (turn - n) % self.slot_rows
                slot = select(newest >= age, newest - age, newest + (self.slots - age))
                self._stored(slot, r).read(self.width, self.entry.__setitem__)
                weight.value = self.entry[WEIGHT] * discount.value
                if group.spec.bias:
                    weight.value = group.centre(fresh.means, row, weight.value, self.entry[UNIT])
                for i in span(n):
                    fresh.energy[i] += weight.value * row[i] * row[i]
                with when(r + 1 == self.slot_rows):
                    for i in span(n * m * group.spec.forces):
                        fresh.linear[i] += discount.value * self._forces(slot)[i]
                    discount.value *= group.field("rates", self.slots)[slot]
            with when((weight.value > 0) | (turn == 0)):
                fresh.fit.add(row, weight.value)
        return discount.value

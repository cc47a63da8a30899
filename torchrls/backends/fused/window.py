"""A sliding window in the vector language: subtract the step that leaves, and refit before that loses accuracy."""

from __future__ import annotations

from typing import Any

from ..._state import Gauge
from .covariance import Covariance
from .factor import Factor
from .feed import Feed
from .group import Group
from .memory import Array, Records, assign
from .parts import Resetting
from .penalty import Penalty
from .simd import Value, Variable, flag, loop, maximum, rarely, real, select, shrunk, span, sqrt, total, unrolling, when

LAPS = 16  # Refit at least once in this many windows.
SWING = 256.0  # Refit when the variance inflation has moved by this factor since the last refit,
COLLAPSE = 1e-3  # or when one step leaves less than this share of some information, or of the estimate's size.


class Window:
    def __init__(self, group: Group, feed: Feed) -> None:
        assert group.spec.window is not None
        self.feed = feed
        self.group, self.slots, n, m = group, group.spec.window, group.n, group.m
        self.width, self.slot_rows = 2 + n + m, feed.slot_rows
        # The product of the window's λs, the inflation at the last refit (zero forces one), and θ's peak size.
        self.wear = group.held("wear", 3)
        self.base_discount = group.held("base_discount", 1)
        self.stale, self.entry = Variable(flag(False)), group.work.tile(self.width)
        self.base = Factor(group, group.work.tile(n * n), group.work.tile(n * m))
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
        """Swap this step's rows, before they are centred, with those of the step that leaves."""
        group, feed, rows, width = self.group, self.feed, self.feed.rows, self.width
        slot, self.stale.value = group.steps % self.slots, self.wear[1] == 0
        for r in span(self.slot_rows):
            stored, gone = self._stored(slot, r), self.leaving(r)
            stored.read(width, gone.__setitem__)
            given = flag(True) if isinstance(r, int) and isinstance(rows, int) else rows > r
            own = r if isinstance(r, int) else select(rows > r, r, 0)
            unit = feed.unit(own)
            self.entry[0], self.entry[1] = select(given, feed.weight(own)[0], 0), real(1) if unit is None else unit
            for i in span(width - 2):
                self.entry[2 + i] = feed.row(own)[i]
            stored.write(width, lambda i: select(group.active, self.entry[i], gone[i]))
        for i in span(group.n * group.m * group.spec.forces):
            forces, force = self._forces(slot), feed.input("force", time, group.n * group.m)
            self.stale.value |= forces[i] != 0
            assign(forces, i, force[i] if feed.quadratic else 0, group.active)
        rates = group.field("rates", self.slots) + slot
        oldest = rates[0]
        rates[0] = select(group.active, group.rate, oldest)
        assign(self.wear, 0, self.wear[0] / oldest * group.rate, group.active)
        with rarely(group.active & (self.wear[0] < group.limits.floor)):
            # A product that has underflowed cannot be divided back up.
            product = Variable(real(1))
            for i in loop(0, self.slots):
                product.value *= group.field("rates", self.slots)[i]
            assign(self.wear, 0, product.value, group.active & (self.wear[0] < group.limits.floor))
        self.base_discount[0] = shrunk(self.base_discount[0], group.rate)
        if resetting is not None:
            with unrolling(0):
                self.base.pending.value = sqrt(self.base_discount[0])
                resetting.apply(self.base)
                self.base_discount[0] = select(self.base.pending.value == 1, 1, self.base_discount[0])

    def leaving(self, row: Any) -> Any:
        return self.feed.row(self.feed.rows) + row * self.width

    def watch(self, inflation: Value) -> None:
        """Ask for a refit if the inflation has left the range in which rounding errors stay harmless."""
        before = self.wear[1]
        steady = (inflation <= before * SWING) & (inflation * SWING >= before) & (inflation < self.group.limits.ceiling)
        self.stale.value |= ~steady

    def watch_removal(self, left: Value) -> None:
        self.stale.value |= ~(left > COLLAPSE)

    def leave(self, form: Covariance | Factor, means: Array | None) -> None:
        group = self.group
        for r in span(self.slot_rows):
            gone = self.leaving(r)
            weight = select(group.active, gone[0] * self.wear[0], 0)
            with when(weight > 0):
                if means is not None:
                    mass = means[0]
                    weight = -group.centre(means, gone + 2, -weight, gone[1])
                    self.stale.value |= ~(means[0] >= COLLAPSE * mass)
                self.watch_removal(form.remove(gone + 2, weight))

    def _size(self, means: Array | None) -> Value:
        group = self.group
        size = total(lambda i: group.theta[i] * group.theta[i], group.n * group.m)
        return (
            size if means is None else size + total(lambda k: means[k] * means[k], 1 + group.n, 1 + group.n + group.m)
        )

    def keep_estimate(self) -> None:
        """Save θ, to which a refit ties any direction that the window says nothing about."""
        self.before = self.group.work.tile(self.group.n * self.group.m)
        for i in span(self.group.n * self.group.m):
            self.before[i] = self.group.theta[i]

    def settle(
        self, form: Any, means: Array | None, energy: Array, penalty: Penalty, gauges: Array, ceiling: Value
    ) -> Value:
        """Refit the lanes that need it. Returns those that were guarded."""
        group, guarded = self.group, Variable(flag(False))
        self.watch(form.inflation(energy))
        due = (group.steps + 1) % (LAPS * self.slots) == 0
        for i in span(group.n if group.spec.diffuse else 0):
            self.stale.value |= form.U[i * group.n + i] == 0
        stale = group.active & (self.stale.value | due | ~(self._size(means) >= COLLAPSE**2 * self.wear[2]))
        with rarely(stale):
            guarded.value = self._refit(form, means, energy, penalty, gauges, ceiling, stale)
            assign(self.wear, 1, form.inflation(energy), stale)
            assign(self.wear, 2, 0, stale)
        assign(self.wear, 2, maximum(self._size(means), self.wear[2]), group.active)
        return guarded.value

    def _refit(
        self,
        form: Any,
        means: Array | None,
        energy: Array,
        penalty: Penalty,
        gauges: Array,
        ceiling: Value,
        stale: Value,
    ) -> Value:
        group, n, m, work = self.group, self.group.n, self.group.m, self.group.work
        found, fresh_means, row = work.tile(n), work.tile(1 + n + m), self.entry + 2
        fresh = Factor(group, work.tile(n * n), work.tile(n * m), found)
        if group.spec.resetting:
            fresh.adopt(self.base, flag(True))
        else:
            self._load(fresh)
        fresh.forget(self.base_discount[0])
        force, pulls = work.tile(n * m), n * m * group.spec.forces
        for i in span(n):
            found[i] = real(0)
        for i in span(pulls):
            force[i] = real(0)
        for i in span(n * m):
            assign(group.theta, i, self.before[i], stale)
        if means is not None:
            group.field("base_means", 1 + n + m).read(1 + n + m, fresh_means.__setitem__)
            fresh_means[0] *= gauges[Gauge.DISCOUNT]

        # The prior's n rows come first, and then the window's, newest first. One loop keeps the code small.
        discount, weight, newest = Variable(real(1)), Variable(real(0)), group.steps % self.slots
        for turn in loop(0, n + self.slots * self.slot_rows):
            with when(turn < n):
                weight.value = gauges[Gauge.PRIOR] * penalty.direction(turn)
                for i in span(n + m):
                    row[i] = penalty.row[i]
            with when(turn >= n):
                age, r = (turn - n) // self.slot_rows, (turn - n) % self.slot_rows
                slot = select(newest >= age, newest - age, newest + (self.slots - age))
                self._stored(slot, r).read(self.width, self.entry.__setitem__)
                weight.value = self.entry[0] * discount.value
                if means is not None:
                    weight.value = group.centre(fresh_means, row, weight.value, self.entry[1])
                for i in span(n):
                    found[i] += weight.value * row[i] * row[i]
                with when(r + 1 == self.slot_rows):
                    for i in span(pulls):
                        force[i] += discount.value * self._forces(slot)[i]
                    discount.value *= group.field("rates", self.slots)[slot]
            with when((weight.value > 0) | (turn == 0)):
                fresh.add(row, weight.value)

        for i in span(n):
            assign(energy, i, select(found[i] > 0, found[i], group.field("prior_energy")[i]), stale)
        guarded = fresh.guard(energy, ceiling, stale)
        if pulls:
            group.pull(fresh, force.__getitem__)
        fresh.solve(stale)
        form.adopt(fresh, stale)
        assign(self.wear, 0, discount.value, stale)
        for i in span(0 if means is None else 1 + n + m):
            assign(means, i, fresh_means[i], stale)  # type: ignore[arg-type]
        return guarded

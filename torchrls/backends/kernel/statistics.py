"""What a step tracks beside the fit: the means, each feature's energy, the gauges and the noise."""

import math
from typing import Any

from ...core.state import FORGOTTEN, Count, Gauge, Repeat
from ...core.tracking import SLIGHT
from ...likelihood import INTERCEPT_VARIANCE
from ..jit.control import Variable, rarely, span, total
from ..jit.memory import along, assign
from ..jit.values import Value, maximum, minimum, real, select, shrunk
from .data import Data
from .drift import RandomWalk
from .group import Group


class Statistics:
    def __init__(self, group: Group) -> None:
        spec, n, m = group.spec, group.n, group.m
        self.group, self.gauges = group, group.loaded_sums("gauges", len(Gauge))
        self.energy, self.noise = group.loaded("energy", n), group.loaded_sums("noise", m)
        self.means = group.loaded_sums("means", 1 + n + m) if spec.bias else None
        self.previous = group.loaded("previous", n) if spec.bias else None
        self.moved, self.repeats = group.work.tile(n), group.loaded("repeats", len(Repeat) * m)

    def count_repeats(self, data: Data) -> None:
        n, m = self.group.n, self.group.m
        target, run, jump = (self.repeats + row * m for row in Repeat)
        for r in span(data.rows):
            used = data.weight(r)[0] > 0
            for k in along(m):
                y, before = select(used, data.row(r)[n + k], target[k]), run[k]
                change = abs(y - target[k])
                jump[k] = select((change > 0) & (before > 0), change, jump[k])
                target[k], run[k] = y, select(change > 0, 0, before) + select(used, 1, 0)

    def compare(self, data: Data) -> None:
        """Note in `moved` which features differ from the row before. With an intercept, the others count as dead."""
        group, previous = self.group, self.previous
        if previous is None:
            return
        for i in span(0 if group.spec.one_row else group.n):
            self.moved[i] = real(0)
        for r in span(data.rows):
            used = data.weight(r)[0] > 0
            for i in group.entries(0, group.n):
                before = previous[i]
                previous[i] = now = select(used, data.row(r)[i], before)
                self.moved[i] = now - before if group.spec.one_row else self.moved[i] + abs(now - before)

    def begin(self, walk: RandomWalk | None) -> None:
        """Discount the means. Each row is then passed to `centre`, and `end` follows the last."""
        group, means = self.group, self.means
        self.walk, self.added = walk, group.work.tile(group.n)
        if group.spec.settles:
            self._settle()
        if means is not None:
            least = 1 / INTERCEPT_VARIANCE if group.spec.likelihood and walk is None else None
            means[0] = means[0] * group.rate if least is None else maximum(means[0] * group.rate, least)
        for i in span(0 if group.spec.one_row else group.n):
            self.added[i] = real(0)

    def _settle(self) -> None:
        """`tracking.settle_means`."""
        group, means, previous = self.group, self.means, self.previous
        assert means is not None and previous is not None
        stillest = Variable(abs(self.moved[0]))
        for i in span(1, group.n):
            stillest.value = minimum(abs(self.moved[i]), stillest.value)
        with rarely((stillest.value == 0) & (group.rate < 1)):
            for i in span(group.n):
                gap = abs(previous[i] - means[1 + i])
                stalled = (gap * (1 - group.rate) <= group.limits.eps * abs(means[1 + i])) & (group.rate < 1)
                slight = gap * gap * means[0] <= SLIGHT * self.energy[i]
                assign(means, 1 + i, previous[i], (self.moved[i] == 0) & stalled & slight)

    def centre(self, data: Data, r: Any) -> None:
        """Centre row r if there is an intercept, and take in its energy."""
        group, means, row, weight = self.group, self.means, data.row(r), data.weight(r)
        if means is not None:
            weight[0] = group.centre(means, row, weight[0], data.unit(r))
        own = weight[0]
        for i in group.entries(0, group.n):
            energy = own * row[i] * row[i]
            if group.spec.one_row:
                self._track(i, energy)
            else:
                self.added[i] += energy
        if group.spec.one_row:
            squares = data.squares if means is None else total(lambda i: row[i] * row[i], group.n)
            self.excitation = weight[0] * select(weight[0] > 0, squares, 0)

    def end(self) -> Value:
        """Returns the step's excitation."""
        if self.group.spec.one_row:
            return self.excitation
        for i in span(self.group.n):
            self._track(i, self.added[i])
        return total(self.added.__getitem__, self.group.n)

    def _track(self, i: Any, energy: Value) -> None:
        group, before, means = self.group, self.energy[i], self.means
        if self.walk is not None:
            before = before / (1 + before * self.walk.variance(i))
        # An energy that is held can still rise, but only a centred row can be unchanged without being zero.
        after = energy + before * (group.rate if means is not None else select(energy != 0, group.rate, 1))
        self.energy[i] = after if means is None else select(self.moved[i] != 0, after, maximum(after, before))

    def age(self, excitation: Value, used: Value, undamping: Value | None = None) -> None:
        """Move the gauges on by a step of `used` rows, and discount the noise. `screening.Data` explains the rest."""
        group, gauges, rate, self.undamping = self.group, self.gauges, self.group.rate, undamping
        window = group.spec.window if group.spec.robust else None
        fading = rate if window is None else rate * select(group.active, 1 - 1 / window, 1)
        self.counted = maximum(used - gauges[Gauge.WARMUP], 0)
        for product in (Gauge.DISCOUNT, Gauge.PRIOR):
            gauges[product] = shrunk(gauges[product], rate)
        gauges[Gauge.MEMORY] = gauges[Gauge.MEMORY] * rate + select(group.active, 1, 0)
        assign(gauges, Gauge.RATE, rate, group.active)
        assign(gauges, Gauge.EXCITATION, excitation, group.active)
        gauges[Gauge.PEAK] = maximum(excitation, gauges[Gauge.PEAK])
        gauges.add(Gauge.DEGREES, self.counted, fading)
        gauges[Gauge.WARMUP] = maximum(gauges[Gauge.WARMUP] - used, 0)
        for k in span(group.m):
            self.noise[k] = shrunk(self.noise[k], fading)

    def add_to_rss(self, output: Any, rise: Value) -> None:
        """Add a rise in the residual sum of squares to the noise."""
        rise = abs(rise if self.undamping is None else rise * self.undamping)
        counts = rise < math.inf if self.group.spec.diffuse else (self.counted > 0) & (rise < math.inf)
        self.noise.add(output, select(counts, rise, 0))

    def note_guard(self, feature: Any, added: Value) -> None:
        held = self.group.field("held", self.group.n)
        held[feature] += added / maximum(self.gauges[Gauge.DISCOUNT], FORGOTTEN)

    def count_guard(self, acted: Value) -> None:
        group, gauges = self.group, self.gauges
        with rarely(acted):
            wound_up = gauges[Gauge.DISCOUNT] < FORGOTTEN
            if group.spec.drift == "RandomWalk" or group.spec.window:
                wound_up |= gauges[Gauge.DEGREES] > group.n
            group.count(Count.GUARDED, acted)
            group.count(Count.WOUND_UP, acted & wound_up)

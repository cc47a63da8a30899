"""What a step tracks beside the fit: the means, each feature's energy, the gauges and the noise."""

import math
from typing import Any

from ...core.state import Gauge
from ..jit.control import span, total
from ..jit.memory import Array, assign
from ..jit.values import Value, maximum, real, select, shrunk
from .data import Data
from .group import Group


class Statistics:
    def __init__(self, group: Group) -> None:
        spec, n, m = group.spec, group.n, group.m
        self.group, self.gauges = group, group.loaded("gauges", len(Gauge))
        self.energy, self.noise = group.loaded("energy", n), group.loaded("noise", m)
        self.means = group.loaded("means", 1 + n + m) if spec.bias else None
        self.previous = group.loaded("previous", n) if spec.bias else None
        self.moved = group.work.tile(n)

    def compare(self, data: Data) -> None:
        """Note in `moved` which features differ from the row before. With an intercept, the others count as dead."""
        group, previous = self.group, self.previous
        if previous is None:
            return
        for i in span(0 if group.spec.one_row else group.n):
            self.moved[i] = real(0)
        for r in span(data.rows):
            used = data.weight(r)[0] > 0
            for i in span(group.n):
                before = previous[i]
                previous[i] = now = select(used, data.row(r)[i], before)
                self.moved[i] = now - before if group.spec.one_row else self.moved[i] + abs(now - before)

    def centre(self, data: Data, Q: Array | None) -> Value:
        """Centre the rows if there is an intercept, and track each feature's energy. Returns the excitation."""
        group, n, means, moved = self.group, self.group.n, self.means, self.moved
        added, one_row = group.work.tile(n), group.spec.one_row
        if means is not None:
            means[0] *= group.rate
        for i in span(0 if one_row else n):
            added[i] = real(0)

        def track(i: Any, energy: Value, change: Value) -> None:
            before = self.energy[i]
            if Q is not None:
                before = select(group.active, before / (1 + before * Q[i * (n + 1)]), before)
            # An energy that is held can still rise, but only a centred row can be unchanged without being zero.
            after = energy + before * (group.rate if means is not None else select(change != 0, group.rate, 1))
            self.energy[i] = after if means is None else select(change != 0, after, maximum(after, before))

        for r in span(data.rows):
            row, weight = data.row(r), data.weight(r)
            if means is not None:
                weight[0] = group.centre(means, row, weight[0], data.unit(r))
            for i in span(n):
                energy = weight[0] * row[i] * row[i]
                if one_row:
                    track(i, energy, energy if means is None else moved[i])
                else:
                    added[i] += energy
        if not one_row:
            for i in span(n):
                track(i, added[i], added[i] if means is None else moved[i])
            return total(added.__getitem__, n)
        squares = data.squares if means is None else total(lambda i: data.row(0)[i] * data.row(0)[i], n)
        return data.weight(0)[0] * select(data.weight(0)[0] > 0, squares, 0)

    def age(self, excitation: Value, used: Value) -> None:
        """Move the gauges on by a step of `used` rows, and discount the noise."""
        group, gauges, rate = self.group, self.gauges, self.group.rate
        self.counted = maximum(used - gauges[Gauge.WARMUP], 0)
        for product in (Gauge.DISCOUNT, Gauge.PRIOR):
            gauges[product] = shrunk(gauges[product], rate)
        gauges[Gauge.MEMORY] = gauges[Gauge.MEMORY] * rate + select(group.active, 1, 0)
        assign(gauges, Gauge.RATE, rate, group.active)
        assign(gauges, Gauge.EXCITATION, excitation, group.active)
        gauges[Gauge.PEAK] = maximum(excitation, gauges[Gauge.PEAK])
        gauges[Gauge.DEGREES] = gauges[Gauge.DEGREES] * rate + self.counted
        gauges[Gauge.WARMUP] = maximum(gauges[Gauge.WARMUP] - used, 0)
        for k in span(group.m):
            self.noise[k] = shrunk(self.noise[k], rate)

    def add_to_rss(self, output: Any, rise: Value) -> None:
        """Add a rise in the residual sum of squares to the noise."""
        self.noise[output] += select((self.counted > 0) & (abs(rise) < math.inf), abs(rise), 0)

"""What a step records for `core/summary.py`, in the vector language."""

import math
from typing import Any

from ...core.state import Gauge
from ..jit.control import span, total
from ..jit.memory import Array, Records
from ..jit.values import Value, maximum, minimum, ratio, real, select, sqrt
from .covariance import Covariance
from .data import Data
from .factor import Factor
from .group import Group
from .moments import leverage
from .statistics import Statistics
from .window import Window


class Recorder:
    def __init__(self, data: Data, form: Covariance | Factor, statistics: Statistics, window: Window | None) -> None:
        self.data, self.form, self.statistics, self.window = data, form, statistics, window
        self.group: Group = data.group
        self.x = self.group.work.tile(self.group.n)

    def _output(self, time: Value) -> Records:
        return self.data.output("statistics", time, (self.group.n + 2 + self.data.rows) * self.group.m)

    def _leverage(self, x: Any) -> Value:
        for i in span(self.group.n):
            self.x[i] = x(i)
        return leverage(self.group, self.form, self.statistics.means, self.x)

    def before(self, time: Value) -> None:
        """The residuals of the rows that have been read."""
        data, n, m = self.data, self.group.n, self.group.m
        for r in span(data.rows):
            spread = self._leverage(data.row(r).__getitem__) + 1 / data.weight(r)[0]
            known = (spread < math.inf) & (self.statistics.gauges[Gauge.WARMUP] == 0)
            for k in span(m):
                self._output(time)[(n + 2 + r) * m + k] = select(known, data.errors(r)[k] / sqrt(spread), math.nan)

    def after(self, time: Value, steps: Value) -> None:
        """The standard errors and the intercept, once `steps` steps have been taken."""
        group, form, means, output = self.group, self.form, self.statistics.means, self._output(time)
        n, m, scale = group.n, group.m, self._scale(steps)

        def write(i: Any, variance: Value) -> None:
            for k in span(m):
                output[i * m + k] = select(
                    (variance < math.inf) & (scale[k] < math.inf), sqrt(variance * scale[k]), math.inf
                )

        for i in span(n):
            if isinstance(form, Covariance):
                write(i, form.row(i)[i])
                continue
            for j in span(n):
                self.x[j] = real(0)
            self.x[i] = real(1)
            write(i, leverage(group, form, None, self.x))
        write(n, self._leverage(lambda i: real(0)))
        for k in span(m):
            bias = (
                real(0)
                if means is None
                else means[1 + n + k] - total(lambda i: means[1 + i] * group.theta[i * m + k], n)
            )
            output[(n + 1) * m + k] = bias

    def _scale(self, steps: Value) -> Array:
        group, gauges, scale = self.group, self.statistics.gauges, self.group.work.tile(self.group.m)
        parameters = group.n + group.spec.bias
        if self.window is None:
            rss: Array = self.statistics.noise
            rate = self.data.base_rate
            share = (2 - minimum((1 - rate) * gauges[Gauge.MEMORY], 1)) / (1 + rate)
            rows = gauges[Gauge.DEGREES] + (parameters - gauges[Gauge.WARMUP]) * gauges[Gauge.DISCOUNT]
        else:
            rss, rows, squares = self.window.residuals(self.statistics.means, steps)
            share = select(rows > 0, ratio(squares, rows), 1)
        dof = maximum(rows / share - parameters, 0)
        for k in span(group.m):
            if sigmas := group.spec.sigmas:
                sigma = group.field("sigma")[k if sigmas > 1 else 0]
                scale[k] = sigma * sigma * share
            else:
                scale[k] = select(dof > 0, rss[k] / dof, math.inf)
        return scale

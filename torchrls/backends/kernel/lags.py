"""A delay line in the vector language, which spares writing out an ARX model's rows. `sysid/arx.py` has the rules."""

import math
from collections.abc import Callable
from typing import Any

from ..jit.control import span
from ..jit.memory import Records
from ..jit.target import Arguments
from ..jit.values import I8, Value, byte, select
from .group import Group


class Lags:
    """The latest samples, oldest first and NaN where they are not known, and after them the present one."""

    def __init__(self, group: Group, given: Arguments) -> None:
        assert group.spec.lags is not None
        self.group, self.layout = group, group.spec.lags
        self.signals = group.m + self.layout.inputs
        self.past = size = self.layout.depth * self.signals
        self.line = group.work.tile(size + self.signals)
        self.lags, self.known = (
            Records.at(given[name], group.first * size, size, kind) for name, kind in (("lags", None), ("known", I8))
        )
        self.lags.read(size, self.line.__setitem__)
        for i in span(size):
            self.line[i] = select(self.known[i] != 0, self.line[i], math.nan)
        group.closing.append(self._store)

    def _store(self) -> None:
        self.lags.write(self.past, lambda i: select(abs(self.line[i]) < math.inf, self.line[i], 0))
        for i in span(self.past):
            self.known[i] = byte(abs(self.line[i]) < math.inf)

    def read(self, y: Records, u: Records, put: Callable[[Any, Value], None]) -> None:
        """Take the present sample, and call `put` with each entry of its row."""
        now = self.line + self.past
        y.read(self.group.m, now.__setitem__)
        u.read(self.layout.inputs, (now + self.group.m).__setitem__)
        for i, (signal, lag) in enumerate(self.layout.columns):
            value = now[signal - lag * self.signals]
            put(i, -value if signal < self.group.m else value)

    def shift(self, where: Value) -> None:
        """Let the present sample pass, in some lanes."""
        for i in span(self.past):
            self.line[i] = select(where, self.line[i + self.signals], self.line[i])

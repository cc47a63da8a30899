"""The regularization in the vector language: its strength and its centre, from a part or from the call."""

from collections.abc import Callable
from typing import Any

from ..jit.control import Variable, loop, span, total, when
from ..jit.memory import Tile, assign
from ..jit.values import Value, flag, minimum, real, select, sqrt
from .covariance import Covariance
from .data import Data
from .factor import Factor
from .group import Group
from .matrices import as_rows
from .spec import CenterSpec

Remove = Callable[[Any, Value], None]  # Takes out this much of one direction of R.


class Penalty:
    def __init__(self, group: Group, data: Data) -> None:
        self.group, self.data, self.spec, n, m = group, data, group.spec, group.n, group.m
        self.row = group.work.tile(n + m)
        self.center = group.loaded("center", n * m) if self.spec.center_moves else group.constant("theta0", n * m)

    def _strength(self, index: Any) -> Value:
        return self.group.field("strength", self.group.n)[index] if self.spec.regularization else real(1)

    def direction(self, index: Any) -> Value:
        """Load a direction of R into `row`, with the centre as its target, and return its strength."""
        self.group.read_row("penalty" if self.spec.penalty else "prior", index, self.row)
        self.group.set_targets(self.row, self.center)
        return real(1) if self.spec.penalty else self._strength(index)

    def change(self, form: Covariance | Factor, discount: Value, time: Value) -> Value:
        """Move to this step's R. Returns the least share of information that a removal left."""
        least = Variable(real(1))

        def remove(index: Any, weight: Value) -> None:
            self.direction(index)
            least.value = minimum(form.remove(self.row, discount * weight), least.value)

        if self.spec.regularization:
            self._fade(None if self.spec.penalty else remove)
        if self.spec.penalty:
            self._replace(form, discount, self._rows(time), remove)
        return least.value

    def _fade(self, remove: Remove | None) -> None:
        group, n = self.group, self.group.n
        fade = select(group.steps < group.whole_number("cutoff"), group.number("fade"), 0)
        fade = select(group.active & (group.steps > 0), fade, 1)
        for index in loop(0, n) if self.spec.regularization == "Fading" else [(group.steps + (n - 1)) % n]:
            strengths = group.field("strength", n) + index
            strength = strengths[0]
            with when(strength * fade < strength):
                faded = strength * fade
                strengths[0] = faded = select(faded > group.limits.floor, faded, 0)
                if remove is not None:
                    remove(index, strength - faded)

    def _rows(self, time: Value) -> Tile:
        """Rows V with VᵀV = the R that the call gives, or else the estimator's own."""
        group, data, n = self.group, self.data, self.group.n
        rows, matrix = group.work.tile(n * n), group.work.tile(n * n)
        for i in loop(0, n):
            root = sqrt(self._strength(i))
            group.read_row("prior", i, self.row)
            for j in span(n):
                rows[i * n + j] = self.row[j] * root
        with when(data.given["ridge"] != 0):
            root = sqrt(data.input("ridge", time, 1)[0])
            for i in loop(0, n * n):
                rows[i] = select(i % (n + 1) == 0, root, 0)
        with when(data.given["penalty"] != 0):
            data.input("penalty", time, n * n).read(n * n, matrix.__setitem__)
            as_rows(matrix, n, rows, self.row, group.limits.eps)
        return rows

    def _replace(self, form: Covariance | Factor, discount: Value, rows: Tile, remove: Remove) -> None:
        """The new rows go in before the old come out, so that there is always information to take."""
        group, n, differs = self.group, self.group.n, Variable(flag(False))
        stored = group.field("penalty", n * n)
        stored.read(n * n, lambda i, entry: setattr(differs, "value", differs.value | (entry != rows[i])))
        changed = group.active & differs.value
        with when(changed):
            for i in loop(0, n):
                (rows + i * n).read(n, self.row.__setitem__)
                group.set_targets(self.row, self.center)
                form.add(self.row, select(changed, discount, 0))
            for i in loop(0, n):
                remove(i, select(changed, 1, 0))
            for i in loop(0, n * n):
                assign(stored, i, rows[i], changed)

    def _history(self) -> tuple[Any, int]:
        assert self.spec.center is not None
        slots = self.spec.center.steps
        return self.group.field("history", slots * self.group.n * self.group.m), slots

    def choose_center(self, time: Value) -> None:
        """Set `chosen` to the centre that the call gives, or else the part's, or else theta0."""
        group, size = self.group, self.group.n * self.group.m
        self.chosen = chosen = group.work.tile(size)
        if self.spec.center:
            self._recall()
        else:
            group.field("theta0").read(size, chosen.__setitem__)
        with when(self.data.given["center"] != 0):
            self.data.input("center", time, size).read(size, chosen.__setitem__)
        for i in span(size):
            chosen[i] = select(group.active, chosen[i], self.center[i])

    def _recall(self) -> None:
        """`Lagged` or `Averaged`, from the estimates before this step."""
        group, size, (history, slots), chosen = self.group, self.group.n * self.group.m, self._history(), self.chosen
        if self.spec.center == CenterSpec("Lagged", slots):
            (history + group.steps % slots * size).read(size, chosen.__setitem__)
            ready, count = group.steps >= slots, real(1)
        else:
            counter = Variable(real(0))
            for i in span(size):
                chosen[i] = real(0)
            for slot in loop(0, slots):
                (history + slot * size).read(size, lambda i, value: chosen.__setitem__(i, chosen[i] + value))
                counter.value += select(group.steps > slot, 1, 0)
            ready, count = group.steps > 0, counter.value
        for i in span(size):
            chosen[i] = select(ready, chosen[i] / count, group.theta[i])

    def move_center(self, form: Covariance | Factor, discount: Value) -> None:
        """Add the linear term discount · R · (chosen − center)."""
        group, n, m, row = self.group, self.group.n, self.group.m, self.row
        linear = group.work.tile(n)
        for k in loop(0, m):
            for j in span(n):
                linear[j] = real(0)
            for i in loop(0, n):
                weight = discount * self.direction(i)
                along = weight * total(lambda j: row[j] * (self.chosen[j * m + k] - self.center[j * m + k]), n)
                for j in span(n):
                    linear[j] += along * row[j]
            form.add_linear(linear, k)
        for i in span(n * m):
            self.center[i] = self.chosen[i]

    def remember(self) -> None:
        group, size, (history, slots) = self.group, self.group.n * self.group.m, self._history()
        slot = history + group.steps % slots * size
        slot.read(size, self.chosen.__setitem__)
        slot.write(size, lambda i: select(group.active, group.theta[i], self.chosen[i]))

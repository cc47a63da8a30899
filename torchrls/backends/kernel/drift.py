"""The parts that add to P instead of discounting the cost. Each mirrors its namesake, whose docstring has the maths."""

from typing import Any

from ..jit.control import loop, span, total, when
from ..jit.memory import Sums, assign
from ..jit.values import Value, maximum, ratio, select, sqrt
from .covariance import Covariance
from .data import Data
from .factor import Factor
from .group import Group
from .matrices import as_rows, orthogonalize


class RandomWalk:
    def __init__(self, group: Group, form: Covariance | Factor) -> None:
        self.group, self.form, n = group, form, group.n
        self.Q, self.vector = group.constant("Q", n * n), group.work.tile(n)
        if isinstance(form, Factor):
            self.rows, rest = group.work.tile(n * n), group.work.tile(n * n)
            self.Q.read(n * n, rest.__setitem__)
            as_rows(rest, n, self.rows, self.vector, group.limits.eps)

    def apply(self, means: Sums | None, elapsed: Value) -> None:
        group, form = self.group, self.form
        self.times = select(group.active, elapsed, 0)  # Of Q.
        if isinstance(form, Covariance):
            form.add_process_noise(self.Q, self.times)
        else:
            for i in loop(0, group.n):
                form.inflate(self.rows + i * group.n, self.times)
        if means is not None:
            self._follow(means)

    def variance(self, i: Any) -> Value:
        """What this step adds to that of a coefficient."""
        return self.Q[i * (self.group.n + 1)] * self.times

    def _follow(self, means: Sums) -> None:
        """Move the means so that a fixed intercept keeps its joint distribution with θ."""
        group, n, m, shift = self.group, self.group.n, self.group.m, self.vector
        for i in span(n):
            shift[i] = total(lambda j: self.Q[i * n + j] * means[1 + j], n) * self.times
        loss = total(lambda i: means[1 + i] * shift[i], n)
        loss = maximum(loss - self.form.solve_for(shift), 0)
        assign(means, 0, means[0] / (1 + means[0] * loss), group.active)
        for i in span(n):
            means.add(1 + i, select(group.active, -shift[i], 0))
        for k in span(m):
            moved = total(lambda i: shift[i] * group.theta[i * m + k], n)
            means.add(1 + n + k, select(group.active, -moved, 0))


def forget_by_direction(group: Group, form: Covariance | Factor, data: Data) -> None:
    """`Directional`. Directions that are orthogonal under P⁻¹ stay so as P widens, and can be taken one by one."""
    n, count, dual = group.n, data.rows, group.work.tile(group.n)
    basis = group.work.tile(n) if group.spec.one_row else data.scratch
    for r in span(count):
        root = sqrt(data.weight(r)[0])
        for i in span(n):
            basis[r * n + i] = root * data.row(r)[i]
    if not group.spec.one_row:
        orthogonalize(basis, count, n, group.limits.eps)
    for r in span(count):
        row = basis + r * n
        size = sqrt(total(lambda i: row[i] * row[i], n))
        shrink = select((size >= group.number("excited")) & (size > 0), 1 / size, 0)
        for i in span(n):
            row[i] *= shrink
    for r in span(count):
        row = basis + r * n
        with when(total(lambda i: row[i] * row[i], n) > 0):
            row.read(n, dual.__setitem__)
            variance = ratio(1, form.solve_for(dual))
            for later in span(r + 1, count):
                other = basis + later * n
                overlap = variance * total(lambda i: other[i] * dual[i], n)
                for i in span(n):
                    other[i] -= overlap * row[i]
            form.inflate(row, (1 - group.rate) / group.rate * variance)

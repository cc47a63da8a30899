"""The QR form in the vector language. A row is a tile of x and then y, which absorbing it overwrites.

Forgetting only sets `pending`. The next row applies it while it passes over the matrix anyway.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..jit.control import Variable, loop, rarely, span, total
from ..jit.memory import Array, Sums, Tile, along, assign
from ..jit.values import Value, flag, integer, maximum, ratio, real, select, sqrt
from .group import AddToRSS, Group


class Factor:
    """U and z = Uθ, turned by Givens rotations. θ keeps its old value until `solve`."""

    def __init__(self, group: Group, U: Sums, z: Sums, energy: Array | None = None) -> None:
        """With an `energy`, a zero pivot stays zero when only rounding error would fill it."""
        self.group, self.n, self.m, self.theta = group, group.n, group.m, group.theta
        self.U, self.z, self.energy = U, z, energy
        self.scratch, self.pending = group.work.tile(self.n + self.m), Variable(real(1))

    def forget(self, rate: Value) -> None:
        self.pending.value = self.pending.value * sqrt(rate)

    def _columns(self, i: Any, turn: Callable[[Sums, Any, Any], None]) -> None:
        """Call `turn(array, index, column)` on what follows the pivot in row i of [U z]."""
        for j in self.group.entries(i + 1, self.n):
            turn(self.U, i * self.n + j, j)
        for k in along(self.m):
            turn(self.z, i * self.m + k, self.n + k)

    def rotation(self, cos: Value, sin: Value, scale: Value | None) -> Callable[[Sums, Any, Value], None]:
        """Gives `turn(array, index, rest)`, which makes an entry scale · cos · entry + sin · rest."""
        factor = cos if scale is None else cos * scale
        if self.U.low is None:
            return lambda array, at, rest: array.add(at, sin * rest, factor)
        # A slight turn is a small change to add, whose digits a product with the cosine would round away.
        slight, versine = factor > 0.5, sin * sin / (1 + cos)
        kept, own = (
            select(slight, 1, 0),
            select(slight, -versine if scale is None else (scale - 1) - scale * versine, factor),
        )
        return lambda array, at, rest: array.add(at, own * array[at] + sin * rest, kept)

    def turn_pivot(self, i: Any, x: Value, scale: Value) -> tuple[Value, Value]:
        """Scale a pivot and rotate x into it. Returns the cosine and the sine."""
        at, idle = i * (self.n + 1), x == 0
        pivot = self.U[at] * scale
        if self.energy is not None:
            idle = idle | ((pivot == 0) & (x * x <= self.group.limits.negligible**2 * self.energy[i]))
        length = sqrt(pivot * pivot + x * x)
        idle, reciprocal = idle | (length == 0), 1 / length
        cos, sin = select(idle, 1, pivot * reciprocal), select(idle, 0, x * reciprocal)
        if self.U.low is None:
            self.U[at] = select(idle, pivot, length)
        else:
            self.rotation(cos, sin, scale)(self.U, at, x)
        return cos, sin

    def add(
        self, row: Tile, weight: Value, add_to_rss: AddToRSS | None = None, error: Any = None, start: Any = 0
    ) -> None:
        """Absorb a row whose entries before `start` are zero. A nonzero `start` needs nothing pending."""
        n, root = self.n, sqrt(weight)
        scale, self.pending.value = self.pending.value, real(1)
        for j in span(n + self.m):
            row[j] = row[j] * root
        for i in span(start, n):
            cos, sin = self.turn_pivot(i, row[i], scale)
            rotate, old_sin = self.rotation(cos, sin, scale), sin * scale

            def turn(array: Sums, at: Any, j: Any) -> None:
                entry, rest = array[at], row[j]
                rotate(array, at, rest)
                row[j] = cos * rest - old_sin * entry

            self._columns(i, turn)
        if add_to_rss is not None:
            for k in span(self.m):
                add_to_rss(k, row[n + k] * row[n + k])

    def add_information(self, row: Tile, weight: Value, axis: Any = None) -> None:
        if axis is not None:
            for j in span(self.n):
                row[j] = select(integer(j) == axis, row[j], 0)
        self.group.set_targets(row, self.theta)
        self.add(row, weight, start=0 if axis is None else axis)

    def _whiten(self, x: Tile) -> None:
        """scratch ← U⁻ᵀx."""
        n, white = self.n, self.scratch
        for j in span(n):
            white[j] = x[j]
        for i in span(n):
            white[i] = own = ratio(white[i], self.U[i * n + i])
            for j in span(i + 1, n):
                white[j] = white[j] - own * self.U[i * n + j]

    def variance(self, x: Tile) -> Value:
        """xᵀPx."""
        self._whiten(x)
        return total(lambda i: self.scratch[i] * self.scratch[i], self.n) / (self.pending.value * self.pending.value)

    def add_prediction(self, x: Tile, prediction: Tile) -> None:
        """For the x that `variance` was last given. It reads z, since θ is stale within a step."""
        for i in span(self.n):
            own = self.scratch[i]
            for k in along(self.m):
                prediction[k] += own * self.z[i * self.m + k]

    def remove(self, row: Tile, weight: Value) -> Value:
        n, m, white = self.n, self.m, self.scratch
        self._whiten(row)
        left, weight = self.group.limit_downdate(weight, total(lambda i: white[i] * white[i], n))
        root, length = sqrt(weight), sqrt(maximum(left, self.group.limits.margin))
        for k in span(m):
            error = row[n + k] - total(lambda i: white[i] * self.z[i * m + k], n)
            row[n + k] = root * error / length
        self._unwind(row, root, length)
        return left

    def _unwind(self, row: Tile, root: Value, rest: Value) -> None:
        """LINPACK's downdate: undo the rotations that would have turned (root · scratch, rest) into a unit vector."""
        n, length = self.n, Variable(rest)
        for back in span(n):
            i = n - 1 - back
            part = root * self.scratch[i]
            longer = select(part == 0, length.value, sqrt(length.value * length.value + part * part))
            cos, sin, length.value = length.value / longer, part / longer, longer
            rotate, row[i] = self.rotation(cos, -sin, None), sin * self.U[i * n + i]
            rotate(self.U, i * n + i, real(0))

            def turn(array: Sums, at: Any, j: Any) -> None:
                entry, rest = array[at], row[j]
                rotate(array, at, rest)
                row[j] = cos * rest + sin * entry

            self._columns(i, turn)

    def _multiply(self, vector: Tile) -> None:
        """scratch ← U vector."""
        for i in span(self.n):
            self.scratch[i] = total(lambda j: self.U[i * self.n + j] * vector[j], i, self.n)

    def inflate(self, direction: Tile, weight: Value) -> None:
        """P ← P + weight · direction directionᵀ. This is a downdate with no error, in which nothing cancels."""
        row = self.group.work.tile(self.n + self.m)
        self._multiply(direction)
        for k in span(self.m):
            row[self.n + k] = real(0)
        self._unwind(row, sqrt(weight), real(1))

    def solve_for(self, vector: Tile) -> Value:
        """vector ← P⁻¹ vector. Returns vectorᵀ P⁻¹ vector."""
        n, white = self.n, self.scratch
        self._multiply(vector)
        for j in span(n):
            vector[j] = total(lambda i: self.U[i * n + j] * white[i], j + 1)
        return total(lambda i: white[i] * white[i], n)

    def add_linear(self, linear: Tile, output: Any) -> None:
        self._whiten(linear)
        for i in span(self.n):
            self.z.add(i * self.m + output, self.scratch[i])

    def inflation(self, energy: Array) -> Value:
        return total(lambda i: ratio(energy[i], self.U[i * (self.n + 1)] * self.U[i * (self.n + 1)]), self.n)

    def guard(self, energy: Array, ceiling: Value, where: Value) -> Value:
        n, limits, acted = self.n, self.group.limits, Variable(flag(False))

        def wound_up(i: Any) -> Value:
            pivot = self.U[i * n + i]
            small = pivot * pivot * ceiling < maximum(energy[i], limits.floor)
            return where & (small & (pivot != 0) if self.group.spec.diffuse else small | (pivot == 0))

        for i in span(n):
            acted.value = acted.value | wound_up(i)
        with rarely(acted.value):
            wanted, row = self.group.work.tile(n), self.group.work.tile(n + self.m)
            for i in loop(0, n):
                wanted[i] = select(wound_up(i), maximum(energy[i], limits.floor) / limits.target, 0)
            for i in loop(0, n):
                with rarely(wanted[i] > 0):
                    row[i] = real(1)
                    self.add_information(row, wanted[i], i)
                    if self.group.note_guard is not None:
                        self.group.note_guard(i, wanted[i])
        return acted.value

    def solve(self, where: Value) -> None:
        """θ ← U⁻¹z in some lanes. A coordinate that nothing determines yet keeps its value."""
        n, m, rest = self.n, self.m, self.scratch
        for back in span(n):
            i = n - 1 - back
            for k in span(m):
                rest[k] = self.z[i * m + k]
            # From the last column down, so that the coordinate just solved for is needed last.
            for ahead in span(back):
                j = n - 1 - ahead
                for k in span(m):
                    rest[k] = rest[k] - self.U[i * n + j] * self.theta[j * m + k]
            for k in span(m):
                self.solve_entry(i, k, rest[k], where)

    def solve_entry(self, i: Any, k: Any, rest: Value, where: Value) -> None:
        """Set an entry of θ, given that of z less the terms of the later coordinates."""
        at, pivot = i * self.m + k, self.U[i * (self.n + 1)]
        solved = rest / pivot
        if self.U.low is not None and self.z.low is not None:
            low = self.z.low[at] - solved * self.U.low[i * (self.n + 1)]
            solved = solved + ((rest - solved * pivot) + low) / pivot
        assign(self.theta, at, solved, where & (pivot != 0))

    def copy_from(self, other: Factor, where: Value) -> None:
        for i in loop(0, self.n * self.n):
            self.U.put(i, other.U[i], where)
        for i in loop(0, self.n * self.m):
            self.z.put(i, other.z[i], where)

"""The covariance form in the vector language. A row is a tile of x and then y.

Forgetting only sets `pending`. The next row applies it while it passes over the matrix anyway.
"""

from typing import Any

from ..jit.control import Variable, by_register, fence, joined, loop, rarely, span, total
from ..jit.memory import Array, Sums, Tile, along, pieces
from ..jit.values import Value, flag, in_place, integer, maximum, real, select, sqrt
from .factor import Factor
from .group import AddToRSS, Group
from .matrices import solve


class Covariance:
    """P's lower triangle in a tile or, `in_place`, all of P where it lies."""

    def __init__(self, group: Group) -> None:
        self.group, self.n, self.m, self.theta = group, group.n, group.m, group.theta
        self.packed = not in_place()
        self.gain, self.move = group.work.tile(self.n), group.work.tile(self.m)
        self.error, self.pending = group.work.local(self.m), Variable(real(1))
        self.measured: Value | None = None  # xᵀPx, between `variance` and `add`.
        self.P = Sums(self._load("P"), self._load("P_low") if group.spec.compensated else None)
        self.estimate = group.sums("theta", self.theta, self.n * self.m)

    def _load(self, name: str) -> Array:
        group, n, records = self.group, self.n, self.group.field(name, self.n**2)
        if not self.packed:
            return records
        tile = group.work.tile(n * (n + 1) // 2)
        for i in span(n):
            (records + i * n).read(i + 1, (tile + i * (i + 1) // 2).__setitem__)
        group.closing.append(lambda: self.write(group.field(name, n * n), tile))
        return tile

    def row(self, i: Any) -> Sums:
        return self.P + (i * (i + 1) // 2 if self.packed else i * self.n)

    def width(self, i: Any) -> Any:
        return i + 1 if self.packed else self.n

    def _place(self, i: Any, j: Any) -> Any:
        if not self.packed:
            return i * self.n + j
        high = max(i, j) if isinstance(i, int) and isinstance(j, int) else maximum(integer(i), j)
        return high * (high + 1) // 2 + (i + j - high)

    def entry(self, i: Any, j: Any) -> Value:
        return self.P[self._place(i, j)]

    def write(self, records: Any, matrix: Array) -> None:
        for i in span(self.n):
            (records + i * self.n).write(self.n, lambda j: matrix[self._place(i, j)])

    def forget(self, rate: Value) -> None:
        self.pending.value = 1 / rate

    def add_process_noise(self, Q: Array, times: Value) -> None:
        for i in span(self.n):
            for j in span(self.width(i)):
                self.row(i).add(j, Q[i * self.n + j] * times)

    def _multiply(self, x: Array) -> Value:
        """gain ← Px. Returns xᵀPx."""
        gain = self.gain
        fence()
        if not self.packed:
            for j in along(self.n):
                gain[j] = real(0)
            for i, count in pieces(self.n, (4,)):
                terms = [(self.row(i + k), x[i + k]) for k in range(count)]
                for j in along(self.n):
                    gain[j] = sum((row[j] * xi for row, xi in terms), gain[j])
            return total(lambda i: x[i] * gain[i], self.n)
        variances = []
        for _ in by_register():
            for i in span(self.n):
                row, xi = self.row(i), x[i]
                own = Variable(row[i] * xi)
                for j in span(i):
                    entry = row[j]
                    own.value += entry * x[j]
                    gain[j] += entry * xi
                gain[i] = own.value
            variances.append(total(lambda i: x[i] * gain[i], self.n))
            fence()
        return joined(variances)

    def _subtract(self, factor: Value, scale: Value | None = None, move: Value | Array | None = None) -> None:
        """P ← scale · P − factor · gain gainᵀ, and θ ← θ + gain · move."""
        gain, m = self.gain, self.m
        fence()
        for _ in by_register():
            if isinstance(move, Value):
                for i in along(self.n):
                    self.estimate.add(i, gain[i] * move)
            elif move is not None:
                for i in span(self.n):
                    own = gain[i]
                    for k in along(m):
                        self.estimate.add(i * m + k, own * move[k])
            if not self.packed:
                # Splitting the factor evenly gives both halves of P the same product, which keeps it exactly symmetric.
                half, factor = sqrt(abs(factor)), select(factor < 0, -1, 1)
                for i in along(self.n):
                    gain[i] *= half
            for i in span(self.n):
                row, own = self.row(i), -(gain[i] * factor)
                for j in along(self.width(i)):
                    row.add(j, own * gain[j], scale)
            fence()

    def _errors(self, row: Tile) -> Array:
        n, m, error = self.n, self.m, self.error
        for k in span(m):
            error[k] = row[n + k]
        for i in span(n):
            x = row[i]
            for k in along(m):
                error[k] = error[k] - x * self.theta[i * m + k]
        return error

    def _moves(self, error: Array, factor: Value) -> Value | Array:
        if self.m == 1:
            return factor * error[0]
        for k in span(self.m):
            self.move[k] = factor * error[k]
        return self.move

    def variance(self, x: Tile) -> Value:
        """xᵀPx, for the row that `add` will be given next. That saves it a pass over P."""
        self.measured = self._multiply(x)
        return maximum(self.measured * self.pending.value, 0)

    def add_prediction(self, x: Tile, prediction: Tile) -> None:
        for i in span(self.n):
            own = x[i]
            for k in along(self.m):
                prediction[k] += own * self.theta[i * self.m + k]

    def add(self, row: Tile, weight: Value, add_to_rss: AddToRSS | None = None, error: Array | None = None) -> None:
        """Absorb a row. Its `error` saves a product if it is known."""
        error = self._errors(row) if error is None else error
        scale, self.pending.value = self.pending.value, real(1)
        variance, self.measured = self._multiply(row) if self.measured is None else self.measured, None
        kept = weight / (1 + weight * scale * variance)
        if add_to_rss is not None:
            for k in span(self.m):
                add_to_rss(k, kept * error[k] * error[k])
        self._subtract(kept * scale * scale, scale, self._moves(error, kept * scale))

    def add_information(self, row: Tile, weight: Value, axis: Any = None) -> None:
        """Absorb a row with zero error. If it lies along an `axis`, only that entry of it is read."""
        if axis is None:
            variance = self._multiply(row)
        else:
            for i in span(self.n):
                self.gain[i] = self.entry(i, axis)
            variance, weight = self.entry(axis, axis), weight * row[axis] * row[axis]
        # The pending scale stays pending: it only makes this row heavier.
        weight = weight * self.pending.value
        self._subtract(weight / (1 + weight * variance))

    def remove(self, row: Tile, weight: Value) -> Value:
        """Take a row out, but never all of a direction's information. Returns the share that it would have left."""
        error = self._errors(row)
        left, weight = self.group.limit_downdate(weight, self._multiply(row))
        factor = -weight / maximum(left, self.group.limits.margin)
        self._subtract(factor, None, self._moves(error, factor))
        return left

    def add_linear(self, linear: Tile, output: Any) -> None:
        self._multiply(linear)
        for i in span(self.n):
            self.estimate.add(i * self.m + output, self.gain[i])

    def inflate(self, direction: Tile, weight: Value) -> None:
        """P ← P + weight · direction directionᵀ."""
        direction.read(self.n, self.gain.__setitem__)
        self._subtract(-weight)

    def solve_for(self, vector: Tile) -> Value:
        """vector ← P⁻¹ vector. Returns vectorᵀ P⁻¹ vector."""
        n, copy = self.n, self.group.work.tile(self.n**2)
        for i in span(n):
            for j in span(i + 1):
                copy[i * n + j] = self.row(i)[j]
        return solve(copy, n, vector, self.group.limits.eps)

    def inflation(self, energy: Array) -> Value:
        """Σ variance × energy, which tells how many digits P has lost."""
        return total(lambda i: self.row(i)[i] * energy[i], self.n) * self.pending.value

    def guard(self, energy: Array) -> Value:
        group, limits, acted = self.group, self.group.limits, Variable(flag(False))
        fence()
        # A sum is quicker to test than each of its terms.
        bound = total(lambda i: self.row(i)[i] * (energy[i] + limits.floor), self.n)
        with rarely(bound * self.pending.value > limits.ceiling):
            wanted = group.work.tile(self.n)
            for i in loop(0, self.n):
                scale = maximum(energy[i], limits.floor) * self.pending.value
                wanted[i] = select(group.active & (self.row(i)[i] * scale > limits.ceiling), scale / limits.target, 0)
            for i in loop(0, self.n):
                with rarely(wanted[i] > 0):
                    self._narrow(i, wanted[i])
                    if group.note_guard is not None:
                        group.note_guard(i, wanted[i] / self.pending.value)
                    acted.value = acted.value | (wanted[i] > 0)
        return acted.value

    def _narrow(self, axis: Value, weight: Value) -> None:
        """`add_information` along an axis. That row of P is scaled instead of subtracted from, so nothing cancels."""
        column = self.group.work.tile(self.n)
        kept = 1 / (1 + weight * self.entry(axis, axis))
        for i in span(self.n):
            self.gain[i] = self.entry(i, axis)
            column[i] = self.gain[i] * kept
        self._subtract(weight * kept)
        for i in span(self.n):
            self.P.put(self._place(i, axis), column[i], weight > 0)
            if not self.packed:
                self.P.put(self._place(axis, i), column[i], weight > 0)

    def copy_from(self, other: Factor, where: Value) -> None:
        """Become `other` in some lanes: P = U⁻¹U⁻ᵀ, a row at a time from the last."""
        n, fresh = self.n, self.group.work.tile(self.n**2)
        for back in loop(0, n):
            i = n - 1 - back
            U, pivot = other.U + i * n, 1 / other.U[i * n + i]
            for ahead in loop(0, back + 1):
                j = n - 1 - ahead
                rest = total(lambda k: U[k] * fresh[j * n + k], i + 1, n)
                fresh[i * n + j] = fresh[j * n + i] = (select(j == i, pivot, 0) - rest) * pivot
        for i in loop(0, n):
            for j in span(self.width(i)):
                self.row(i).put(j, fresh[i * n + j], where)
        for i in loop(0, n * self.m) if self.group.spec.compensated else ():
            self.estimate.put(i, self.theta[i], where)

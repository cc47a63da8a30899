"""A wide estimator's rows, a block at a time, so that nearly all of a step is matrix products.

`backends/blocked.py` has the covariance form's equations. The fit is changed where it lies, and is never copied.
"""

from typing import Any

from ..jit.control import Variable, loop, span, when
from ..jit.memory import Array, along, total_along
from ..jit.products import Matrix, multiply, pieces_of
from ..jit.values import Value, integer, maximum, minimum, real, select, sqrt
from .covariance import Covariance
from .factor import Factor
from .group import AddToRSS, Group

PANEL = 16  # Columns of a factor that are turned together.
SOLVED = 32  # Its rows that are solved for together.
FEW = 4  # Under this many rows, a factor takes them one by one.


def _padded(count: int) -> int:
    """A row's length in whole cache lines. An odd number of them keeps the rows from sharing a few cache sets."""
    return (-(-count // 16) | 1) * 16


class Block:
    """The rows that wait to be absorbed, each scaled by the root of its weight. Those with zero error come first."""

    def __init__(self, group: Group, team: Value) -> None:
        self.group, self.team, self.n, self.m, self.size = group, team, group.n, group.m, group.spec.block
        self.x = self.matrix(self.size, self.n + self.m)
        self.y = self.x.beyond(0, self.n)
        # They are zero outside the columns from `low` to `high`.
        self.count, self.errorless, self.low, self.high = (Variable(integer(0), spread=False) for _ in range(4))

    def matrix(self, rows: int, columns: int) -> Matrix:
        return Matrix(self.group.work.tile(rows * _padded(columns)), _padded(columns))

    def multiply(self, result: Matrix, left: Matrix, right: Matrix, *shape: Any, gain: Any = 1, keep: Any = 0) -> None:
        self.group.flags.value |= multiply(self.team, result, left, right, shape, gain, keep)

    def load(self, r: Any, x: Array, means: Array | None) -> None:
        """Make row r the features less their mean, for `predict` or `measure`."""
        row = self.x.at(r)
        for i in along(self.n):
            row[i] = x[i] if means is None else x[i] - means[1 + i]

    def predict(self, count: Any, into: Matrix) -> None:
        self.multiply(into, self.x, Matrix(self.group.theta, self.m), count, self.n, self.m)

    def push(self, given: Array, weight: Value, errorless: bool = False, axis: Any = None) -> None:
        """Queue a row. One that is `errorless` has no targets, and may lie along an `axis`."""
        row, root, first = self.x.at(self.count.value), sqrt(weight), self.count.value == 0
        for i in along(self.n if errorless else self.n + self.m):
            row[i] = given[i] * root
        low, high = (integer(0), integer(self.n)) if axis is None else (axis, axis + 1)
        self.low.value = select(first, low, minimum(self.low.value, low))
        self.high.value = select(first, high, maximum(self.high.value, high))
        self.count.value += 1
        self.errorless.value += int(errorless)

    def absorb(self, add_to_rss: AddToRSS | None = None) -> None:
        """Take in the rows that wait, if any, and apply the forgetting that is pending."""
        count = self.count.value
        self._absorb(count, select(count == 0, 0, self.low.value), select(count == 0, 0, self.high.value), add_to_rss)
        self.count.value = self.errorless.value = integer(0)

    def _absorb(self, count: Value, low: Value, high: Value, add_to_rss: AddToRSS | None) -> None:
        raise NotImplementedError

    def measure(self, count: Any, gram: Matrix, fitted: Matrix) -> None:
        """XPXᵀ and Xθ for the rows that have been loaded, which it may overwrite."""
        raise NotImplementedError

    def _note_residuals(self, residuals: Matrix, count: Value, add_to_rss: AddToRSS | None) -> None:
        if add_to_rss is None:
            return
        squares = self.group.work.tile(self.m)
        for k in along(self.m):
            squares[k] = real(0)
        for r in loop(0, count):
            row = residuals.at(r)
            for k in along(self.m):
                squares[k] += row[k] * row[k]
        for k in span(self.m):
            add_to_rss(k, squares[k])


class CovarianceBlock(Block):
    def __init__(self, group: Group, team: Value, form: Covariance) -> None:
        super().__init__(group, team)
        self.form, self.P = form, Matrix(form.P, self.n)
        self.gain, self.K = (Matrix(group.work.tile(self.n * self.size), self.size) for _ in range(2))  # Transposed.
        self.S, self.z = self.matrix(self.size, 2 * self.size), self.matrix(self.size, self.m)

    def _spread(self, count: Any, low: Any, high: Any, into: Matrix) -> None:
        x, scale = self.x.beyond(0, low), self.form.pending.value
        self.multiply(self.gain, self.P.beyond(0, low), x.T, self.n, high - low, count, gain=scale)
        self.multiply(into, x, self.gain.beyond(low, 0), count, high - low, count)

    def measure(self, count: Any, gram: Matrix, fitted: Matrix) -> None:
        self._spread(count, 0, self.n, gram)
        self.predict(count, fitted)

    def _absorb(self, count: Value, low: Value, high: Value, add_to_rss: AddToRSS | None) -> None:
        n, m, quiet, theta = self.n, self.m, self.errorless.value, Matrix(self.form.estimate, self.m)
        self._spread(count, low, high, self.S)
        undo = self._inverse_factor(count)
        self.multiply(self.K, self.gain, undo.T, n, count, count)
        with when((moving := count - quiet) > 0):
            errors = self.y.beyond(quiet, 0)
            self.multiply(errors, self.x.beyond(quiet, 0), theta, moving, n, m, gain=-1, keep=1)
            self.multiply(self.z, undo.beyond(quiet, quiet), errors, moving, moving, m)
            self.multiply(theta, self.K.beyond(0, quiet), self.z, n, moving, m, keep=1)
            self._note_residuals(self.z, moving, add_to_rss)
        self.multiply(self.P, self.K, self.K.T, n, count, n, gain=-1, keep=self.form.pending.value)
        self.form.pending.value = real(1)

    def _inverse_factor(self, count: Value) -> Matrix:
        """L⁻¹ with LLᵀ = S + I, by applying to the identity the elimination that factors that."""
        S, undo = self.S, self.S.beyond(0, count)
        for i in loop(0, count):
            for j in along(count):
                undo.at(i)[j] = real(0)
            undo.at(i)[i] = real(1)
        for i in loop(0, count):
            row = S.at(i, i + 1)
            scale = 1 / sqrt(1 + maximum(S.at(i)[i], 0))
            for j in along(count):
                row[j] *= scale
            for below in loop(0, count - i - 1):
                other, share = S.at(i + 1 + below, i + 1), row[below]
                for j in along(count):
                    other[j] = other[j] - share * row[j]
        return undo


class FactorBlock(Block):
    """Each pivot is turned against the one mixture v of the rows that has all of their entries in its column."""

    def __init__(self, group: Group, team: Value, form: Factor) -> None:
        super().__init__(group, team)
        self.form, self.U = form, Matrix(form.U.high, self.n)
        self.v, self.overlap = self.matrix(PANEL, self.size), self.matrix(PANEL, PANEL)
        self.turns, self.change = self.matrix(PANEL, 2), self.matrix(PANEL, self.n + self.m)

    def measure(self, count: Any, gram: Matrix, fitted: Matrix) -> None:
        x, U, n, scale = self.x, self.U, self.n, self.form.pending.value
        for first, width in pieces_of(0, n, PANEL):  # x ← xU⁻¹
            end = first + width
            for i in loop(first, end):
                for r in loop(0, count):
                    row = x.at(r)
                    row[i] = own = row[i] / U.at(i)[i]
                    for j in loop(i + 1, end):
                        row[j] = row[j] - own * U.at(i)[j]
            self.multiply(
                x.beyond(0, end), x.beyond(0, first), U.beyond(first, end), count, width, n - end, gain=-1, keep=1
            )
        self.multiply(gram, x, x.T, count, n, count, gain=1 / (scale * scale))
        self.multiply(fitted, x, Matrix(self.form.z.high, self.m), count, n, self.m)

    def _absorb(self, count: Value, low: Value, high: Value, add_to_rss: AddToRSS | None) -> None:
        with when(self.errorless.value > 0):
            theta = Matrix(self.group.theta, self.m).beyond(low, 0)
            self.multiply(self.y, self.x.beyond(0, low), theta, self.errorless.value, high - low, self.m)
        with when(few := (count > 0) & (count < FEW)):
            for r in loop(0, count):
                self.form.add(self.x.at(r), real(1))
        with when(~few):
            for first, width in pieces_of(low, self.n, PANEL):
                self._turn_panel(count, first, width)
                self._turn_rest(count, first, width)
            self.form.pending.value = real(1)
        self._note_residuals(self.y, count, add_to_rss)

    def _turn_panel(self, count: Value, first: Value, width: Value) -> None:
        """Find each column's mixture and rotation, and apply them within the panel."""
        form, scale = self.form, self.form.pending.value
        for r in loop(0, count):
            for j in loop(0, width):
                self.v.at(j)[r] = self.x.at(r, first)[j]
        for j in loop(0, width):
            v, i = self.v.at(j), first + j
            length = sqrt(total_along(lambda r: v[r] * v[r], count))
            reciprocal = select(length > 0, 1 / length, 0)
            for r in along(count):
                v[r] *= reciprocal
            self.turns.at(j)[0], self.turns.at(j)[1] = cos, sin = form.turn_pivot(i, length, scale)
            turn = self._turn(cos, sin)
            for later in loop(j + 1, width):
                other = self.v.at(later)
                change = turn(form.U, i * self.n + first + later, total_along(lambda r: v[r] * other[r], count))
                for r in along(count):
                    other[r] += change * v[r]

    def _turn(self, cos: Value, sin: Value) -> Any:
        """Gives `turn(array, index, mixture)`, which rotates an entry and returns the change in the mixture."""
        scale = self.form.pending.value
        rotate, versine, old_sin = self.form.rotation(cos, sin, scale), sin * sin / (1 + cos), sin * scale

        def turn(array: Any, at: Any, mixture: Value) -> Value:
            entry = array[at]
            rotate(array, at, mixture)
            return -(versine * mixture + old_sin * entry)

        return turn

    def _turn_rest(self, count: Value, first: Value, width: Value) -> None:
        """Apply them to the columns that follow. Each mixture there also sees the changes of those before it."""
        n, m, v, change, end = self.n, self.m, self.v, self.change, first + width
        rest, columns = self.x.beyond(0, end), n + m - end
        self.multiply(self.overlap, v, v.T, width, count, width)
        self.multiply(change, v, rest, width, count, columns)
        for j in loop(0, width):
            turn, i = self._turn(self.turns.at(j)[0], self.turns.at(j)[1]), first + j
            for array, start, number in ((self.form.U + (i * n + end), 0, n - end), (self.form.z + i * m, n - end, m)):
                for c in along(number):
                    mixture = Variable(change.at(j, start)[c])
                    for before in loop(0, j):
                        mixture.value += self.overlap.at(j, before).scalar() * change.at(before, start)[c]
                    change.at(j, start)[c] = turn(array, c, mixture.value)
        self.multiply(rest, v.T, change, count, width, columns, keep=1)

    def solve(self) -> None:
        """`Factor.solve`, a panel at a time from the last."""
        n, m, form, theta = self.n, self.m, self.form, self.group.theta
        whole = -(-m // 16) * 16  # Products are quickest on whole vectors.
        rest = self.matrix(n, m)
        for i in loop(0, n):
            for k in along(whole):
                rest.at(i)[k] = real(0)
            for k in along(m):
                rest.at(i)[k] = form.z[i * m + k]
        for done, height in pieces_of(0, n, SOLVED):
            first = n - done - height
            for back in loop(0, height):
                i = first + height - 1 - back
                row = rest.at(i)
                for k in span(m):
                    form.solve_entry(i, k, row[k], self.group.active)
                    row[k] = theta[i * m + k]
                for above in loop(first, i):
                    other, entry = rest.at(above), self.U.at(above)[i]
                    for k in along(whole):
                        other[k] = other[k] - entry * row[k]
            self.multiply(rest, self.U.beyond(0, first), rest.beyond(first, 0), first, height, whole, gain=-1, keep=1)

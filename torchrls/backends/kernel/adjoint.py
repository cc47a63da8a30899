"""A plan's rows absorbed one by one, and the gradient of that, in the vector language.

A row a of weight w has the gain g = Pa, the error e = y − aᵀθ and k = w / (1 + w·aᵀg). It leaves θ + kgeᵀ and P − kggᵀ.
The way back undoes that from g, e and 1 + w·aᵀg, so no P is kept but the last.
"""

from typing import Any, NamedTuple

from ..jit.control import fence, loop, span, total
from ..jit.memory import Records, Tile
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import Value, maximum, minimum, real, rounded, select

# `tape` holds g, e and 1 + w·aᵀg for each row. `peaks` gets each largest variance, and then the least of those sums.
_SHARED = ("size", "steps", "rows", "resets", "queries", "values", "weight", "x", "tape", "P", "theta")
FORWARD = (*_SHARED, "discount", "new_P", "new_theta", "prediction", "rss", "peaks")
BACKWARD = (*_SHARED, "of_new_P", "of_new_theta", "of_prediction", "of_values", "of_weight", "of_x", "of_P", "of_theta")


class Sizes(NamedTuple):
    n: int
    m: int


class _Pass:
    """A group's P and θ, and the row at hand. No input is written to, so groups may overlap."""

    def __init__(self, sizes: Sizes, given: Arguments, task: Task) -> None:
        (self.n, self.m), self.given, self.first, self.tile = sizes, given, task.first, task.work.tile
        n, m = sizes
        self.P, self.theta = self.loaded("P", n * n), self.loaded("theta", n * m)
        self.row, self.tape = self.tile(n + m), self.tile(n + m + 1)
        self.gain, self.error, self.left = self.tape, self.tape + n, self.tape + (n + m)

    def records(self, name: str, size: int, count: Any = 1, index: Any = 0) -> Records:
        """Entry `index` of the `count` that each estimator has."""
        return Records.at(self.given[name], (self.first * count + index) * size, count * size)

    def of_step(self, name: str, size: int, time: Value, count: Any = 1, index: Any = 0) -> Records:
        return self.records(name, size, self.given["steps"] * count, time * count + index)

    def loaded(self, name: str, size: int) -> Tile:
        tile = self.tile(size)
        self.records(name, size).read(size, tile.__setitem__)
        return tile

    def read_row(self, time: Value, r: Value) -> Value:
        """Returns its weight."""
        rows, width = self.given["rows"], self.n + self.m
        self.of_step("values", width, time, rows, r).read(width, self.row.__setitem__)
        fence()
        return self.of_step("weight", 1, time, rows, r)[0]

    def times(self, matrix: Tile, vector: Tile, width: int, result: Tile) -> None:
        """result ← matrix · vector, for a matrix of n rows."""
        for i in loop(0, self.n):
            result[i] = total(lambda j: matrix[i * width + j] * vector[j], width)

    def transposed_times(self, matrix: Tile, vector: Tile, result: Tile) -> None:
        """result ← matrixᵀ · vector, for an n × m matrix."""
        for k in span(self.m):
            result[k] = real(0)
        for i in loop(0, self.n):
            own = vector[i]
            for k in span(self.m):
                result[k] += own * matrix[i * self.m + k]

    def add_outer(self, matrix: Tile, left: Tile, right: Tile, factor: Value | int) -> None:
        """For an n × m matrix."""
        for i in loop(0, self.n):
            own = left[i] * factor
            for k in span(self.m):
                matrix[i * self.m + k] += own * right[k]

    def absorb(self, factor: Value) -> None:
        """Take the row in, given k, or out again, given −k."""
        self.add_outer(self.theta, self.gain, self.error, factor)
        for i in loop(0, self.n):
            own = self.gain[i]
            for j in span(self.n):  # One product for both halves keeps P exactly symmetric.
                self.P[i * self.n + j] -= factor * (own * self.gain[j])


def _forward(sizes: Sizes, given: Arguments, task: Task) -> None:
    (n, m), fit, rows, queries = sizes, _Pass(sizes, given, task), given["rows"], given["queries"]
    peaks, rss, fitted = fit.tile(n + 1), fit.tile(m), fit.tile(m)
    for i in span(n + 1):
        peaks[i] = real(0)
    peaks[n] = real(1)
    for time in loop(0, given["steps"]):
        growth = 1 / fit.of_step("discount", 1, time)[0]
        for i in span(n):
            peaks[i] = maximum(fit.P[i * (n + 1)] * growth, peaks[i])
        for r in loop(0, queries):
            fit.of_step("x", n, time, queries, r).read(n, fit.row.__setitem__)
            fit.transposed_times(fit.theta, fit.row, fitted)
            fit.of_step("prediction", m, time, queries, r).write(m, fitted.__getitem__)
        for k in span(m):
            rss[k] = real(0)
        for r in loop(0, rows):
            weight = fit.read_row(time, r)
            fit.times(fit.P, fit.row, n, fit.gain)
            fit.transposed_times(fit.theta, fit.row, fitted)
            fit.left[0] = left = 1 + weight * total(lambda i: fit.row[i] * fit.gain[i], n)
            peaks[n], factor = minimum(left, peaks[n]), weight / left
            for k in span(m):
                fit.error[k] = error = select(r < given["resets"], 0, fit.row[n + k] - fitted[k])
                rss[k] += select(r < given["resets"] + queries, factor * error * error, 0)
            fit.of_step("tape", n + m + 1, time, rows, r).write(n + m + 1, fit.tape.__getitem__)
            fit.absorb(factor)
        fit.of_step("rss", m, time).write(m, rss.__getitem__)
    for name, tile, size in (("new_P", fit.P, n * n), ("new_theta", fit.theta, n * m), ("peaks", peaks, n + 1)):
        fit.records(name, size).write(size, tile.__getitem__)


def _backward(sizes: Sizes, given: Arguments, task: Task) -> None:
    """`P` and `theta` are those after the last step. `of_new_P` is symmetric."""
    (n, m), fit, rows, queries = sizes, _Pass(sizes, given, task), given["rows"], given["queries"]
    of_P, of_theta = fit.loaded("of_new_P", n * n), fit.loaded("of_new_theta", n * m)
    of_row, of_gain, scratch = fit.tile(n + m), fit.tile(n), fit.tile(n)
    of_error = of_row + n
    for back in loop(0, given["steps"]):
        time = given["steps"] - 1 - back
        for done in loop(0, rows):
            r = rows - 1 - done
            fit.of_step("tape", n + m + 1, time, rows, r).read(n + m + 1, fit.tape.__setitem__)
            factor = fit.read_row(time, r) / fit.left[0]
            fit.absorb(-factor)
            fit.times(of_theta, fit.error, m, of_gain)
            fit.times(of_P, fit.gain, n, scratch)
            of_factor = total(lambda i: fit.gain[i] * (of_gain[i] - scratch[i]), n)
            of_variance = -(factor * factor * of_factor)
            fit.of_step("of_weight", 1, time, rows, r)[0] = of_factor / (fit.left[0] * fit.left[0])
            fit.transposed_times(of_theta, fit.gain, of_error)
            for k in span(m):
                of_error[k] = select(r < given["resets"], 0, of_error[k] * factor)
            for i in span(n):
                of_gain[i] = factor * (of_gain[i] - 2 * scratch[i]) + of_variance * fit.row[i]
            fit.times(fit.P, of_gain, n, of_row)
            fit.times(fit.theta, of_error, m, scratch)
            for i in span(n):
                of_row[i] += of_variance * fit.gain[i] - scratch[i]
            fit.of_step("of_values", n + m, time, rows, r).write(n + m, of_row.__getitem__)
            fit.add_outer(of_theta, fit.row, of_error, -1)
            for i in loop(0, n):
                first, second = of_gain[i] * 0.5, fit.row[i] * 0.5
                for j in span(n):
                    of_P[i * n + j] += rounded(first * fit.row[j]) + rounded(second * of_gain[j])
        for r in loop(0, queries):
            fit.of_step("x", n, time, queries, r).read(n, fit.row.__setitem__)
            fit.of_step("of_prediction", m, time, queries, r).read(m, of_error.__setitem__)
            fit.times(fit.theta, of_error, m, of_row)
            fit.of_step("of_x", n, time, queries, r).write(n, of_row.__getitem__)
            fit.add_outer(of_theta, fit.row, of_error, 1)
    for name, tile, size in (("of_P", of_P, n * n), ("of_theta", of_theta, n * m)):
        fit.records(name, size).write(size, tile.__getitem__)


ABSORB = Program(FORWARD, _forward, lambda spec, given: 0, (__name__,))
GRADIENT = Program(BACKWARD, _backward, lambda spec, given: 0, (__name__,))

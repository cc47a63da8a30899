"""A call's data as one group sees it: each step's rows, predicted and screened, and where its results go."""

import math
from typing import Any

from ...core.state import Count
from ..jit.assembly import I8
from ..jit.control import Variable, fence, span, total, when
from ..jit.memory import Array, Records, Tile, along, total_along
from ..jit.products import Matrix, pieces_of
from ..jit.target import Arguments
from ..jit.values import Value, flag, group_size, in_place, integer, maximum, real, select, sqrt
from .blocks import Block
from .group import Group
from .lags import Lags
from .likelihood import Likelihood
from .matrices import unit_rows
from .spec import Spec

AHEAD = 2  # How many steps ahead to prefetch x.


def _width(spec: Spec) -> int:
    return spec.n + 2 * spec.m + 2  # x, y, the errors, the weight and the unit.


def scratch_entries(spec: Spec, given: Arguments) -> Value | int:
    """What a step's rows need, if that depends on the call."""
    rows, width = given["rows"], _width(spec)
    extra = rows * (2 * rows + width) if spec.rows == "mixed" else rows * spec.n * (spec.drift == "Directional")
    return 0 if spec.one_row else (rows + given["slot_rows"]) * width + extra


class Data:
    """A *whole* row has every output. An *ordinary* step is one whole, valid row of weight 1 in every lane."""

    # Set by `read` and `read_ordinary`.
    used: Value  # How many of the step's rows will be learned from.
    rate: Value  # The step's λ, unless a rule chooses it.
    elapsed: Value
    squares: Value  # The last row's ‖x‖².
    present: Value  # The lanes that the mask leaves in.

    def __init__(self, group: Group, given: Arguments, owned: Value, means: Array | None, place: Value) -> None:
        """`place` is the group's first column of the results."""
        spec = group.spec
        self.group, self.given, self.owned, self.means = group, given, owned, means
        self.rows: Any = 1 if spec.one_row else given["rows"]
        self.slot_rows: Any = 1 if spec.one_row else given["slot_rows"]
        # This step's rows come first, then those that leave a window, and then scratch room.
        self.width = _width(spec)
        self.tiles = group.work.tile(2 * self.width) if spec.one_row else group.work.extra
        self.scratch = self.row(self.rows + self.slot_rows)
        self.quadratic = spec.rows == "quadratic"
        self.prediction = group.work.local(spec.m)
        self.likelihood = Likelihood(spec.likelihood, spec.m, spec.limits.eps, group.work) if spec.likelihood else None
        self.only = (group.work.local(spec.m), group.work.local(1)) if spec.one_row else None
        self.base_rate = maximum(group.field("rate")[0], spec.limits.eps)
        # The estimators that share a row of data read the same one.
        self.place, self.column, self.columns = place, place, given["size"]
        if spec.shared:
            self.column, self.columns = group.first // given["share"], given["size"] // given["share"]
        self.lags = None if spec.lags is None else Lags(group, given)

    def row(self, r: Any) -> Tile:
        return self.tiles + r * self.width

    def errors(self, r: Any) -> Tile:
        return self.only[0] if self.only else self.row(r) + (self.group.n + self.group.m)

    def weight(self, r: Any) -> Tile:
        return self.only[1] if self.only else self.errors(r) + self.group.m

    def unit(self, r: Any) -> Value | None:
        """What multiplies the intercept in row r. None means 1."""
        return self.weight(r)[1] if self.group.spec.rows == "mixed" else real(0) if self.quadratic else None

    def input(self, name: str, time: Any, size: Any, kind: Any = None) -> Records:
        first = (time * self.columns + self.column) * size
        return Records.at(self.given[name], first, 0 if self.group.spec.shared else size, kind)

    def output(self, name: str, time: Value, size: Any) -> Records:
        return Records.at(self.given[name], (time * self.given["size"] + self.place) * size, size)

    def read_ordinary(self, time: Value) -> Value:
        """`read`, if the step is ordinary. Returns the lanes where it is."""
        n, m, row, errors = self.group.n, self.group.m, self.row(0), self.errors(0)
        self._prefetch(time)
        self._predict(time, 0)
        for k in span(m):
            errors[k] = row[n + k] - self.prediction[k]
        self._report(time, 0)
        self.weight(0)[0] = self.used = real(1)
        self.rate, self.elapsed, self.group.active = self.base_rate, real(1), flag(True)
        self.present = flag(True)
        size = total(lambda k: row[n + k] * row[n + k] + errors[k] * errors[k], m) + self.squares
        ordinary = size < self.group.limits.largest / 2
        return ordinary if self.lags is None else ordinary & ~self.lags.paused()

    def predict_blocks(self, time: Value, block: Block) -> None:
        """Write xθ for all the rows to the output, where `read` will find it."""
        n, m = self.group.n, self.group.m
        for first, count in pieces_of(0, self.rows, block.size):
            for r in span(count):
                block.load(r, self.input("x", time, self.rows * n) + (first + r) * n, self.means)
            block.predict(count, Matrix(self.output("prediction", time, self.rows * m) + first * m, m))

    def read(self, time: Value) -> None:
        """Predict and screen each row, and zero those that will not be used."""
        group, mixed = self.group, self.group.spec.rows == "mixed"
        self.present, self.rate = self._settings(time)
        present = self.present
        if group.spec.one_row and not in_place():
            self._prefetch(time)
        gaps = group.spec.gaps
        active, used, wholes = Variable(present if gaps else flag(False)), Variable(real(0)), Variable(integer(0))
        for r in span(self.rows):
            weight = self._given_weight(time, r)
            self._predict(time, r)
            missing = self._missing(r) if gaps or self.lags else flag(False)
            if self.lags is not None:  # Time passes from the first row on, and only if missing rows are gaps.
                present = present & (~missing | (group.steps > 0) if gaps else ~missing)
                active.value = present if gaps else flag(False)
                weight = select(self.lags.paused(), 0, weight)
                for k in span(group.m):
                    self.prediction[k] = select(self.present, self.prediction[k], math.nan)
            valid, whole = self._screen(r, weight)
            self._report(time, r)
            group.count(Count.SKIPPED, present & ~(whole | missing))
            if group.m > 1:
                group.count(Count.PARTIAL, present & valid & ~whole)
            valid &= present
            keep = valid & (weight > 0)
            self._zero(r, keep)
            self.weight(r)[0] = select(keep, weight, 0)
            active.value |= valid
            used.value += select(keep, 1, 0)
            if mixed:
                self.weight(r)[1] = select(valid, 1, 0)
                wholes.value += select(present & whole, integer(1), 0)
        if mixed:
            semidefinite = self._factor(time)
            group.count(Count.SKIPPED, ~semidefinite, wholes.value)
            active.value, used.value = (
                present if gaps else active.value & semidefinite,
                select(semidefinite, used.value, 0),
            )
        group.active, self.used = active.value, used.value

    def _settings(self, time: Value) -> tuple[Value, Value]:
        """The lanes that the mask leaves in, and λ. It also sets `elapsed`."""
        present, rate = Variable(self.owned), Variable(self.base_rate)
        with when(self.given["mask"] != 0):
            present.value &= self.input("mask", time, 1, I8)[0] != 0
        with when(self.given["rate"] != 0):
            rate.value = maximum(self.input("rate", time, 1)[0], self.group.limits.eps)
        elapsed = Variable(real(1))
        if self.group.spec.drift == "RandomWalk":
            with when(self.given["elapsed"] != 0):
                elapsed.value = self.input("elapsed", time, 1)[0]
        self.elapsed = elapsed.value
        return present.value, rate.value

    def _missing(self, r: Any) -> Value:
        """Whether row r has NaN in x, or in all of y."""
        known = Variable(flag(False))
        for k in span(self.group.m):
            known.value |= abs(self.row(r)[self.group.n + k]) >= 0
        return ~(known.value & (self.squares >= 0))

    def _given_weight(self, time: Value, r: Any) -> Value:
        """Row r's, which under a matrix Γ is on its diagonal."""
        weight, mixed = Variable(real(1)), self.group.spec.rows == "mixed"
        with when(self.given["weight"] != 0):
            stride = self.rows if mixed else 1
            weight.value = self.input("weight", time, self.rows * stride)[r * (stride + mixed)]
        return weight.value

    def _zero(self, r: Any, keep: Value) -> None:
        with when(~keep):
            fence()
            for tile, count in ((self.row(r), self.group.n + self.group.m), (self.errors(r), self.group.m)):
                for i in span(count):
                    tile[i] = select(keep, tile[i], 0)
            fence()

    def _factor(self, time: Value) -> Value:
        """Factor Γ over the valid rows. Returns the lanes where it is semidefinite, and leaves the others no weight."""
        p, gamma = self.rows, self.input("weight", time, self.rows * self.rows)
        matrix = self.scratch + p * p
        for r in span(p):
            for s in span(p):
                matrix[r * p + s] = select(self.weight(r)[1] * self.weight(s)[1] > 0, gamma[r * p + s], 0)
        semidefinite = unit_rows(matrix, p, self.scratch, matrix + p * p, self.group.limits.eps)
        for r in span(p):
            for k in span(self.group.m + 1):  # The weight follows the errors.
                self.errors(r)[k] = select(semidefinite, self.errors(r)[k], 0)
        return semidefinite

    def mix(self) -> None:
        """Replace the rows by mixtures of weight 1 that have the same cost under Γ."""
        p, size = self.rows, self.group.n + self.group.m
        mixtures = self.scratch + p * p
        for i in span(p * (size + 1)):
            mixtures[i] = real(0)
        for r in span(p):
            root = sqrt(self.weight(r)[0])
            for k in span(p):
                share, mixture = self.scratch[k * p + r] * root, mixtures + k * (size + 1)
                for i in span(size):
                    mixture[i] += share * self.row(r)[i]
                mixture[size] += share
        for k in span(p):
            mixture = mixtures + k * (size + 1)
            for i in span(size):
                self.row(k)[i] = mixture[i]
            self.weight(k)[0], self.weight(k)[1] = select(self.group.active, 1, 0), mixture[size]

    @property
    def _given_features(self) -> int:
        return self.group.n if self.lags is None else max(1, self.lags.layout.inputs)

    def _prefetch(self, time: Value) -> None:
        """A group's rows lie a whole fleet apart in time, so say which come next."""
        group, steps = self.group, self.given["steps"]
        # After a group's last step comes the next group's first.
        wraps = select(steps == 1, AHEAD, select(time + AHEAD < steps, integer(0), 1))
        ahead, lanes = time + AHEAD - wraps * steps, group_size() * (not group.spec.shared)
        for name, size in (("x", self._given_features), ("y", group.m)):
            (self.input(name, ahead, size) + wraps * (lanes * size)).prefetch(max(lanes, 1) * size)
        for name in ("prediction", "error"):
            (self.output(name, ahead, group.m) + wraps * (group_size() * group.m)).prefetch(group_size() * group.m)

    def _predict(self, time: Value, r: Any) -> None:
        """Load row r, and set `prediction` and `squares`."""
        group, n, m, means = self.group, self.group.n, self.group.m, self.means
        row, prediction, squares = self.row(r), self.prediction, Variable(real(0))
        for k in span(m):
            prediction[k] = real(0) if means is None else means[1 + n + k]

        def take(i: Any, x: Value) -> None:
            row[i] = x
            squares.value += x * x
            x = x if means is None else x - means[1 + i]
            for k in along(m):
                prediction[k] += x * group.theta[i * m + k]

        x = self.input("x", time, self.rows * self._given_features) + r * n
        y = self.input("y", time, self.rows * m) + r * m
        if self.lags is not None:
            self.lags.read(y, x, take)
        elif group.spec.block:
            product = self.output("prediction", time, self.rows * m) + r * m
            for i in along(n):
                row[i] = x[i]
            for k in along(m):
                prediction[k] += product[k]
            squares.value = total_along(lambda i: row[i] * row[i], n)
        else:
            x.read(n, take)
        y.read(m, (row + n).__setitem__)
        self.squares = squares.value

    def _screen(self, r: Any, weight: Value) -> tuple[Value, Value]:
        """Set row r's errors. Returns whether it is valid, and whether it is whole too."""
        n, row, largest = self.group.n, self.row(r), self.group.limits.largest
        expected = self.prediction if self.likelihood is None else self.likelihood.mean(self.prediction)
        size, squared_error = Variable(self.squares), Variable(real(0))
        any_seen, all_seen = Variable(flag(False)), Variable(flag(True))
        for k in span(self.group.m):
            y = row[n + k]
            seen = abs(y) < math.inf
            size.value += select(seen, y * y, 0)
            any_seen.value |= seen
            all_seen.value &= seen
            row[n + k], error = select(seen, y, expected[k]), select(seen, y - expected[k], 0)
            squared_error.value += error * error
            # A probability is finite even where its logit is not.
            self.errors(r)[k] = select(
                abs(error if self.likelihood is None else self.prediction[k]) < math.inf, error, 0
            )
        in_range = (size.value * maximum(weight, 1) < largest) & (squared_error.value < largest)
        valid = any_seen.value & (weight >= 0) & in_range
        return valid, valid & all_seen.value

    def _report(self, time: Value, r: Any) -> None:
        m = self.group.m
        for name, tile in (("prediction", self.prediction), ("error", self.errors(r))):
            (self.output(name, time, self.rows * m) + r * m).write(m, tile.__getitem__)

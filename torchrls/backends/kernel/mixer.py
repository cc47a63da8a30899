"""`mixing.mix` in the vector language, with an ensemble in each lane. `core/weighing.py` has the maths."""

import math
from typing import Any

from ... import likelihood
from ...core import weighing
from ...core.weighing import ANCHOR_MEMORY, BEHIND, HANDICAP, JUMP, MEMORY, RECENT, SHARPNESS, STALE, STRAY, TINY
from ..jit.assembly import I8
from ..jit.control import Variable, loop, span, total, when
from ..jit.memory import Array, Records, assign
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import Value, finite, group_size, minimum, real, select
from .likelihood import Likelihood
from .spec import MixSpec

# The names are those of a step's kernel, which can end with this. The layer, `weight` and `mask` may be zero.
ARGUMENTS = (
    *("steps", "size", "rows", "rates", "loss", "scales", "layer", "layer_bias"),
    *("x", "y", "prediction", "error", "weight", "mask", "mixed", "mixed_error", "mixed_rate"),
)


def mix(spec: MixSpec, given: Arguments, task: Task, rates: Records) -> None:
    mixer = _Mixer(spec, given, task)
    states = [(Records.at(given[name], task.first * size, size), tile, size) for name, tile, size in mixer.state]
    for records, tile, size in states:
        records.read(size, tile.__setitem__)
    for time in loop(0, given["steps"]):
        mixer.step(time * given["size"] + task.first, rates)
    for records, tile, size in states:
        records.write(size, tile.__getitem__)


class _Mixer:
    def __init__(self, spec: MixSpec, given: Arguments, task: Task) -> None:
        self.spec, self.given, self.work, self.owned = spec, given, task.work, task.owned
        self.rule, self.m = spec.weighing, spec.m
        self.count = self.rule.candidates + (self.rule.frozen is not None)
        self.rows: Any = 1 if spec.one_row else given["rows"]
        self.loss, self.merit, self.added = (task.work.tile(self.count) for _ in range(3))
        self.scales, self.blend, self.anchor = task.work.tile(3), task.work.local(spec.m), task.work.local(spec.m)
        self.state = ("loss", self.loss, self.count), ("scales", self.scales, 3)

    def _records(self, name: str, size: Any, kind: Any = None) -> Records:
        return Records.at(self.given[name], self.column * size, size, kind)

    def _of(self, name: str, k: Any, r: Any) -> Records:
        """Candidate k's predictions or errors in row r."""
        return self._records(name, self.rule.candidates * self.rows * self.m) + (k * self.rows + r) * self.m

    def _least(self, array: Array) -> Value:
        least = Variable(array[0])
        for k in span(1, self.count):
            least.value = minimum(array[k], least.value)
        return least.value

    def step(self, column: Value, rates: Records) -> None:
        self.column, least, candidates = column, self._least(self.loss), self.rule.candidates
        for name in ("prediction", "error"):
            ahead = self._of(name, 0, 0) + self.given["size"] * candidates * self.rows * self.m
            ahead.prefetch(group_size() * candidates)
        for k in span(self.count):
            merit = (least + TINY) / (self.loss[k] + TINY)
            for _ in range(SHARPNESS.bit_length() - 1):
                merit = merit * merit
            self.merit[k], self.added[k] = merit, real(0)
        rate = total(lambda k: self.merit[k] * rates[k], candidates)
        rate = rate if self.rule.frozen is None else rate + self.merit[candidates]
        self._records("mixed_rate", 1)[0] = rate / total(self.merit.__getitem__, self.count)
        mass, used, anchors_error = (Variable(real(0)) for _ in range(3))
        for r in span(self.rows):
            counted = self._counted(r)
            mass.value, used.value = mass.value + counted, used.value + select(counted > 0, 1, 0)
            if self.rule.anchors:
                anchors_error.value += counted * self._find_anchor(r)
            self._mix_row(r, counted)
        self._score(least, anchors_error.value / mass.value, used.value)

    def _counted(self, r: Any) -> Value:
        counted = Variable(real(1))
        with when(self.given["weight"] != 0):
            own = self._records("weight", self.rows)[r]
            counted.value = select((own > 0) & (own < math.inf), own, 0)
        with when(self.given["mask"] != 0):
            counted.value = select(self._records("mask", 1, I8)[0] != 0, counted.value, 0)
        return counted.value

    def _find_anchor(self, r: Any) -> Value:
        """Set the anchor's prediction, and return its squared error."""
        anchors, squares = self.rule.anchors, Variable(real(0))
        scale = 1 / sum((self.merit[k] for k in anchors), real(0))
        for j in span(self.m):
            self.anchor[j], error = (
                sum((self.merit[k] * self._of(name, k, r)[j] for k in anchors), real(0)) * scale
                for name in ("prediction", "error")
            )
            squares.value += error * error
        return squares.value

    def _mix_row(self, r: Any, counted: Value) -> None:
        m, blend, merits = self.m, self.blend, Variable(real(0))
        limit = select(self.scales[1] > 0, STRAY * self.scales[1], math.inf)

        def include(k: Any, prediction: Array, error: Array, counted: Value) -> None:
            merit = self.merit[k]
            if self.rule.anchors:
                distance = total(lambda j: (prediction[j] - self.anchor[j]) * (prediction[j] - self.anchor[j]), m)
                if not (isinstance(k, int) and k in self.rule.anchors):
                    strays = distance > limit
                    for anchor in () if isinstance(k, int) else self.rule.anchors:
                        strays &= k != anchor
                    merit = select(strays, 0, merit)
            merits.value += merit
            for j in span(m):
                blend[j] += merit * prediction[j]
            self.added[k] += counted * total(lambda j: error[j] * error[j], m)

        for j in span(m):
            blend[j] = real(0)
        for k in span(self.rule.candidates):
            include(k, self._of("prediction", k, r), self._of("error", k, r), counted)
        y, mixed, errors = (self._records(name, self.rows * m) + r * m for name in ("y", "mixed", "mixed_error"))
        if self.rule.frozen is not None:
            include(self.rule.candidates, *self._frozen(r, y), counted * self.rule.frozen)
        for j in span(m):
            mixed[j] = value = blend[j] / merits.value
            errors[j] = finite(y[j] - value)

    def _frozen(self, r: Any, y: Records) -> tuple[Array, Array]:
        """The frozen layer's predictions and errors."""
        spec, n, m, prediction, error = self.spec, self.spec.n, self.m, self.work.tile(self.m), self.work.tile(self.m)
        x, layer = self._records("x", self.rows * n) + r * n, Records.at(self.given["layer"], 0, 0)
        for j in span(m):
            prediction[j] = real(0)
        with when(self.given["layer_bias"] != 0):
            Records.at(self.given["layer_bias"], 0, 0).read(m, prediction.__setitem__)
        for i in loop(0, n):
            own = x[i]
            for j in span(m):
                prediction[j] += own * layer[i * m + j]
        expected = (
            Likelihood(spec.likelihood, m, spec.eps, self.work).mean(prediction) if spec.likelihood else prediction
        )
        for j in span(m):
            error[j] = select(abs(prediction[j]) < math.inf, finite(y[j] - expected[j]), 0)
        return prediction, error

    def _score(self, least: Value, anchors_error: Value, used: Value) -> None:
        loss, added, scales = self.loss, self.added, self.scales
        everything = total(added.__getitem__, self.count)
        counts = self.owned & (everything > 0) & (everything < self.rule.largest)
        if self.rule.bounded:
            for k in span(self.count):
                assign(loss, k, MEMORY * loss[k] + added[k], counts)
            return
        with when(young := counts & (scales[2] < self.rule.young)):
            for k in self.rule.handicapped:
                added[k] *= select(young, HANDICAP, 1)
            assign(scales, 2, minimum(scales[2] + used, self.rule.young), young)
        best, leaders = self._least(added), Variable(real(0))
        shrink = select((least > 0) & (best > JUMP * least), JUMP * least / best, 1)
        for back in span(self.count):  # Of equal leaders, the first counts.
            k = self.count - 1 - back
            leaders.value = select(loss[k] == least, added[k], leaders.value)
            added[k] = MEMORY * loss[k] + added[k] * shrink
        recent, least = RECENT * scales[0] + leaders.value * shrink, self._least(added)
        shrink = select((least > STALE * recent) & (recent > 0), STALE * recent / least, 1)
        for k in span(self.count):
            assign(loss, k, minimum(added[k], BEHIND * (least + TINY)) * shrink, counts)
        assign(scales, 0, recent, counts)
        if self.rule.anchors:
            reach = ANCHOR_MEMORY * scales[1] + (1 - ANCHOR_MEMORY) * minimum(anchors_error, STRAY * scales[1])
            assign(scales, 1, select(scales[1] > 0, reach, anchors_error), counts)


def _write(spec: MixSpec, given: Arguments, task: Task) -> None:
    mix(spec, given, task, Records.at(given["rates"], 0, 0))


PROGRAM = Program(ARGUMENTS, _write, lambda spec, given: 0, (__package__, weighing.__name__, likelihood.__name__))

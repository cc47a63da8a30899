"""`mixing.mix` in the vector language, with an ensemble in each lane."""

import math
from typing import Any

from ...core import weighing
from ...core.weighing import MEMORY, SHARPNESS, TINY
from ..jit.control import Variable, loop, span, when
from ..jit.memory import Records, Tile, Workspace, assign
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import I8, Value, group_size, minimum, real, select
from .spec import MixSpec

# The names are those of a step's kernel, which can end with this. `weight` and `mask` may be zero.
ARGUMENTS = (
    *("steps", "size", "rows", "loss", "rates"),
    *("prediction", "error", "weight", "mask", "y", "mixed", "mixed_error", "mixed_rate"),
)


def scratch_entries(spec: MixSpec, given: Arguments) -> Any:
    return 2 * given["rows"] * spec.m


def mix(spec: MixSpec, given: Arguments, task: Task, rates: Records) -> None:
    loss = task.work.tile(spec.candidates)
    losses = Records.at(given["loss"], task.first * spec.candidates, spec.candidates)
    losses.read(spec.candidates, loss.__setitem__)
    for time in loop(0, given["steps"]):
        _step(spec, given, task.work, time * given["size"] + task.first, task.owned, loss, rates)
    losses.write(spec.candidates, loss.__getitem__)


def _step(
    spec: MixSpec, given: Arguments, work: Workspace, column: Value, owned: Value, loss: Tile, rates: Records
) -> None:
    count, m, added = spec.candidates, spec.m, work.tile(spec.candidates)
    rows: Any = 1 if spec.one_row else given["rows"]
    entries = rows * m
    blend, weight = (work.local(m), work.local(m)) if spec.one_row else (work.extra, work.extra + entries)

    def records(name: str, size: Any, kind: Any = None) -> Records:
        return Records.at(given[name], column * size, size, kind)

    for name in ("prediction", "error"):
        ahead = records(name, count * entries) + given["size"] * count * entries
        ahead.prefetch(group_size() * count)
    least, merits, rate, total = Variable(real(math.inf)), Variable(real(0)), Variable(real(0)), Variable(real(0))
    for k in span(count):
        least.value = minimum(loss[k], least.value)
    for r in span(rows):
        counted = Variable(real(1))
        with when(given["weight"] != 0):
            own = records("weight", rows)[r]
            counted.value = select((own > 0) & (own < math.inf), own, 0)
        with when(given["mask"] != 0):
            counted.value = select(records("mask", 1, I8)[0] != 0, counted.value, 0)
        for k in span(m):
            blend[r * m + k], weight[r * m + k] = real(0), counted.value
    for k in span(count):
        merit, squares = (least.value + TINY) / (loss[k] + TINY), Variable(real(0))
        for _ in range(SHARPNESS.bit_length() - 1):
            merit = merit * merit
        merits.value += merit
        rate.value += merit * rates[k]
        for e in span(entries):
            error = records("error", count * entries)[k * entries + e]
            blend[e] += merit * records("prediction", count * entries)[k * entries + e]
            squares.value += weight[e] * (error * error)
        added[k] = squares.value
        total.value += squares.value

    records("mixed_rate", 1)[0] = rate.value / merits.value
    for e in span(entries):
        records("mixed", entries)[e] = mixed = blend[e] / merits.value
        error = records("y", entries)[e] - mixed
        records("mixed_error", entries)[e] = select(abs(error) < math.inf, error, 0)
    for k in span(count):
        assign(loss, k, MEMORY * loss[k] + added[k], owned & (total.value > 0) & (total.value < spec.largest))


def _write(spec: MixSpec, given: Arguments, task: Task) -> None:
    mix(spec, given, task, Records.at(given["rates"], 0, 0))


PROGRAM = Program(ARGUMENTS, _write, scratch_entries, (__name__, weighing.__name__))

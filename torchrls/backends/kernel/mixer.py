"""`mixing.mix` in the vector language, with an ensemble in each lane."""

import math
from typing import Any, NamedTuple

from ..jit.control import Variable, loop, span, when
from ..jit.memory import Records, Tile, Workspace, assign
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import Value, group_size, minimum, real, select

# `counted` and `y` may be zero. With `y`, the mixture's `error` is written too.
ARGUMENTS = (
    *("steps", "size", "entries", "loss", "rates"),
    *("predictions", "errors", "counted", "y", "mixed", "error", "rate"),
)


class MixSpec(NamedTuple):
    candidates: int
    one_entry: bool
    largest: float
    memory: float
    sharpness: int
    tiny: float


def _write(spec: MixSpec, given: Arguments, task: Task) -> None:
    loss = task.work.tile(spec.candidates)
    losses = Records.at(given["loss"], task.first * spec.candidates, spec.candidates)
    losses.read(spec.candidates, loss.__setitem__)
    for time in loop(0, given["steps"]):
        _step(spec, given, task.work, time * given["size"] + task.first, task.owned, loss)
    losses.write(spec.candidates, loss.__getitem__)


def _step(spec: MixSpec, given: Arguments, work: Workspace, row: Value, owned: Value, loss: Tile) -> None:
    count, added = spec.candidates, work.tile(spec.candidates)
    entries: Any = 1 if spec.one_entry else given["entries"]
    blend, weight = (work.local(1), work.local(1)) if spec.one_entry else (work.extra, work.extra + entries)

    def records(name: str, size: Any) -> Records:
        return Records.at(given[name], row * size, size)

    for name in ("predictions", "errors"):
        ahead = records(name, count * entries) + given["size"] * count * entries
        ahead.prefetch(group_size() * count)
    least, merits, rate, total = Variable(real(math.inf)), Variable(real(0)), Variable(real(0)), Variable(real(0))
    for k in span(count):
        least.value = minimum(loss[k], least.value)
    for e in span(entries):
        blend[e], weight[e] = real(0), real(1)
        with when(given["counted"] != 0):
            weight[e] = records("counted", entries)[e]
    for k in span(count):
        merit, squares = (least.value + spec.tiny) / (loss[k] + spec.tiny), Variable(real(0))
        for _ in range(spec.sharpness.bit_length() - 1):
            merit = merit * merit
        merits.value += merit
        rate.value += merit * Records.at(given["rates"], k, 0)[0]
        for e in span(entries):
            error = records("errors", count * entries)[k * entries + e]
            blend[e] += merit * records("predictions", count * entries)[k * entries + e]
            squares.value += weight[e] * (error * error)
        added[k] = squares.value
        total.value += squares.value

    records("rate", 1)[0] = rate.value / merits.value
    for e in span(entries):
        records("mixed", entries)[e] = mixed = blend[e] / merits.value
        with when(given["y"] != 0):
            error = records("y", entries)[e] - mixed
            records("error", entries)[e] = select(abs(error) < math.inf, error, 0)
    for k in span(count):
        assign(loss, k, spec.memory * loss[k] + added[k], owned & (total.value > 0) & (total.value < spec.largest))


PROGRAM = Program(ARGUMENTS, _write, lambda spec, given: 2 * given["entries"], (__name__,))

"""`mixing.mix` in the vector language, with an ensemble in each lane."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .compiler import begin
from .memory import Records, Tile, Workspace, assign
from .schedule import groups, reporting
from .simd import Value, Variable, loop, minimum, real, select, span, when

# `counted` and `y` may be zero. With `y`, the mixture's `error` is written too.
ARGUMENTS = (
    *("queue", "steps", "size", "entries", "loss", "rates"),
    *("predictions", "errors", "counted", "y", "mixed", "error", "rate"),
)


class Spec(NamedTuple):
    candidates: int
    one_entry: bool
    lanes: int
    bits: int
    largest: float
    memory: float
    sharpness: int
    tiny: float

    @property
    def long_loops(self) -> bool:
        return self.lanes == 1 and not self.one_entry


def emit(builder: Any, spec: Spec, given: dict[str, Value]) -> Value:
    begin(builder, spec.lanes, spec.bits, 32 * spec.one_entry)
    work = Workspace(2 * given["entries"], spec.lanes * spec.bits // 8)
    with reporting(work, given["queue"]) as result:
        for first, owned in groups(given["size"], given["queue"]):
            loss = work.tile(spec.candidates)
            losses = Records.at(given["loss"], first * spec.candidates, spec.candidates)
            losses.read(spec.candidates, loss.__setitem__)
            for time in loop(0, given["steps"]):
                _step(spec, given, work, time * given["size"] + first, owned, loss)
            losses.write(spec.candidates, loss.__getitem__)
    return result.value


def _step(spec: Spec, given: dict[str, Value], work: Workspace, row: Value, owned: Value, loss: Tile) -> None:
    count, added = spec.candidates, work.tile(spec.candidates)
    entries: Any = 1 if spec.one_entry else given["entries"]
    blend, weight = (work.local(1), work.local(1)) if spec.one_entry else (work.extra, work.extra + entries)

    def records(name: str, size: Any) -> Records:
        return Records.at(given[name], row * size, size)

    for name in ("predictions", "errors"):
        ahead = records(name, count * entries) + given["size"] * count * entries
        ahead.prefetch(min(1024, spec.lanes * count * spec.bits // 8))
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

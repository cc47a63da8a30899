"""The kernel: for each group of estimators, load the state, take every step, and store it."""

from __future__ import annotations

import math
from typing import Any

from ..._state import Count, Gauge
from .compiler import begin
from .covariance import Covariance
from .drift import RandomWalk, forget_by_direction
from .factor import Factor
from .feed import Feed, room
from .group import Group
from .ledger import Ledger
from .memory import Array, Workspace
from .parts import Huber, Resetting, TwoWindows
from .penalty import Penalty
from .schedule import groups, reporting
from .simd import (
    I64,
    Value,
    Variable,
    every,
    fence,
    integer,
    maximum,
    rarely,
    real,
    repeat,
    select,
    span,
    total,
    when,
)
from .spec import Spec
from .window import Window


def emit(builder: Any, spec: Spec, given: dict[str, Value]) -> Value:
    unrolled = 16 if spec.lanes > 1 and spec.form == "covariance" else 8
    begin(builder, spec.lanes, spec.bits, spec.n + 4 if spec.n <= unrolled else 4)
    work = Workspace(room(spec, given), spec.lanes * spec.bits // 8)
    with reporting(work, given["queue"]) as result:
        for first, owned in groups(given["size"], given["queue"]):
            group = Group(spec, given["table"], work, first, result)
            Steps(group, given, owned).run()
            for close in group.closing:
                close()
    return result.value


class Steps:
    """One group's state, and the phases of a step in the order that `reference.step` takes them."""

    def __init__(self, group: Group, given: dict[str, Value], owned: Value) -> None:
        spec, n, m = group.spec, group.n, group.m
        self.group, self.given, self.spec = group, given, spec
        self.steps = Variable(group.field("steps", 1, I64)[0])
        group.closing.append(lambda: group.field("steps", 1, I64).__setitem__(0, self.steps.value))
        self.ledger = Ledger(group)
        self.feed = feed = Feed(group, given, owned, self.ledger.means)
        self.form: Covariance | Factor
        if spec.form == "covariance":
            self.form = Covariance(group)
        else:
            energy = self.ledger.energy if spec.diffuse else None
            self.form = Factor(group, group.held("factor", n * n), group.held("rotated", n * m), energy)
        self.walk = RandomWalk(group, self.form) if spec.drift == "RandomWalk" else None
        self.rule = TwoWindows(group) if spec.rule else None
        self.huber = Huber(group) if spec.robust else None
        self.resetting = Resetting(group, feed.base_rate) if spec.resetting else None
        self.penalty = Penalty(group, feed) if spec.reads_prior else None
        self.window = Window(group, feed) if spec.window else None

    def run(self) -> None:
        time, end = Variable(integer(0), spread=False), self.given["steps"]
        for _ in repeat(lambda: time.value < end):
            if self.spec.cruises:
                self.cruise(time)
            with when(time.value < end):
                self.group.steps = self.steps.value
                fence()
                self.feed.read(time.value)
                self.take(time.value)
                self.steps.value = select(self.group.active, self.steps.value + 1, self.steps.value)
                self.record(time.value)
                time.value += 1

    def cruise(self, time: Variable) -> None:
        """Take steps for as long as every lane has a good row, and the same count of steps if a part reads it.

        The phases are written out again with those facts as constants, so masks fold away and rings need one index.
        """
        given, start, steps = self.given, time.value, self.steps.value
        common = Value(steps.lane(0)) if self.spec.counts_steps else steps
        bare = (given["weight"] | given["mask"] | given["rate"] | given["theta"] | given["P"]) == 0
        with when(bare & every(self.feed.owned & (steps == common))):
            for _ in repeat(lambda: time.value < given["steps"], lambda: every(self.feed.glance(time.value))):
                self.group.steps = common + (time.value - start)
                self.take(time.value)
                time.value += 1
            self.steps.value = steps + (time.value - start)

    def take(self, time: Value) -> None:
        """Take a step whose rows have been read."""
        feed, ledger = self.feed, self.ledger
        fence()
        self.choose_rate(time)
        ledger.compare(feed)
        if self.spec.rows == "mixed":
            feed.mix()
        if self.window is not None:
            self.window.keep_estimate()
            self.window.begin(time, self.resetting)
        if self.penalty is not None and self.spec.center_moves:
            self.penalty.choose_center(time)
        if self.walk is not None:
            self.walk.apply(ledger.means)
        excitation = ledger.centre(feed, self.walk.Q if self.walk else None)
        ledger.age(excitation, real(0) if feed.quadratic else feed.used)
        self.absorb()
        self.regularize(time)
        self.finish()

    def choose_rate(self, time: Value) -> None:
        group, feed, m, rate = self.group, self.feed, self.group.m, self.feed.rate
        if self.huber is not None:
            self.huber.weigh(feed.rows, feed.errors, feed.weight)
        if self.rule is not None:
            if self.rule.pooled:
                squares = total(lambda r: total(lambda k: feed.errors(r)[k] * feed.errors(r)[k], m), feed.rows)
                self.rule.entry[0] = squares / (m * maximum(feed.used, 1))
            else:
                for r in span(feed.rows):
                    for k in span(m):
                        self.rule.entry[r * m + k] = feed.errors(r)[k]
            rate = select(self.given["rate"] != 0, rate, maximum(self.rule.choose(), group.limits.eps))
            group.count(Count.EVENTS, group.active & (rate < 1))
        group.rate = select(group.active, rate, 1)
        if self.rule is not None:
            feed.output("forgetting", time, 1)[0] = group.rate

    def absorb(self) -> None:
        group, form, feed, energy = self.group, self.form, self.feed, self.ledger.energy
        if self.spec.drift is None:
            form.forget(group.rate)
        elif self.walk is None:
            forget_by_direction(group, form, feed)
        if isinstance(form, Covariance):
            if self.window is None:
                group.count(Count.GUARDED, form.guard(energy))
            else:
                self.window.watch(form.inflation(energy))
        if self.resetting is not None:
            self.resetting.apply(form)
        known: Array | None = feed.errors(0) if self.spec.one_row and self.huber is None else None
        for r in span(feed.rows):
            form.add(feed.row(r), feed.weight(r)[0], self.ledger.surprise, known)

    def regularize(self, time: Value) -> None:
        """Change R and the centre, and add a quadratic's linear term."""
        group, form, window, penalty, gauges = self.group, self.form, self.window, self.penalty, self.ledger.gauges
        if penalty is not None and (self.spec.regularization or self.spec.penalty):
            left = penalty.change(form, gauges[Gauge.PRIOR], time)
            if window is None:
                group.count(Count.STARVED, ~(left > group.limits.margin))
            else:
                window.watch_removal(left)
        if penalty is not None and self.spec.center_moves:
            penalty.move_center(form, gauges[Gauge.PRIOR])
        if self.feed.quadratic:
            force = self.feed.input("force", time, group.n * group.m)
            group.pull(form, lambda i: select(group.active, force[i], 0))

    def finish(self) -> None:
        """Slide the window, and leave θ solved."""
        group, form, window, penalty, ledger = self.group, self.form, self.window, self.penalty, self.ledger
        if window is not None:
            window.leave(form, ledger.means)
        ceiling = select(ledger.gauges[Gauge.DISCOUNT] < 1, group.limits.ceiling, group.limits.calm_ceiling)
        if isinstance(form, Factor):
            ceiling = select(group.steps < 2 * group.n, math.inf, ceiling)
            if window is None:
                group.count(Count.GUARDED, form.guard(ledger.energy, ceiling, group.active))
            form.solve(group.active)
        if window is not None and penalty is not None:
            guarded = window.settle(form, ledger.means, ledger.energy, penalty, ledger.gauges, ceiling)
            group.count(Count.GUARDED, guarded)
        if penalty is not None and self.spec.center:
            penalty.remember()

    def record(self, time: Value) -> None:
        n, size, output = self.group.n, self.group.n * self.group.m, self.feed.output
        with rarely(self.given["theta"] != 0):
            output("theta", time, size).write(size, self.group.theta.__getitem__)
        with rarely(self.given["P"] != 0):
            if isinstance(self.form, Covariance):
                self.form.write(output("P", time, n * n))
            else:
                output("P", time, n * n).write(n * n, self.form.U.__getitem__)

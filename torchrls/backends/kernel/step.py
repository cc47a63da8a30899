"""The kernel: for each group of estimators, load the state, take every step, and store it."""

import math
from typing import Any

from ... import forgetting, likelihood, robust
from ...core import delays, review, rows, seal, state, tracking, weighing
from ...core.state import Count, Gauge
from ...tensors import linalg
from ..jit.assembly import I64
from ..jit.control import Variable, barrier, fence, loop, rarely, repeat, span, total, when
from ..jit.memory import Records, along, table_entry
from ..jit.products import Matrix, pieces_of
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import Value, every, first_lane, group_size, integer, maximum, real, select, to_real
from .blocks import Block, CovarianceBlock, FactorBlock
from .covariance import Covariance
from .data import Data, scratch_entries
from .drift import RandomWalk, forget_by_direction
from .factor import Factor
from .group import Group
from .huber import Huber
from .likelihood import Likelihood
from .mixer import mix
from .parts import Resetting, TwoWindows
from .penalty import Penalty
from .review import ask_for_review
from .routing import routed_steps
from .spec import ARGUMENTS, FIELDS, Spec
from .statistics import Statistics
from .summary import Recorder
from .window import Window


def write(spec: Spec, given: Arguments, task: Task) -> None:
    places = routed_steps(spec, given, task) if spec.routed else [(task.first, task.first)]
    for place, first in places:
        group = Group(spec, given["table"], task._replace(first=first))
        Steps(group, given | {"steps": integer(1)} if spec.routed else given, task.owned, place).run()
        for close in group.closing:
            close()
    if spec.mix is not None:
        barrier()
        count = spec.mix.weighing.candidates
        rates = Records.at(table_entry(given["table"], 2 * FIELDS.index("rate")), task.first, 0)
        with when(task.first % count == 0):
            mix(spec.mix, given | {"size": given["size"] // count}, task._replace(first=task.first // count), rates)


class Steps:
    """One group's state, and the phases of a step. They compute what `reference.step` does."""

    def __init__(self, group: Group, given: Arguments, owned: Value, place: Value) -> None:
        spec, n, m = group.spec, group.n, group.m
        self.group, self.given, self.spec = group, given, spec
        self.steps = Variable(group.field("steps", 1, I64)[0])
        group.closing.append(self.store_steps)
        self.statistics = Statistics(group)
        self.data = data = Data(group, given, owned, self.statistics.means, place)
        self.form: Covariance | Factor
        if spec.form == "covariance":
            self.form = Covariance(group)
        else:
            energy = self.statistics.energy if spec.diffuse else None
            self.form = Factor(group, group.loaded_sums("factor", n * n), group.loaded_sums("rotated", n * m), energy)
        self.block: Block | None = None
        if spec.block:
            kind: Any = CovarianceBlock if spec.form == "covariance" else FactorBlock
            self.block = kind(group, given["team"], self.form)
        self.walk = RandomWalk(group, self.form) if spec.drift == "RandomWalk" else None
        self.rule = TwoWindows(group) if spec.rule else None
        self.huber = Huber(group, data) if spec.robust else None
        self.resetting = Resetting(group, data.base_rate) if spec.resetting else None
        self.penalty = Penalty(group, data) if spec.reads_prior else None
        self.window = Window(group, data) if spec.window else None
        self.recorder = Recorder(data, self.form, self.statistics, self.window) if spec.statistics else None
        group.note_guard = None if spec.window else self.statistics.note_guard

    def store_steps(self) -> None:
        self.group.field("steps", 1, I64)[0] = steps = self.steps.value
        value = seal.seal_value(steps, to_real)
        self.group.field("seal", 2).write(2, lambda i: select(integer(i) == 0, value, 1 / value))

    def run(self) -> None:
        time, end = Variable(integer(0), spread=False), self.given["steps"]
        for _ in repeat(lambda: time.value < end):
            if self.spec.has_ordinary_loop and group_size() > 1:
                self.take_ordinary(time)
            with when(time.value < end):
                self.group.steps = self.steps.value
                fence()
                if self.block is not None:
                    self.data.predict_blocks(time.value, self.block)
                self.data.read(time.value)
                self.take(time.value)
                self.steps.value = select(self.group.active, self.steps.value + 1, self.steps.value)
                self.record(time.value)
                time.value += 1
        if self.spec.likelihood is None:
            ask_for_review(self.group, self.form, self.statistics, self.steps.value)

    def take_ordinary(self, time: Variable) -> None:
        """Take steps for as long as they are ordinary, and every lane has the same count of steps if a part reads it.

        The phases are written out again with those facts as constants, so masks fold away and rings need one index.
        """
        given, start, steps = self.given, time.value, self.steps.value
        common = first_lane(steps) if self.spec.counts_steps else steps
        bare = (given["weight"] | given["mask"] | given["rate"] | given["elapsed"] | given["theta"] | given["P"]) == 0

        def next_is_ordinary() -> Value:
            self.group.steps = common + (time.value - start)
            return every(self.data.read_ordinary(time.value))

        with when(bare & every(self.data.owned & (steps == common))):
            for _ in repeat(lambda: time.value < given["steps"], next_is_ordinary):
                self.take(time.value)
                time.value += 1
            self.steps.value = steps + (time.value - start)

    def take(self, time: Value) -> None:
        """Take a step whose rows have been read."""
        data, statistics = self.data, self.statistics
        fence()
        if data.lags is not None and data.lags.layout.filters:
            data.squares = data.lags.linearise(data.row(0), data.errors(0)[0], data.weight(0))
        if self.recorder is not None:
            self.recorder.before(time)
        statistics.count_repeats(data)
        self.choose_rate(time)
        statistics.compare(data)
        if self.spec.rows == "mixed":
            data.mix()
        if self.window is not None:
            self.window.keep_estimate()
            self.window.begin(time, self.resetting)
        if self.penalty is not None and self.spec.center_moves:
            self.penalty.choose_center(time)
        if self.walk is not None:
            self.walk.apply(statistics.means, data.elapsed)
        statistics.begin(self.walk)
        if data.likelihood is None:
            self.regress()
        elif self.block is None:
            self.classify(data.likelihood)
        else:
            self.classify_blocks(data.likelihood, self.block)
        self.regularize(time)
        self.finish()
        if data.lags is not None:
            data.lags.shift(self.form, data.present)

    def choose_rate(self, time: Value) -> None:
        group, data, m, rate = self.group, self.data, self.group.m, self.data.rate
        if self.huber is not None:
            self.huber.weigh()
        if self.rule is not None:
            if self.rule.pooled:
                squares = total(lambda r: total(lambda k: data.errors(r)[k] * data.errors(r)[k], m), data.rows)
                self.rule.entry[0] = squares / (m * maximum(data.used, 1))
            else:
                for r in span(data.rows):
                    for k in span(m):
                        self.rule.entry[r * m + k] = data.errors(r)[k]
            chosen = self.rule.choose(data.used == 0 if self.spec.gaps else None)
            rate = select(self.given["rate"] != 0, rate, maximum(chosen, group.limits.eps))
            group.count(Count.EVENTS, group.active & (rate < 1))
        group.rate = select(group.active, rate, 1)
        if self.spec.writes_rate:
            data.output("forgetting", time, 1)[0] = rate if self.rule is None else group.rate

    def regress(self) -> None:
        data, statistics = self.data, self.statistics
        for r in span(data.rows):
            statistics.centre(data, r)
        if self.huber is None:
            statistics.age(statistics.end(), real(0) if data.quadratic else data.used)
        else:
            statistics.age(statistics.end(), self.huber.typical, self.huber.undamping)
        self.forget()
        if self.block is not None:
            self.absorb_blocks(self.block, data.rows)
            return
        known = data.errors(0) if self.spec.one_row and self.huber is None and not self.spec.compensated else None
        for r in span(data.rows):
            self.form.add(data.row(r), data.weight(r)[0], statistics.add_to_rss, known)

    def classify(self, solver: Likelihood) -> None:
        """Each row's weight and working target depend on the fit that the rows before it have left."""
        group, data, statistics, means = self.group, self.data, self.statistics, self.statistics.means
        n, x, logits = group.n, group.work.tile(group.n), data.prediction
        left = Variable(statistics.gauges[Gauge.WARMUP])
        self.forget()
        for r in span(data.rows):
            row, weight = data.row(r), data.weight(r)
            for i in along(n):
                x[i] = row[i] if means is None else row[i] - means[1 + i]
            variance = self.form.variance(x)
            if self.spec.one_row:  # Its logits are known, and zero where the row is not used.
                for k in span(group.m):
                    logits[k] = select(weight[0] > 0, logits[k], 0)
            else:
                for k in span(group.m):
                    logits[k] = real(0) if means is None else means[1 + n + k]
                self.form.add_prediction(x, logits)
            variance = variance if means is None else variance + 1 / means[0]
            weight[0] = solver.linearise(logits, row + n, variance, weight[0], left)
            statistics.centre(data, r)
            self.form.add(row, weight[0], None, solver.move)
        statistics.age(statistics.end(), data.used)

    def absorb_blocks(self, block: Block, rows: Any) -> None:
        """Take in the resetting rows, and then that many of the step's."""
        data, resets = self.data, 0 if self.resetting is None else self.resetting.this_step()[1]
        end = integer(rows) + resets
        for index in loop(0, select(self.group.active, end, 0)):
            if self.resetting is not None:
                with when(index < resets):
                    self.resetting.push(block, index)
            with when(index >= resets), when((weight := data.weight(index - resets)[0]) > 0):
                block.push(data.row(index - resets), weight)
            unfinished = (index + 1 == end) & ((block.count.value > 0) | (self.form.pending.value != 1))
            with when((block.count.value == block.size) | unfinished):
                block.absorb(None if data.likelihood else self.statistics.add_to_rss)

    def classify_blocks(self, solver: Likelihood, block: Block) -> None:
        """`classify`, where each row sees those before it in its block through the covariance of their logits."""
        data, statistics, means, n = self.data, self.statistics, self.statistics.means, self.group.n
        gram, logits = block.matrix(block.size, block.size), block.matrix(block.size, self.group.m)
        left = Variable(statistics.gauges[Gauge.WARMUP])
        self.forget()
        if self.resetting is not None:
            self.absorb_blocks(block, 0)
        for first, count in pieces_of(0, select(self.group.active, data.rows, 0), block.size):
            for r in loop(0, count):
                block.load(r, data.row(first + r), means)
            block.measure(count, gram, logits)
            if means is not None:
                doubt = 1 / means[0]
                for r in loop(0, count):
                    for k in along(self.group.m):
                        logits.at(r)[k] += means[1 + n + k]
                    for j in along(count):
                        gram.at(r)[j] += doubt
            y, weights = Matrix(data.row(first) + n, data.width), Matrix(data.weight(first), data.width)
            solver.in_order(count, gram, logits, y, weights, left)
            for r in loop(first, first + count):
                statistics.centre(data, r)
                with when(data.weight(r)[0] > 0):
                    block.push(data.row(r), data.weight(r)[0])
            block.absorb()
        statistics.age(statistics.end(), data.used)

    def forget(self) -> None:
        """All that happens to the fit before it takes in the data. A block's resetting rows wait to join those."""
        group, form, data, energy = self.group, self.form, self.data, self.statistics.energy
        if self.spec.drift is None:
            form.forget(group.rate)
        elif self.walk is None:
            forget_by_direction(group, form, data)
        if isinstance(form, Covariance):
            if self.window is None:
                self.statistics.count_guard(form.guard(energy))
            else:
                self.window.watch(form.inflation(energy))
        if self.resetting is not None and self.block is None:
            self.resetting.apply(form)

    def regularize(self, time: Value) -> None:
        """Change R and the centre, and add a quadratic's linear term."""
        group, form, window, penalty, gauges = self.group, self.form, self.window, self.penalty, self.statistics.gauges
        if penalty is not None and (self.spec.regularization or self.spec.penalty):
            left = penalty.change(form, gauges[Gauge.PRIOR], time)
            if window is None:
                group.count(Count.SINGULAR, ~(left > group.limits.margin))
            else:
                window.watch_removal(left)
        if penalty is not None and self.spec.center_moves:
            penalty.move_center(form, gauges[Gauge.PRIOR])
        if self.data.quadratic:
            linear = self.data.input("linear", time, group.n * group.m)
            group.add_linear(form, lambda i: select(group.active, linear[i], 0))

    def finish(self) -> None:
        """Slide the window, and leave θ solved."""
        group, form, window, penalty, statistics = self.group, self.form, self.window, self.penalty, self.statistics
        if window is not None:
            window.leave(form, statistics.means)
        ceiling = select(statistics.gauges[Gauge.DISCOUNT] < 1, group.limits.ceiling, group.limits.static_ceiling)
        if isinstance(form, Factor):
            ceiling = select(group.steps < 2 * group.n, math.inf, ceiling)
            if window is None:
                statistics.count_guard(form.guard(statistics.energy, ceiling, group.active))
            self.block.solve() if isinstance(self.block, FactorBlock) else form.solve(group.active)
        if window is not None and penalty is not None:
            statistics.count_guard(window.settle(form, statistics, penalty, ceiling))
        if penalty is not None and self.spec.center:
            penalty.remember()

    def record(self, time: Value) -> None:
        n, size, output = self.group.n, self.group.n * self.group.m, self.data.output
        if self.recorder is not None:
            self.recorder.after(time, self.steps.value)
        with rarely(self.given["theta"] != 0):
            output("theta", time, size).write(size, self.group.theta.__getitem__)
        with rarely(self.given["P"] != 0):
            if isinstance(self.form, Covariance):
                self.form.write(output("P", time, n * n), self.form.P)
            else:
                output("P", time, n * n).write(n * n, self.form.U.__getitem__)


# These hold constants that the kernel is written with.
_CONSTANTS = (linalg, delays, review, rows, seal, state, tracking, weighing, forgetting, likelihood, robust)
PROGRAM = Program(ARGUMENTS, write, scratch_entries, (__package__, *(module.__name__ for module in _CONSTANTS)))

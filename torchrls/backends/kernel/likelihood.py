"""The likelihoods in the vector language. They mirror `torchrls/likelihood.py`, which has the maths."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ... import likelihood
from ...likelihood import FLATTEST, ITERATIONS, boldest, trust
from ..jit.control import Variable, loop, repeat, span, total
from ..jit.memory import Array, Records, Workspace, along
from ..jit.products import Matrix
from ..jit.program import Program
from ..jit.target import Arguments, Task
from ..jit.values import Value, exp, flag, maximum, minimum, real, select, some


def _sigmoid(logit: Value) -> Value:
    small = exp(-abs(logit))
    return select(logit > 0, 1, small) / (1 + small)


class Likelihood:
    def __init__(self, kind: str, m: int, eps: float, work: Workspace) -> None:
        self.softmax, self.m, self.eps = kind == "Softmax", m, eps
        self.move, self.q, self.goal, self.slope, self.excess = (work.tile(m) for _ in range(5))

    def _largest(self, array: Array) -> Value:
        top = Variable(array[0])
        for k in span(1, self.m):
            top.value = maximum(array[k], top.value)
        return top.value

    def mean(self, logits: Array) -> Array:
        """The probabilities, which last until the next call of either method."""
        q, top = self.q, self._largest(logits) if self.softmax else None
        for k in along(self.m):
            q[k] = _sigmoid(logits[k]) if top is None else exp(logits[k] - top)
        if self.softmax:
            scale = 1 / total(q.__getitem__, self.m)
            for k in along(self.m):
                q[k] *= scale
        return q

    def linearise(self, logits: Array, y: Array, variance: Value, weight: Value, left: Variable) -> Value:
        """Turn y into the working target, set `move` to that less the logits, and return the row's new weight.

        It counts the row off the warm-up that is `left`.
        """
        early = trust(left.value) * weight / maximum(weight * variance * (1 / boldest(self.softmax, self.m)), 1)
        weight, left.value = select(left.value > 0, early, weight), maximum(left.value - select(weight > 0, 1, 0), 0)
        m, move, product = self.m, self.move, maximum(weight * variance, self.eps)
        spread = minimum(product, self.eps**-0.5)
        (self._solve_softmax if self.softmax else self._solve_bernoulli)(logits, y, spread)
        q = self.mean(move)
        curvature = maximum(total(lambda k: q[k] * (1 - q[k]), m) * (1 / (m - self.softmax)), FLATTEST)
        scale, level = spread / product / curvature, real(0)
        if self.softmax:
            level = total(lambda k: move[k] - logits[k], m) * (1 / m)
        for k in along(m):
            shift = move[k] - logits[k] - level
            move[k] = shift + select(spread < 1, y[k] - q[k], shift / spread) * scale
            y[k] = logits[k] + move[k]
        return weight * curvature

    def _newton(self, step: Callable[[], Callable[[Any], Value]]) -> None:
        """Iterate on `move`. `step()` gives each entry's next value. A lane stops when it alone has converged."""
        guess, change, going, settled = self.move, self.excess, Variable(flag(True)), Variable(real(0))
        count = Variable(real(0))
        for _ in repeat(lambda: some(going.value)):
            following, on = step(), going.value
            for k in along(self.m):
                new = following(k)
                change[k], guess[k] = abs(new - guess[k]), select(on, new, guess[k])
            count.value += 1
            settled.value += select((settled.value > 0) | ~(self._largest(change) > self.eps**0.25), 1, 0)
            going.value = (settled.value < 3) & (count.value < ITERATIONS + 2)

    def _solve_softmax(self, logits: Array, y: Array, spread: Value) -> None:
        """Leave the new logits in `move`, give or take a constant."""
        m, v, q, goal, slope, excess = self.m, self.move, self.q, self.goal, self.slope, self.excess
        for k in along(m):
            goal[k] = logits[k] + spread * y[k]
        top = self._largest(goal)
        for k in along(m):
            goal[k] -= top
            v[k] = minimum(goal[k] + spread, 0)

        def step() -> Callable[[Any], Value]:
            for k in along(m):
                q[k] = exp(v[k])
                excess[k], slope[k] = v[k] + spread * q[k] - goal[k], 1 / (1 + spread * q[k])
            left, weight = Variable(real(1)), Variable(real(0))
            for k in span(m):
                left.value -= q[k] * (1 - slope[k] * excess[k])
                weight.value += q[k] * slope[k]
            level = left.value / weight.value
            return lambda k: minimum(v[k] + slope[k] * (level - excess[k]), 0)

        self._newton(step)

    def _solve_bernoulli(self, logits: Array, y: Array, spread: Value) -> None:
        """Leave the new logits in `move`."""
        u, goal, sign = self.move, self.goal, self.slope
        for k in along(self.m):
            mirrored = logits[k] + spread * (y[k] - 0.5) > 0
            sign[k] = select(mirrored, -1, 1)
            goal[k] = select(mirrored, spread * (1 - y[k]) - logits[k], spread * y[k] + logits[k])
            u[k] = minimum(goal[k], 0)

        def following(k: Any) -> Value:
            q = _sigmoid(u[k])
            return u[k] - (u[k] + spread * q - goal[k]) / (1 + spread * q * (1 - q))

        self._newton(lambda: following)
        for k in along(self.m):
            u[k] *= sign[k]

    def in_order(self, count: Any, gram: Matrix, logits: Matrix, y: Matrix, weight: Matrix, left: Variable) -> None:
        """`Likelihood.in_order` for an item in place. The results replace y and the weights."""
        for r in loop(0, count):
            row = gram.at(r)
            own = maximum(row[r], 0)
            weight.at(r)[0] = new = self.linearise(logits.at(r), y.at(r), own, weight.at(r)[0], left)
            for later in loop(r + 1, count):
                gain = row[later] * (new / (1 + new * own))
                for k in along(self.m):
                    logits.at(later)[k] += gain * self.move[k]
                for j in along(count - later):
                    gram.at(later, later)[j] -= gain * row[later + j]


class BlockSpec(NamedTuple):
    kind: str
    m: int
    eps: float


def _in_order(spec: BlockSpec, given: Arguments, task: Task) -> None:
    p, widths = given["rows"], {"gram": given["rows"], "logits": spec.m, "y": spec.m, "weight": 1}
    gram, logits, y, weight = (
        Matrix(Records.at(given[name], task.first * p * width, 0), width) for name, width in widths.items()
    )
    left = Variable(Records.at(given["left"], task.first, 1)[0])
    Likelihood(*spec, task.work).in_order(p, gram, logits, y, weight, left)


ARGUMENTS = ("size", "rows", "gram", "logits", "y", "weight", "left")
PROGRAM = Program(ARGUMENTS, _in_order, lambda spec, given: 0, (__name__, likelihood.__name__))
